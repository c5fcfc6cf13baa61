"""Cointegration tests on log prices. Engle-Granger is compiled, and equals statsmodels' `coint`."""

import math
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.analytics._cross_products import test_from_products
from kalmanbt.analytics._diagnostics import half_life_of_slope
from kalmanbt.analytics._p_values import TRACE_AT_5_PERCENT, largest_p_value
from kalmanbt.filters import fit_line, johansen_of, persistence
from kalmanbt.numerics import Floats, Ints, compiled

FEWEST_BARS = 30
_BY_AIC = -1
_MOST_LAGS_BY_PRODUCTS = 8


@compiled
def _dot(a: Floats, b: Floats) -> float:
    # Four running sums, since one would make every addition wait for the last.
    s0 = s1 = s2 = s3 = 0.0
    whole = len(a) // 4
    for i in range(whole):
        s0 += a[4 * i] * b[4 * i]
        s1 += a[4 * i + 1] * b[4 * i + 1]
        s2 += a[4 * i + 2] * b[4 * i + 2]
        s3 += a[4 * i + 3] * b[4 * i + 3]
    for i in range(4 * whole, len(a)):
        s0 += a[i] * b[i]
    return s0 + s1 + s2 + s3


@compiled
def _factor(level: Floats, change: Floats, lags: int, level_at: int) -> Floats:
    """Cholesky factor of the cross-products of the regressors and, last, the change itself.

    The last row then holds the fit of every leading subset of the regressors.
    """
    n, size = len(change), lags + 2
    lagged = np.empty((lags + 1, lags + 1))
    for j in range(lags + 1):
        lagged[0, j] = _dot(change[lags:], change[lags - j : n - j])
    for i in range(1, lags + 1):
        for j in range(i, lags + 1):  # One more lag on both sides moves the sum by one bar.
            moved = change[lags - i] * change[lags - j] - change[n - i] * change[n - j]
            lagged[i, j] = lagged[i - 1, j - 1] + moved
    lag_of = np.zeros(size, np.int64)
    for column in range(size - 1):
        lag_of[column] = -1 if column == level_at else column + (column < level_at)
    factor, levels = np.zeros((size, size)), level[lags:n]
    for i in range(size):
        for j in range(i + 1):
            low, high = min(lag_of[i], lag_of[j]), max(lag_of[i], lag_of[j])
            if low >= 0:
                total = lagged[low, high]
            else:
                total = _dot(levels, levels if high < 0 else change[lags - high : n - high])
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]
    return factor


@compiled
def _dickey_fuller(level: Floats, lags: int) -> float:
    n = len(level) - 1
    change = np.empty(n)
    for t in range(n):
        change[t] = level[t + 1] - level[t]
    if lags == _BY_AIC:
        most = min(math.ceil(12 * (len(level) / 100) ** 0.25), len(level) // 2 - 2)
        last = _factor(level, change, most, most - most)[-1]  # A literal 0 is compiled apart.
        unexplained, best = last[-1] ** 2, math.inf
        for tried in range(most, -1, -1):
            criterion = (n - most) * math.log(unexplained) + 2 * tried
            if criterion <= best:
                best, lags = criterion, tried
            unexplained += last[tried] ** 2
    if lags < 0 or n - 2 * lags - 1 < 1:
        return math.nan
    last = _factor(level, change, lags, lags)[-1]
    return float(last[-2] / last[-1] * math.sqrt(n - 2 * lags - 1))


@compiled
def _test_pairs(logs: Floats, firsts: Ints, seconds: Ints, lags: int, out: Floats) -> None:
    legs, residuals = np.empty((2, logs.shape[1])), np.empty(logs.shape[1])
    for pair in range(len(firsts)):
        n, means = 0, np.zeros(2)
        for t in range(logs.shape[1]):
            y, x = logs[firsts[pair], t], logs[seconds[pair], t]
            if not math.isnan(y + x):
                legs[0, n], legs[1, n] = y, x
                means[0] += y
                means[1] += x
                n += 1
        out[0, pair] = n
        if n < FEWEST_BARS:
            continue
        for leg in range(2):
            for t in range(n):
                legs[leg, t] -= means[leg] / n
        for leg in range(2):
            dy, dx = legs[leg, :n], legs[1 - leg, :n]
            gamma = _dot(dy, dx) / _dot(dx, dx)
            for t in range(n):
                residuals[t] = dy[t] - gamma * dx[t]
            e = residuals[:n]
            if min(_dot(e, e), _dot(dx, dx)) > 1e-20 * n:
                out[1 + leg, pair], out[3 + leg, pair] = _dickey_fuller(e, lags), gamma
                # The residuals sum to zero, which gives the means of their two shifted copies.
                squares = _dot(e[:-1], e[:-1]) - e[-1] ** 2 / (n - 1)
                out[5 + leg, pair] = (_dot(e[:-1], e[1:]) - e[0] * e[-1] / (n - 1)) / squares


class PairTests(NamedTuple):
    """All but `bars` have two rows: the first leg on the second, and the second on the first.

    `slopes` are the residuals' AR(1) slopes. NaN where a pair cannot be tested.
    """

    bars: Floats
    statistics: Floats
    hedge_ratios: Floats
    slopes: Floats

    @classmethod
    def of(cls, rows: Floats) -> "PairTests":
        return cls(rows[0], rows[1:3], rows[3:5], rows[5:7])

    @property
    def rows(self) -> Floats:
        """As one array, which is how a job keeps a block."""
        return np.vstack(self)


def numbered_pairs(symbols: int, start: int, stop: int) -> tuple[Ints, Ints]:
    """Pairs by their number, in the order (0, 1), (0, 2), ..., (1, 2), ..."""
    firsts_at, numbers = np.r_[0, np.arange(symbols - 1, 0, -1).cumsum()], np.arange(start, stop)
    firsts = np.searchsorted(firsts_at, numbers, side="right") - 1
    return firsts, numbers - firsts_at[firsts] + firsts + 1


def by_products(lags: int | None) -> bool:
    return lags is not None and lags <= _MOST_LAGS_BY_PRODUCTS


def engle_granger(logs: Floats, firsts: Ints, seconds: Ints, lags: int | None) -> PairTests:
    """Test pairs of rows of `logs`, each on the bars where neither is NaN."""
    out = np.full((7, len(firsts)), np.nan)
    if lags is not None and by_products(lags) and len(logs) > 2 and logs.shape[1] >= FEWEST_BARS:
        test_from_products(logs, firsts, seconds, lags, out)
    rest = np.flatnonzero(np.isnan(out[0]))
    if len(rest):
        own = np.full((7, len(rest)), np.nan)
        _test_pairs(logs, firsts[rest], seconds[rest], _BY_AIC if lags is None else lags, own)
        out[:, rest] = own
    return PairTests.of(out)


def johansen(logs: Floats) -> dict[str, float]:
    trace = johansen_of(logs).trace
    critical = math.nan if math.isnan(trace) else TRACE_AT_5_PERCENT[len(logs)]
    return {"johansen_trace": trace, "johansen_critical_5pct": critical}


def _basket_tests(logs: Floats) -> tuple[Floats, float]:
    """The statistic with each leg in turn as y, and the first one's residual slope."""
    try:
        lines = [fit_line(np.roll(logs, -leg, axis=0)) for leg in range(len(logs))]
    except InputError:  # Only kalman-chan gets this far with flat or collinear legs.
        return np.full(len(logs), np.nan), math.nan
    statistics = [_dickey_fuller(line.residuals, _BY_AIC) for line in lines]
    return np.array(statistics), persistence(lines[0].residuals)


def cointegration_tests(logs: Floats) -> dict[str, float]:
    """Every test of a scan. `statistic_reversed` is the weakest with another leg as y."""
    statistics, slope = np.full(len(logs), np.nan), math.nan
    if len(logs) == 2:
        tested = engle_granger(logs, np.array([0]), np.array([1]), None)
        statistics, slope = tested.statistics[:, 0], tested.slopes[0, 0]
    elif logs.shape[1] >= FEWEST_BARS:
        statistics, slope = _basket_tests(logs)
    return {
        "bars": logs.shape[1],
        "statistic": float(statistics[0]),
        "statistic_reversed": float(statistics[1:].max()),
        "p_value": float(largest_p_value(statistics)),
        "half_life": float(half_life_of_slope(slope)),
        **johansen(logs),
    }
