"""The augmented Dickey-Fuller statistic of many series at once, from a few sums of each.

The test regresses each change of a series on the level before it and on earlier changes:

    change[t] = b level[t-1] + c1 change[t-1] + ... + cp change[t-p] + noise

The statistic is b over its standard error. All of the regression's cross-products, for any number
of lags, follow from the series' `sums`. That is a row which holds:

    COUNT           the number of changes
    SQUARES         the sum of the squared levels
    PRODUCTS on     three blocks of equal length: the sums of the changes' products at lags 0, 1, 2
                    and so on; the first levels; and the last levels, backwards

`fill_sums` makes that row, and `adf_statistics` takes many of them to statistics.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Floats, Ints, formula, kernel, reordering_kernel

COUNT, SQUARES, PRODUCTS = range(3)
# Series that are worked on side by side, in vector instructions.
_LANES = 64


def max_lags(bars: Floats | int) -> Ints:
    """Give the most lags to try on series of so many bars: Schwert's rule, as in statsmodels."""
    schwert = np.ceil(12 * (np.asarray(bars) / 100) ** 0.25)
    return np.asarray(np.minimum(schwert, np.asarray(bars) // 2 - 2), np.int64)


def allocate_sums(series: int, lags: int) -> Floats:
    """Make a zeroed row of sums for each series. One whose count is left at 0 is not tested."""
    return np.zeros((series, PRODUCTS + 3 * (lags + 1)))


@reordering_kernel
def dot(a: Floats, b: Floats) -> float:
    """Take a dot product, adding the terms in whichever order is fastest."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def fill_sums(level: Floats, change: Floats, sums: Floats) -> None:
    """Fill the row of `sums` for the series `level`. Its changes are left in `change`."""
    n = len(level) - 1
    block = (len(sums) - PRODUCTS) // 3
    later = level[1:]
    for t in range(n):
        change[t] = later[t] - level[t]

    squares = dot(level, level)
    sums[COUNT] = n
    sums[SQUARES] = squares
    for lag in range(min(block, n)):
        sums[PRODUCTS + lag] = dot(change[lag:n], change[: n - lag])
        sums[PRODUCTS + block + lag] = level[lag]
        sums[PRODUCTS + 2 * block + lag] = level[n - lag]


@formula
def _variable(lag: int, lags: int, level_at: int) -> int:
    """Find the place of the change at `lag` among the regression's variables.

    The level is at `level_at`, before the lagged changes or after them. The change at lag 0, which
    is the dependent variable, comes last.
    """
    return lags + 1 if lag == 0 else lag - (level_at > 0)


@formula
def _cell(i: int, j: int) -> int:
    """Find the index of entry (i, j) of a symmetric matrix, stored as a triangle row by row."""
    high, low = (i, j) if i > j else (j, i)
    return high * (high + 1) // 2 + low


@formula
def _subtract_product(total: Floats, a: Floats, b: Floats, width: int) -> None:
    """Subtract a * b from `total`, elementwise and in place, over the first `width` entries."""
    for lane in range(width):
        total[lane] -= a[lane] * b[lane]


@kernel
def _fill_cross_products(
    sums: Floats, end_changes: Floats, lags: int, level_at: int, width: int, table: Floats
) -> None:
    """Fill `table` with the regression's cross-products, over the bars that have all their lags.

    Every array has a last axis of lanes, one for each of `width` series. `table` is a triangle,
    indexed by `_cell`. `end_changes` is scratch space for the first changes and the last ones.
    """
    block = (len(sums) - PRODUCTS) // 3
    y = lags + 1  # The dependent variable.
    first_levels = sums[PRODUCTS + block :]
    last_levels = sums[PRODUCTS + 2 * block :]  # Backwards.
    first_changes = end_changes[0]
    last_changes = end_changes[1]  # Backwards.
    for t in range(lags):
        for lane in range(width):
            first_changes[t, lane] = first_levels[t + 1, lane] - first_levels[t, lane]
            last_changes[t, lane] = last_levels[t, lane] - last_levels[t + 1, lane]

    # The change with each lagged change: the whole sum, less the first bars, which lack some lags.
    for j in range(lags + 1):
        entry = table[_cell(y, _variable(j, lags, level_at))]
        for lane in range(width):
            entry[lane] = sums[PRODUCTS + j, lane]
        for t in range(j, lags):
            _subtract_product(entry, first_changes[t], first_changes[t - j], width)

    # Two lagged changes. One more lag on both sides moves a sum back by one bar, so it gains a
    # product at the start and loses one at the end.
    for i in range(1, lags + 1):
        gained_i = first_changes[lags - i]
        lost_i = last_changes[i - 1]
        for j in range(i, lags + 1):
            gained_j = first_changes[lags - j]
            lost_j = last_changes[j - 1]
            entry = table[_cell(_variable(i, lags, level_at), _variable(j, lags, level_at))]
            old = table[_cell(_variable(i - 1, lags, level_at), _variable(j - 1, lags, level_at))]
            for lane in range(width):
                gained = gained_i[lane] * gained_j[lane]
                lost = lost_i[lane] * lost_j[lane]
                entry[lane] = old[lane] + gained - lost

    # The level. It is the one before plus a change, so its sums follow from those of the changes.
    for lane in range(width):
        start = first_levels[lags, lane]
        end = last_levels[0, lane]
        squares = sums[SQUARES, lane] - end * end
        total = (end * end - start * start - table[_cell(y, y), lane]) / 2
        table[_cell(level_at, y), lane] = total
        for j in range(1, lags + 1):
            total += table[_cell(y, _variable(j - 1, lags, level_at)), lane]
            total += start * first_changes[lags - j, lane] - end * last_changes[j - 1, lane]
            table[_cell(level_at, _variable(j, lags, level_at)), lane] = total
            squares -= first_levels[j - 1, lane] ** 2
        table[_cell(level_at, level_at), lane] = squares


@kernel
def _eliminate(table: Floats, variable: int, size: int, width: int, factors: Floats) -> None:
    """Add one `variable` to the regression, by one step of Gaussian elimination in `table`.

    It takes what the earlier variables explain out of this one's column. Then it takes what this
    one explains out of the last entry, which is so kept as the residual sum of squares.
    """
    for earlier in range(variable):
        product = table[_cell(variable, earlier)]
        pivot = table[_cell(earlier, earlier)]
        for lane in range(width):
            factors[earlier, lane] = product[lane] / pivot[lane]

    for i in range(variable, size):
        row = table[_cell(i, 0) :]
        total = table[_cell(i, variable)]
        # Four at a time, since most of the cost is in fetching and storing the column.
        for earlier in range(0, variable - 3, 4):
            a = row[earlier:]
            b = factors[earlier:]
            for lane in range(width):
                total[lane] -= (a[0, lane] * b[0, lane] + a[1, lane] * b[1, lane]) + (
                    a[2, lane] * b[2, lane] + a[3, lane] * b[3, lane]
                )
        for earlier in range(variable // 4 * 4, variable):
            _subtract_product(total, row[earlier], factors[earlier], width)

    product = table[_cell(size - 1, variable)]
    pivot = table[_cell(variable, variable)]
    unexplained = table[_cell(size - 1, size - 1)]
    for lane in range(width):
        unexplained[lane] -= product[lane] / pivot[lane] * product[lane]


class _Scratch(NamedTuple):
    """The working arrays of `_regress`, each with a last axis of lanes.

    Python makes them, which spares compiling that.

    Attributes:
        table: The triangle of the regression's cross-products.
        sums: The sums of the series that are in the lanes.
        factors: The multipliers of one step of elimination.
        end_changes: Each series' first changes, and its last ones backwards.
        aic: For choosing lags: the best criterion so far, the penalty, and its factor for a lag.
    """

    table: Floats
    sums: Floats
    factors: Floats
    end_changes: Floats
    aic: Floats

    @classmethod
    def allocate(cls, sums_length: int, lags: int) -> "_Scratch":
        """Make room for regressions of up to so many `lags`."""
        variables = lags + 2
        return cls(
            table=np.empty((variables * (variables + 1) // 2, _LANES)),
            sums=np.empty((sums_length, _LANES)),
            factors=np.empty((variables, _LANES)),
            end_changes=np.empty((2, variables, _LANES)),
            aic=np.empty((3, _LANES)),
        )


@kernel
def _regress(
    sums: Floats, order: Ints, lags: Ints, choose_lags: bool, scratch: _Scratch, out: Floats
) -> None:
    """Write to `out` the augmented Dickey-Fuller statistic of each series that `order` lists.

    `order` must sort the series by their `lags`. With `choose_lags`, write instead the number of
    lags with the best AIC, up to that series' `lags`.
    """
    table, lane_sums, factors, end_changes, aic = scratch
    best = aic[0]
    penalty = aic[1]
    penalty_per_lag = aic[2]

    start = 0
    while start < len(order):
        # Fill the lanes with the next series that have the same number of lags, p.
        p = lags[order[start]]
        width = 0
        while width < _LANES and start + width < len(order) and lags[order[start + width]] == p:
            width += 1
        series = order[start : start + width]
        start = start + width

        block = (sums.shape[1] - PRODUCTS) // 3
        for lane in range(width):
            row = sums[series[lane]]
            lane_sums[COUNT, lane] = row[COUNT]
            lane_sums[SQUARES, lane] = row[SQUARES]
            for i in range(PRODUCTS, PRODUCTS + p + 1):
                lane_sums[i, lane] = row[i]
                lane_sums[i + block, lane] = row[i + block]
                lane_sums[i + 2 * block, lane] = row[i + 2 * block]

        # To choose lags, the level goes first, so that each later variable adds one lag. For the
        # statistic it goes last, so that its coefficient can be read off the table.
        level_at = 0 if choose_lags else p
        y = p + 1
        _fill_cross_products(lane_sums, end_changes, p, level_at, width, table)
        unexplained = table[_cell(y, y)]

        # The AIC is n log(unexplained) + 2 lags. It ranks as unexplained x exp(2 / n)^lags does,
        # which needs no log for each number of lags.
        choosing_lanes = width if choose_lags else 0
        for lane in range(choosing_lanes):
            best[lane] = math.inf
            penalty[lane] = 1.0
            penalty_per_lag[lane] = math.exp(2 / (lane_sums[COUNT, lane] - p))
        for variable in range(p + 1):
            _eliminate(table, variable, p + 2, width, factors)
            for lane in range(choosing_lanes):
                criterion = unexplained[lane] * penalty[lane]
                if 0 < criterion < best[lane]:
                    best[lane] = criterion
                    out[series[lane]] = variable
                penalty[lane] *= penalty_per_lag[lane]

        # The level's t statistic, now that the lagged changes are taken out of it and of y.
        squares = table[_cell(p, p)]
        with_y = table[_cell(y, p)]
        testing_lanes = 0 if choose_lags else width
        for lane in range(testing_lanes):
            degrees_of_freedom = lane_sums[COUNT, lane] - 2 * p - 1
            scale = squares[lane] * unexplained[lane] / degrees_of_freedom
            out[series[lane]] = with_y[lane] / math.sqrt(scale) if squares[lane] > 0 else math.nan


def _run_regressions(sums: Floats, lags: Ints, *, choose_lags: bool) -> Floats:
    """Return each series' Dickey-Fuller statistic or, with `choose_lags`, its best number of lags.

    The result is NaN for a series that is too short for its `lags`.
    """
    out = np.full(len(sums), np.nan)
    usable = np.flatnonzero((lags >= 0) & (sums[:, COUNT] >= 2 * lags + 2))
    if len(usable):
        # Narrow whole numbers are sorted without comparisons.
        narrow_lags = lags[usable].astype(np.min_scalar_type(lags[usable].max()))
        order = usable[np.argsort(narrow_lags, kind="stable")]
        scratch = _Scratch.allocate(sums.shape[1], int(narrow_lags.max()))
        _regress(sums, order, lags, choose_lags, scratch, out)
    return out


def adf_statistics(sums: Floats, lags: int | None) -> Floats:
    """Compute the augmented Dickey-Fuller statistic for each row of `sums`.

    If `lags` is None, each series takes the number with the best AIC. The statistic is NaN where a
    series is too short for its lags.
    """
    if lags is not None:
        return _run_regressions(sums, np.full(len(sums), lags), choose_lags=False)

    best_lags = _run_regressions(sums, max_lags(sums[:, COUNT] + 1), choose_lags=True)
    whole_lags = np.nan_to_num(best_lags, nan=-1).astype(np.int64)
    return _run_regressions(sums, whole_lags, choose_lags=False)


def ar1_slopes(sums: Floats) -> Floats:
    """Compute each series' AR(1) slope from its row of `sums`. Its levels must sum to zero."""
    block = (sums.shape[1] - PRODUCTS) // 3
    block_starts = range(PRODUCTS, sums.shape[1], block)
    n, squares, squared_changes, first, last = sums.T[[COUNT, SQUARES, *block_starts]]
    with np.errstate(divide="ignore", invalid="ignore"):
        lag_products = squares - (first**2 + last**2 + squared_changes) / 2 - first * last / n
        return np.asarray(lag_products / (squares - last**2 - last**2 / n))
