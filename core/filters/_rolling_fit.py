"""Rolling least squares for any number of legs."""

import numpy as np

from kalmanbt.filters._line import FLAT, Line
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, compiled


@compiled
def _add(sums: Floats, logs: Floats, origin: Floats, sign: float) -> None:
    """`sums` has the cross-products about the origin and, as its last row, the plain sums."""
    for i in range(len(origin)):
        sums[-1, i] += sign * (logs[i] - origin[i])
        for j in range(len(origin)):
            sums[i, j] += sign * (logs[i] - origin[i]) * (logs[j] - origin[j])


@compiled
def _solve(sums: Floats, n: int, work: Floats, fit: Floats) -> None:
    """The gammas, by elimination. A flat or collinear window keeps the last ones."""
    legs = sums.shape[1]
    for i in range(legs):
        for j in range(legs):
            work[i, j] = sums[i, j] - sums[-1, i] * sums[-1, j] / n
    for pivot in range(1, legs):
        if not work[pivot, pivot] > 1e-9 * sums[pivot, pivot] + 1e-13:
            return
        for i in range(1, legs):
            factor = 0.0 if i == pivot else work[i, pivot] / work[pivot, pivot]
            for j in range(legs):
                work[i, j] -= factor * work[pivot, j]
    for leg in range(1, legs):
        fit[leg] = work[leg, 0] / work[leg, leg]


@compiled
def _refit(sums: Floats, origin: Floats, n: int, work: Floats, fit: Floats) -> None:
    """`fit` holds mu, the gammas and ve."""
    _solve(sums, n, work, fit)
    fit[0], unexplained = origin[0] + sums[-1, 0] / n, sums[0, 0] - sums[-1, 0] ** 2 / n
    for leg in range(1, len(origin)):
        fit[0] -= fit[leg] * (origin[leg] + sums[-1, leg] / n)
        unexplained -= fit[leg] * (sums[leg, 0] - sums[-1, leg] * sums[-1, 0] / n)
    fit[-1] = max(unexplained / (n - 1), FLAT)


@compiled
def _run_series(
    arrays: tuple[Floats, Floats, Floats, Floats], before: int, seen: Floats, out: Floats
) -> None:
    fit, ring, origin, sums = arrays
    n, legs = ring.shape
    work = np.empty((legs, legs))
    for bar in range(seen.shape[1]):
        out[0, bar], out[legs, bar], out[legs + 1, bar] = fit[0], seen[0, bar] - fit[0], fit[-1]
        for leg in range(1, legs):
            out[leg, bar] = fit[leg]
            out[legs, bar] -= fit[leg] * seen[leg, bar]
        slot = (before + bar) % n
        _add(sums, ring[slot], origin, -1.0)
        for leg in range(legs):
            ring[slot, leg] = seen[leg, bar]
        _add(sums, ring[slot], origin, 1.0)
        if slot == n - 1:  # Sum afresh once a window, so rounding cannot build up.
            sums.fill(0.0)
            for leg in range(legs):
                origin[leg] = seen[leg, bar]
            for at in range(n):
                _add(sums, ring[at], origin, 1.0)
        if before + bar + 1 >= n:
            _refit(sums, origin, n, work, fit)


class RollingFit:
    def __init__(self, line: Line, window: int) -> None:
        self.fitted, legs = Fitted(), len(line.gammas) + 1
        fit = np.array([line.mu, *line.gammas, line.ve])
        self._arrays = fit, np.zeros((window, legs)), np.zeros(legs), np.zeros((legs + 1, legs))
        self._bars = 0

    def run(self, seen: Floats) -> Floats:
        out = np.empty((len(seen) + 2, seen.shape[1]))
        _run_series(self._arrays, self._bars, np.ascontiguousarray(seen), out)
        self._bars += seen.shape[1]
        return out
