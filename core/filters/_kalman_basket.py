"""The Kalman hedge filter for any number of legs."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from kalmanbt.filters._running_filter import RunningFilter, StateSpace
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats


class ExtraStates(IntEnum):
    """The states that follow mu and the gammas."""

    NONE = 0
    VELOCITIES = 1  # One for each gamma, and added to it on every bar.
    RESIDUAL = 2  # One that is added to y, and decays by rho.


@dataclass(frozen=True)
class HedgeModel:
    """The starting `state`, and the diagonals of its covariance and of the process noise.

    The filter sees each leg less its `origin`. An entry of `q` may be an array, for the batch
    engine. With `updated`, mu and the gammas are given after the bar is seen, and not before.
    """

    state: tuple[float, ...]
    p: tuple[float, ...]
    q: tuple[float, ...]
    r: float
    origin: tuple[float, ...]
    extra: ExtraStates = ExtraStates.NONE
    rho: float = 1.0
    updated: bool = False


class BasketKalman:
    """A `HedgeModel` as matrices, for the general steps."""

    def __init__(self, model: HedgeModel) -> None:
        self.fitted = Fitted()
        legs, size = len(model.origin), len(model.state)
        F, h = np.eye(size), np.eye(size)[0]
        if model.extra == ExtraStates.VELOCITIES:
            F[1:legs, legs:] = np.eye(legs - 1)
        elif model.extra == ExtraStates.RESIDUAL:
            F[legs, legs], h[legs] = model.rho, 1.0
        x, p, q = (np.array(values, float) for values in (model.state, model.p, model.q))
        self._model = RunningFilter(
            StateSpace(x, np.diag(p), F, np.diag(q), h, model.r), updated=model.updated
        )
        self._origin = np.array(model.origin) if any(model.origin) else None

    def run(self, seen: Floats) -> Floats:
        origin, legs = self._origin, len(seen)
        centred = seen if origin is None else seen - origin[:, np.newaxis]
        out = self._model.run(centred[0], centred[1:], 1, legs)
        if origin is not None:
            out[0] += origin[0] - np.einsum("j,jt->t", origin[1:], out[1:legs])
        return out
