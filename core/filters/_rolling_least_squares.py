"""Rolling least squares for any number of legs."""

import numpy as np
from numba import carray

from kalmanbt.filters._line import FLAT_VARIANCE, HedgeRegression
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, PerLeg, compiled, formula, stack_room


@formula
def _add(sums: Floats, logs: Floats, origin: Floats, sign: float, like: PerLeg) -> None:
    """`sums` has a lower triangle of cross-products about the origin, then a row of plain sums."""
    legs = len(like)
    for i in range(legs):
        sums[legs, i] += sign * (logs[i] - origin[i])
        for j in range(legs):  # A loop that stopped at i would not be unrolled.
            if j <= i:
                sums[i, j] += sign * (logs[i] - origin[i]) * (logs[j] - origin[j])


@formula
def _solve(sums: Floats, n: int, work: Floats, fit: Floats, like: PerLeg) -> None:
    """The gammas, by elimination. A flat or collinear window keeps the last ones."""
    legs = len(like)
    for i in range(legs):
        for j in range(legs):
            if j <= i:
                work[i, j] = work[j, i] = sums[i, j] - sums[legs, i] * sums[legs, j] * (1 / n)
    for pivot in range(1, legs):
        if not work[pivot, pivot] > 1e-9 * sums[pivot, pivot] + 1e-13:
            return
        for i in range(1, legs):
            if i != pivot:
                factor = work[i, pivot] / work[pivot, pivot]
                for j in range(legs):
                    work[i, j] -= factor * work[pivot, j]
    for leg in range(1, legs):
        fit[leg] = work[leg, 0] / work[leg, leg]


@formula
def _refit(sums: Floats, origin: Floats, n: int, work: Floats, fit: Floats, like: PerLeg) -> None:
    """`fit` holds mu, the gammas and ve."""
    legs = len(like)
    _solve(sums, n, work, fit, like)
    fit[0], unexplained = (
        origin[0] + sums[legs, 0] * (1 / n),
        sums[0, 0] - sums[legs, 0] ** 2 * (1 / n),
    )
    for leg in range(1, legs):
        fit[0] -= fit[leg] * (origin[leg] + sums[legs, leg] * (1 / n))
        unexplained -= fit[leg] * (sums[leg, 0] - sums[legs, leg] * sums[legs, 0] * (1 / n))
    fit[legs] = max(unexplained * (1 / (n - 1)), FLAT_VARIANCE)


@formula
def _copy(source: Floats, target: Floats, like: PerLeg) -> None:
    for row in range(len(like) + 3):
        for place in range(len(like) + 1):
            target[row, place] = source[row, place]


@compiled
def _run_series(
    kept: Floats, ring: Floats, before: int, like: PerLeg, seen: Floats, out: Floats
) -> None:
    """`kept` has a row for the fit and one for the origin, and then the sums."""
    legs = len(like)
    state = carray(stack_room(like + (0.0, 0.0, 0.0)), (legs + 3, legs + 1))
    work = carray(stack_room(like), (legs, legs))
    _copy(kept, state, like)
    fit, origin, sums = state[0], state[1], state[2:]
    n = len(ring)
    slot = before % n
    for bar in range(seen.shape[1]):
        out[0, bar], out[legs, bar], out[legs + 1, bar] = fit[0], seen[0, bar] - fit[0], fit[legs]
        for leg in range(1, legs):
            out[leg, bar] = fit[leg]
            out[legs, bar] -= fit[leg] * seen[leg, bar]
        _add(sums, ring[slot], origin, -1.0, like)
        for leg in range(legs):
            ring[slot, leg] = seen[leg, bar]
        _add(sums, ring[slot], origin, 1.0, like)
        slot = slot + 1 if slot < n - 1 else 0
        if slot == 0:  # Sum afresh once a window, so rounding cannot build up.
            for leg in range(legs):
                for row in range(legs + 1):
                    sums[row, leg] = 0.0
                origin[leg] = seen[leg, bar]
            for at in range(n):
                _add(sums, ring[at], origin, 1.0, like)
        if before + bar + 1 >= n:
            _refit(sums, origin, n, work, fit, like)
    _copy(state, kept, like)


class RollingLeastSquares:
    def __init__(self, line: HedgeRegression, window: int) -> None:
        self.fitted, legs = Fitted(), len(line.gammas) + 1
        self._kept, self._ring = np.zeros((legs + 3, legs + 1)), np.zeros((window, legs))
        self._kept[0] = line.mu, *line.gammas, line.ve
        self._bars = 0

    def run(self, seen: Floats) -> Floats:
        out = np.empty((len(seen) + 3, seen.shape[1]))
        out[-1] = np.nan
        like = (0.0,) * len(seen)
        _run_series(self._kept, self._ring, self._bars, like, np.ascontiguousarray(seen), out)
        self._bars += seen.shape[1]
        return out
