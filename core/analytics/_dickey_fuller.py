"""The augmented Dickey-Fuller statistic of many series at once, from a few sums of each.

The regression is of each change on the level and on earlier changes. All its cross-products, for
any number of lags, follow from the series' `sums`: a row that holds the number of changes, the sum
of the squared levels, and then three runs of equal length. Those are the changes' products at lags
0, 1, 2 and so on, the first levels, and the last levels backwards.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Floats, Ints, formula, kernel, reordered

COUNT, SQUARES, PRODUCTS = range(3)
# Series that are worked on side by side, in vector instructions.
_LANES = 64


def max_lags(bars: Floats | int) -> Ints:
    """Schwert's rule, as statsmodels applies it."""
    usual = np.ceil(12 * (np.asarray(bars) / 100) ** 0.25)
    return np.asarray(np.minimum(usual, np.asarray(bars) // 2 - 2), np.int64)


def allocate_sums(series: int, lags: int) -> Floats:
    """A series whose count is left at 0 is not tested."""
    return np.zeros((series, PRODUCTS + 3 * (lags + 1)))


@reordered
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for at in range(len(a)):
        total += a[at] * b[at]
    return total


@kernel
def fill_sums(level: Floats, change: Floats, sums: Floats) -> None:
    """`change` is scratch space."""
    n, run = len(level) - 1, (len(sums) - PRODUCTS) // 3
    later = level[1:]
    for t in range(n):
        change[t] = later[t] - level[t]
    sums[COUNT], sums[SQUARES] = n, dot(level, level)
    for lag in range(min(run, n)):
        sums[PRODUCTS + lag] = dot(change[lag:n], change[: n - lag])
        sums[PRODUCTS + run + lag], sums[PRODUCTS + 2 * run + lag] = level[lag], level[n - lag]


@formula
def _place(lag: int, lags: int, level_at: int) -> int:
    """Of a lagged change among the variables. The change itself, at lag 0, comes last."""
    return lags + 1 if lag == 0 else lag - (level_at > 0)


@formula
def _cell(i: int, j: int) -> int:
    """In a triangle that is stored row by row."""
    high, low = (i, j) if i > j else (j, i)
    return high * (high + 1) // 2 + low


@formula
def _take_product(total: Floats, a: Floats, b: Floats, width: int) -> None:
    for lane in range(width):
        total[lane] -= a[lane] * b[lane]


@kernel
def _cross_products(
    sums: Floats, steps: Floats, lags: int, level_at: int, width: int, table: Floats
) -> None:
    """Over the bars that have all their lags. Arrays have a column for each series.

    `steps` is scratch space for the first changes, and the last ones backwards.
    """
    run, y = (len(sums) - PRODUCTS) // 3, lags + 1
    first, last, early, late = (
        sums[PRODUCTS + run :],
        sums[PRODUCTS + 2 * run :],
        steps[0],
        steps[1],
    )
    for t in range(lags):
        for lane in range(width):
            early[t, lane] = first[t + 1, lane] - first[t, lane]
            late[t, lane] = last[t, lane] - last[t + 1, lane]
    for j in range(lags + 1):
        own = table[_cell(y, _place(j, lags, level_at))]
        for lane in range(width):
            own[lane] = sums[PRODUCTS + j, lane]
        for t in range(j, lags):
            _take_product(own, early[t], early[t - j], width)
    # One more lag on both sides moves a sum by one bar.
    for i in range(1, lags + 1):
        a, c = early[lags - i], late[i - 1]
        for j in range(i, lags + 1):
            b, d = early[lags - j], late[j - 1]
            own = table[_cell(_place(i, lags, level_at), _place(j, lags, level_at))]
            old = table[_cell(_place(i - 1, lags, level_at), _place(j - 1, lags, level_at))]
            for lane in range(width):
                own[lane] = old[lane] + a[lane] * b[lane] - c[lane] * d[lane]
    # A level is the one before plus a change, so its sums follow from those of the changes.
    for lane in range(width):
        start, end = first[lags, lane], last[0, lane]
        squares = sums[SQUARES, lane] - end * end
        total = (end * end - start * start - table[_cell(y, y), lane]) / 2
        table[_cell(level_at, y), lane] = total
        for j in range(1, lags + 1):
            total += table[_cell(y, _place(j - 1, lags, level_at)), lane]
            total += start * early[lags - j, lane] - end * late[j - 1, lane]
            table[_cell(level_at, _place(j, lags, level_at)), lane] = total
            squares -= first[j - 1, lane] ** 2
        table[_cell(level_at, level_at), lane] = squares


@kernel
def _sweep_out(table: Floats, variable: int, size: int, width: int, factors: Floats) -> None:
    """Take what the earlier variables explain out of this one's column, and it out of the last.

    Four at a time, since most of the cost is in fetching and storing the column.
    """
    for earlier in range(variable):
        own, pivot = table[_cell(variable, earlier)], table[_cell(earlier, earlier)]
        for lane in range(width):
            factors[earlier, lane] = own[lane] / pivot[lane]
    for i in range(variable, size):
        row, total = table[_cell(i, 0) :], table[_cell(i, variable)]
        for at in range(0, variable - 3, 4):
            a, b = row[at:], factors[at:]
            for lane in range(width):
                total[lane] -= (a[0, lane] * b[0, lane] + a[1, lane] * b[1, lane]) + (
                    a[2, lane] * b[2, lane] + a[3, lane] * b[3, lane]
                )
        for at in range(variable // 4 * 4, variable):
            _take_product(total, row[at], factors[at], width)
    own, pivot = table[_cell(size - 1, variable)], table[_cell(variable, variable)]
    unexplained = table[_cell(size - 1, size - 1)]
    for lane in range(width):
        unexplained[lane] -= own[lane] / pivot[lane] * own[lane]


class _Scratch(NamedTuple):
    """Each has a column for every lane. Python makes them, which spares compiling that."""

    table: Floats
    sums: Floats
    factors: Floats
    steps: Floats
    choice: Floats

    @classmethod
    def of(cls, sums: int, lags: int) -> "_Scratch":
        size = lags + 2
        rows = (size * (size + 1) // 2,), (sums,), (size,), (2, size), (3,)
        return cls(*(np.empty((*shape, _LANES)) for shape in rows))


@kernel
def _regress(
    sums: Floats, order: Ints, lags: Ints, chooses: bool, scratch: _Scratch, out: Floats
) -> None:
    """For the series in `order`, which sorts them by their `lags`, give the statistic.

    If it `chooses`, give instead the number of lags, up to those, with the best AIC.
    """
    table, own, factors, steps, choice = scratch
    start, best, penalty, step = 0, choice[0], choice[1], choice[2]
    while start < len(order):
        p, width = lags[order[start]], 0
        while width < _LANES and start + width < len(order) and lags[order[start + width]] == p:
            width += 1
        series, start, y = order[start : start + width], start + width, p + 1
        run, level_at = (sums.shape[1] - PRODUCTS) // 3, 0 if chooses else p
        for lane in range(width):
            row = sums[series[lane]]
            own[COUNT, lane], own[SQUARES, lane] = row[COUNT], row[SQUARES]
            for at in range(PRODUCTS, PRODUCTS + p + 1):
                own[at, lane], own[at + run, lane] = row[at], row[at + run]
                own[at + 2 * run, lane] = row[at + 2 * run]
        _cross_products(own, steps, p, level_at, width, table)
        unexplained = table[_cell(y, y)]
        for lane in range(width if chooses else 0):
            # The criterion n log(unexplained) + 2 lags, without a log for each.
            best[lane], penalty[lane] = math.inf, 1.0
            step[lane] = math.exp(2 / (own[COUNT, lane] - p))
        for variable in range(p + 1):
            _sweep_out(table, variable, p + 2, width, factors)
            for lane in range(width if chooses else 0):
                if 0 < unexplained[lane] * penalty[lane] < best[lane]:
                    best[lane], out[series[lane]] = unexplained[lane] * penalty[lane], variable
                penalty[lane] *= step[lane]
        level, fit = table[_cell(p, p)], table[_cell(y, p)]
        for lane in range(0 if chooses else width):
            scatter = level[lane] * unexplained[lane] / (own[COUNT, lane] - 2 * p - 1)
            out[series[lane]] = fit[lane] / math.sqrt(scatter) if level[lane] > 0 else math.nan


def _regressed(sums: Floats, lags: Ints, chooses: bool) -> Floats:
    out = np.full(len(sums), np.nan)
    usable = np.flatnonzero((lags >= 0) & (sums[:, COUNT] >= 2 * lags + 2))
    if len(usable):
        # Narrow whole numbers are sorted without comparisons.
        narrow = lags[usable].astype(np.min_scalar_type(lags[usable].max()))
        scratch = _Scratch.of(sums.shape[1], int(narrow.max()))
        _regress(sums, usable[np.argsort(narrow, kind="stable")], lags, chooses, scratch, out)
    return out


def adf_statistics(sums: Floats, lags: int | None) -> Floats:
    """With no `lags`, those with the best AIC. NaN where a series is too short for them."""
    if lags is not None:
        return _regressed(sums, np.full(len(sums), lags), False)
    chosen = _regressed(sums, max_lags(sums[:, COUNT] + 1), True)
    return _regressed(sums, np.nan_to_num(chosen, nan=-1).astype(np.int64), False)


def ar1_slopes(sums: Floats) -> Floats:
    """Of each level on the one before, for series whose levels sum to zero."""
    run = (sums.shape[1] - PRODUCTS) // 3
    n, squares, changes, first, last = sums.T[
        [COUNT, SQUARES, *range(PRODUCTS, sums.shape[1], run)]
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        lagged = squares - (first**2 + last**2 + changes) / 2 - first * last / n
        return np.asarray(lagged / (squares - last**2 - last**2 / n))
