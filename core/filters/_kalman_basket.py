"""The Kalman hedge filter for any number of legs."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, compiled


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


@compiled
def _observe(
    state: Floats, p: Floats, h: Floats, r: float, z: float, ph: Floats
) -> tuple[float, float]:
    """Update in place, and return the prediction error and its variance."""
    error, variance, size = z, r, len(state)
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += p[i, j] * h[j]
        ph[i] = total
        error -= h[i] * state[i]
        variance += h[i] * total
    precision = 1.0 / variance
    for i in range(size):
        state[i] += ph[i] * precision * error
        for j in range(size):
            p[i, j] -= ph[i] * ph[j] * precision
    return error, variance


@compiled
def _advance(state: Floats, p: Floats, q: Floats, legs: int, extra: int, rho: float) -> None:
    """To the next bar's prediction, in place."""
    size = len(state)
    if extra == Extra.VELOCITIES:
        for gamma in range(1, legs):
            velocity = gamma + legs - 1
            state[gamma] += state[velocity]
            p[gamma, gamma] += 2 * p[gamma, velocity] + p[velocity, velocity]
            for j in range(size):
                if j != gamma:
                    p[gamma, j] = p[j, gamma] = p[gamma, j] + p[velocity, j]
    elif extra == Extra.RESIDUAL:
        state[legs] *= rho
        for j in range(size):
            p[legs, j] *= rho
            p[j, legs] *= rho
    for i in range(size):
        p[i, i] += q[i]


@compiled
def _publish(state: Floats, origin: Floats, out: Floats, bar: int) -> None:
    out[0, bar] = state[0] + origin[0]
    for leg in range(1, len(origin)):
        out[0, bar] -= state[leg] * origin[leg]
        out[leg, bar] = state[leg]


@compiled
def _run_series(
    arrays: tuple[Floats, Floats, Floats, Floats],
    numbers: tuple[float, int, float, bool],
    seen: Floats,
    out: Floats,
) -> None:
    (state, p, q, origin), (r, extra, rho, updated) = arrays, numbers
    legs, h, ph = len(origin), np.zeros(len(state)), np.empty(len(state))
    h[0] = 1.0
    if extra == Extra.RESIDUAL:
        h[legs] = 1.0
    for bar in range(seen.shape[1]):
        for leg in range(1, legs):
            h[leg] = seen[leg, bar] - origin[leg]
        _publish(state, origin, out, bar)
        out[legs, bar], out[legs + 1, bar] = _observe(state, p, h, r, seen[0, bar] - origin[0], ph)
        if updated:
            _publish(state, origin, out, bar)
        _advance(state, p, q, legs, extra, rho)


class BasketKalman:
    def __init__(self, model: HedgeModel) -> None:
        self.fitted = Fitted()
        state, p, q, origin = (
            np.array(v, float) for v in (model.state, model.p, model.q, model.origin)
        )
        self._arrays = state, np.diag(p), q, origin
        self._numbers = float(model.r), int(model.extra), float(model.rho), model.updated

    def run(self, seen: Floats) -> Floats:
        out = np.empty((len(seen) + 2, seen.shape[1]))
        _run_series(self._arrays, self._numbers, np.ascontiguousarray(seen), out)
        return out
