"""A user's own matrices as Backtrader lines."""

import copy
from collections.abc import Iterable

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters import KalmanFilter
from kalmanbt.indicators._base import StreamIndicator, with_lines
from kalmanbt.numerics import Floats


class _LinesFromModel(type(StreamIndicator)):  # type: ignore[misc]
    """Gives each use a line for each state of its model."""

    def __call__(
        cls, *datas: object, names: Iterable[str] | None = None, **params: object
    ) -> object:
        model = params.get("model")
        if not isinstance(model, KalmanFilter):
            raise InputError("KalmanIndicator needs model=KalmanFilter(...).")
        names = tuple(names or (f"state{i}" for i in range(len(model.x))))
        if len(set(names)) != len(model.x) or not all(name.isidentifier() for name in names):
            raise InputError(f"names must be {len(model.x)} different identifiers, one a state.")
        return type(StreamIndicator).__call__(with_lines(cls, names), *datas, **params)


class KalmanIndicator(StreamIndicator, metaclass=_LinesFromModel):
    """A line for each state of `model`, called by `names` or else state0, state1 and so on.

    The feeds' values are the observation z. Or `observe(*values)` returns z and that bar's H.
    Lines hold the posterior, or with `prior=True` the prediction from earlier bars.
    """

    params = (("model", None), ("observe", None), ("prior", False))

    def __init__(self, *extra: object, **unknown: object) -> None:
        super().__init__(*extra, **unknown)
        self._model, self._started = copy.deepcopy(self.p.model), False

    def _compute(self, inputs: Floats) -> Floats:
        model, out = self._model, np.empty((len(self._model.x), inputs.shape[1]))
        for bar, values in enumerate(inputs.T):
            prior = model.predict() if self._started else model.x
            z, H = self.p.observe(*values) if self.p.observe else (values, None)
            posterior, self._started = model.update(z, H=H), True
            out[:, bar] = prior if self.p.prior else posterior
        return out
