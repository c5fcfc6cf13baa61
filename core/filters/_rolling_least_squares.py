"""The `rolling-ls` hedge: least squares of y = mu + sum(gamma x), refitted on a moving window.

Running sums over the window make each refit cost the same, however long the window is. The
functions here share these arguments:

    fit         mu, each gamma, and the residuals' variance ve
    origin      a recent log price of each leg. Sums are taken about it, so that they keep digits
    sums        (legs + 1, legs): a lower triangle of sums of products, then a row of plain sums
    leg_zeros   a zero for each leg. A tuple's length is part of its type, so loops are unrolled
"""

import numpy as np
from numba import carray

from kalmanbt.filters._hedge_regression import FLAT_VARIANCE, HedgeRegression
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, PerLeg, compiled, formula, stack_scratch

# A pivot is only rounding unless it exceeds this share of its sum of squares, plus this amount.
_RELATIVE_ROUNDING = 1e-9
_ABSOLUTE_ROUNDING = 1e-13


@formula
def _add_bar(sums: Floats, logs: Floats, origin: Floats, sign: float, leg_zeros: PerLeg) -> None:
    """Add one bar's log prices to the window's sums, or with a `sign` of -1, take them out."""
    legs = len(leg_zeros)
    for i in range(legs):
        sums[legs, i] += sign * (logs[i] - origin[i])
        for j in range(legs):  # A loop that stopped at i would not be unrolled.
            if j <= i:
                sums[i, j] += sign * (logs[i] - origin[i]) * (logs[j] - origin[j])


@formula
def _solve_gammas(sums: Floats, n: int, work: Floats, fit: Floats, leg_zeros: PerLeg) -> None:
    """Solve the normal equations of a window of `n` bars, and put the gammas in `fit`.

    A flat or collinear window keeps the last gammas.
    """
    legs = len(leg_zeros)

    # The sums of products about the window's means.
    for i in range(legs):
        for j in range(legs):
            if j <= i:
                work[i, j] = work[j, i] = sums[i, j] - sums[legs, i] * sums[legs, j] * (1 / n)

    # Gauss-Jordan elimination among the hedges. Column 0, which is y's, is the right-hand side.
    for pivot in range(1, legs):
        rounding = _RELATIVE_ROUNDING * sums[pivot, pivot] + _ABSOLUTE_ROUNDING
        if not work[pivot, pivot] > rounding:
            return
        for i in range(1, legs):
            if i != pivot:
                factor = work[i, pivot] / work[pivot, pivot]
                for j in range(legs):
                    work[i, j] -= factor * work[pivot, j]

    for leg in range(1, legs):
        fit[leg] = work[leg, 0] / work[leg, leg]


@formula
def _refit(
    sums: Floats, origin: Floats, n: int, work: Floats, fit: Floats, leg_zeros: PerLeg
) -> None:
    """Fit mu, the gammas and ve to the sums over a window of `n` bars, and put them in `fit`."""
    legs = len(leg_zeros)
    _solve_gammas(sums, n, work, fit, leg_zeros)

    # Start from y's mean and scatter, and take off what each hedge explains of them.
    unexplained = sums[0, 0] - sums[legs, 0] ** 2 * (1 / n)
    fit[0] = origin[0] + sums[legs, 0] * (1 / n)
    for leg in range(1, legs):
        mean = origin[leg] + sums[legs, leg] * (1 / n)
        fit[0] -= fit[leg] * mean
        product_with_y = sums[leg, 0] - sums[legs, leg] * sums[legs, 0] * (1 / n)
        unexplained -= fit[leg] * product_with_y
    fit[legs] = max(unexplained * (1 / (n - 1)), FLAT_VARIANCE)


@formula
def _copy_state(source: Floats, target: Floats, leg_zeros: PerLeg) -> None:
    """Copy the (legs + 3, legs + 1) array that holds the fit, the origin and the sums."""
    for row in range(len(leg_zeros) + 3):
        for column in range(len(leg_zeros) + 1):
            target[row, column] = source[row, column]


@compiled
def _run_series(
    saved: Floats, ring: Floats, bars_before: int, leg_zeros: PerLeg, seen: Floats, out: Floats
) -> None:
    """For each bar of `seen`, output the fit to the bars before it, and then move the window on.

    `saved` has a row for the fit, one for the origin, and then the sums. `ring` is (window, leg),
    and holds the window's log prices. Both last from one call to the next.
    """
    legs = len(leg_zeros)
    # On the stack, where the compiler can keep them in registers.
    state = carray(stack_scratch(leg_zeros + (0.0, 0.0, 0.0)), (legs + 3, legs + 1))
    work = carray(stack_scratch(leg_zeros), (legs, legs))
    _copy_state(saved, state, leg_zeros)
    fit = state[0]
    origin = state[1]
    sums = state[2:]

    window = len(ring)
    slot = bars_before % window
    for bar in range(seen.shape[1]):
        # The rows are mu, the gammas, the prediction error (row `legs`) and ve.
        error = seen[0, bar] - fit[0]
        out[0, bar] = fit[0]
        out[legs, bar] = error
        out[legs + 1, bar] = fit[legs]
        for leg in range(1, legs):
            out[leg, bar] = fit[leg]
            out[legs, bar] -= fit[leg] * seen[leg, bar]

        # This bar takes the place of the window's oldest.
        _add_bar(sums, ring[slot], origin, -1.0, leg_zeros)
        for leg in range(legs):
            ring[slot, leg] = seen[leg, bar]
        _add_bar(sums, ring[slot], origin, 1.0, leg_zeros)
        slot = slot + 1 if slot < window - 1 else 0

        if slot == 0:  # Sum afresh once a window, so rounding cannot build up.
            for leg in range(legs):
                for row in range(legs + 1):
                    sums[row, leg] = 0.0
                origin[leg] = seen[leg, bar]
            for past in range(window):
                _add_bar(sums, ring[past], origin, 1.0, leg_zeros)

        if bars_before + bar + 1 >= window:
            _refit(sums, origin, window, work, fit, leg_zeros)

    _copy_state(state, saved, leg_zeros)


class RollingLeastSquares:
    """A stream that refits the hedge, at each bar, on the `window` bars before it.

    Until it has seen that many, it gives the training `regression`.
    """

    def __init__(self, regression: HedgeRegression, window: int) -> None:
        legs = len(regression.gammas) + 1
        self.fitted = Fitted()
        self._saved = np.zeros((legs + 3, legs + 1))
        self._saved[0] = (regression.mu, *regression.gammas, regression.ve)
        self._ring = np.zeros((window, legs))
        self._bars = 0

    def run(self, seen: Floats) -> Floats:
        """Take further (leg, bar) log prices, and return a hedge's outputs as (output, bar)."""
        out = np.empty((len(seen) + 3, seen.shape[1]))
        out[-1] = np.nan  # It gives no standard deviation for gamma.
        leg_zeros = (0.0,) * len(seen)
        _run_series(self._saved, self._ring, self._bars, leg_zeros, np.ascontiguousarray(seen), out)
        self._bars += seen.shape[1]
        return out
