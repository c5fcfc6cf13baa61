"""The Kalman hedge filter for any number of legs."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from kalmanbt.filters._general_steps import absorb, advance, departures
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, PerLeg, formula, kernel


class Extra(IntEnum):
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
    extra: Extra = Extra.NONE
    rho: float = 1.0
    updated: bool = False


@formula
def _publish(state: Floats, origin: Floats, out: Floats, bar: int) -> None:
    out[0, bar] = state[0] + origin[0]
    for leg in range(1, len(origin)):
        out[0, bar] -= state[leg] * origin[leg]
        out[leg, bar] = state[leg]


@kernel
def _run_series(
    running: tuple[Floats, Floats, Floats],
    fixed: tuple[Floats, Floats, Floats, float, bool],
    states: PerLeg,
    work: Floats,
    seen: Floats,
    out: Floats,
) -> None:
    """It is compiled apart for each length of `states`."""
    (x, P, h), (moves, Q, origin, r, updated), legs, n = running, fixed, len(seen), len(states)
    for bar in range(seen.shape[1]):
        for leg in range(1, legs):
            h[leg] = seen[leg, bar] - origin[leg]
        _publish(x, origin, out, bar)
        out[legs, bar], out[legs + 1, bar] = absorb(
            x, P, h, r, seen[0, bar] - origin[0], work, n, False
        )
        if updated:
            _publish(x, origin, out, bar)
        advance(x, P, moves, Q, work, n)


class BasketKalman:
    """A `HedgeModel` as matrices, for the general steps."""

    def __init__(self, model: HedgeModel) -> None:
        self.fitted = Fitted()
        legs, size = len(model.origin), len(model.state)
        F, h = np.eye(size), np.eye(size)[0]
        if model.extra == Extra.VELOCITIES:
            F[1:legs, legs:] = np.eye(legs - 1)
        elif model.extra == Extra.RESIDUAL:
            F[legs, legs], h[legs] = model.rho, 1.0
        x, p, q, origin = (
            np.array(v, float) for v in (model.state, model.p, model.q, model.origin)
        )
        self._running, self._work = (x, np.diag(p), h), np.empty((size * size, size))
        self._fixed = departures(F), np.diag(q), origin, float(model.r), model.updated

    def run(self, seen: Floats) -> Floats:
        out = np.empty((len(seen) + 2, seen.shape[1]))
        states = (0.0,) * self._work.shape[1]
        _run_series(self._running, self._fixed, states, self._work, np.ascontiguousarray(seen), out)
        return out
