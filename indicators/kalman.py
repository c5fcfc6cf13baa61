"""An indicator that runs any Kalman filter, given as matrices."""

import copy
from collections.abc import Iterable

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters import KalmanFilter
from kalmanbt.indicators._base import StreamIndicator, with_lines
from kalmanbt.numerics import Floats


class _LinesFromModel(type(StreamIndicator)):  # type: ignore[misc]
    """The metaclass that gives a new `KalmanIndicator` a line for each state of its model."""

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
    """Runs a `KalmanFilter` of your own over the feeds, with a line for each of its states.

        state:        x[t] = F x[t-1] + G w[t],   where the noise w has covariance Q
        observation:  z[t] = H x[t] + v[t],       where the noise v has covariance R

    One bar is `KalmanFilter.predict` and then `update`, in core/filters/_kalman_filter.py.

    Example:
        model = KalmanFilter(F=[[1, 1], [0, 1]], G=[0.5, 1], H=[1, 0], Q=1e-6, R=1)
        self.state = KalmanIndicator(self.data, model=model, names=("level", "slope"))

    Args:
        model: The filter. It is copied, so one model can serve many indicators.
        names: A name for each state's line. Default: state0, state1 and so on.
        observe: A function from the feeds' values to the observation z and that bar's H. Without
            it, the feeds' values are z.
        prior: Give the prediction from earlier bars, and not the state after the bar is seen.
    """

    params = (("model", None), ("observe", None), ("prior", False))

    def __init__(self, *extra: object, **unknown: object) -> None:
        super().__init__(*extra, **unknown)
        self.__model = copy.deepcopy(self.p.model)
        self.__started = False

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        model = self.__model
        states = np.empty((len(model.x), inputs.shape[1]))
        for bar, values in enumerate(inputs.T):
            prior = model.predict() if self.__started else model.x
            z, H = self.p.observe(*values) if self.p.observe else (values, None)
            posterior = model.update(z, H=H)
            self.__started = True
            states[:, bar] = prior if self.p.prior else posterior
        return dict(zip(self.lines.getlinealiases(), states, strict=False))
