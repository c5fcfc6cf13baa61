"""Cointegration tests on log prices: Engle and Granger's, and Johansen's.

Engle-Granger regresses one leg on the others, and tests the residual for a unit root. Ours is
compiled to test many pairs at once, and equals statsmodels' `coint`.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.analytics._diagnostics import half_life_of_slope
from kalmanbt.analytics._dickey_fuller import (
    adf_statistics,
    allocate_sums,
    ar1_slopes,
    dot,
    fill_sums,
    max_lags,
)
from kalmanbt.analytics._p_values import TRACE_AT_5_PERCENT, largest_p_value
from kalmanbt.analytics._pair_products import sums_by_products
from kalmanbt.filters import ar1_slope, fit_hedge_regression, johansen_procedure
from kalmanbt.numerics import Floats, Ints, kernel

# A shorter series is not tested.
FEWEST_COINTEGRATION_BARS = 30
# The most numbers that are held in pairs' sums at one time.
_MOST_SUMS = 1 << 18
# A variance of log prices below this is rounding, not movement.
_FLAT_VARIANCE = 1e-20


@kernel
def _sums_pair_by_pair(
    logs: Floats,
    firsts: Ints,
    seconds: Ints,
    bars: Floats,
    ratios: Floats,
    sums: Floats,
    scratch: Floats,
) -> None:
    """Regress each pair both ways, on the bars that both legs have. This is the slow, general way.

    It fills each pair's number of `bars`, its (2, pair) hedge `ratios`, and its residuals'
    Dickey-Fuller `sums`: all those with the first leg as y, and then all with the second.
    """
    legs = scratch[:2]
    residuals = scratch[2]
    changes = scratch[3]
    for pair in range(len(firsts)):
        # Gather the bars on which both legs have a price.
        n = 0
        y_total = 0.0
        x_total = 0.0
        for t in range(logs.shape[1]):
            y = logs[firsts[pair], t]
            x = logs[seconds[pair], t]
            if not math.isnan(y + x):
                legs[0, n] = y
                legs[1, n] = x
                n += 1
                y_total += y
                x_total += x
        bars[pair] = n
        if n < FEWEST_COINTEGRATION_BARS:
            continue

        # Centre both legs.
        for leg in range(2):
            values = legs[leg]
            mean = (y_total if leg == 0 else x_total) / n
            for t in range(n):
                values[t] -= mean

        # Take each in turn as y.
        for leg in range(2):
            centred_y = legs[leg, :n]
            centred_x = legs[1 - leg, :n]
            residual = residuals[:n]
            x_squares = dot(centred_x, centred_x)
            gamma = dot(centred_y, centred_x) / x_squares
            for t in range(n):
                residual[t] = centred_y[t] - gamma * centred_x[t]
            if dot(residual, residual) > _FLAT_VARIANCE * n and x_squares > _FLAT_VARIANCE * n:
                ratios[leg, pair] = gamma
                fill_sums(residual, changes, sums[leg * len(firsts) + pair])


class PairTests(NamedTuple):
    """The Engle-Granger tests of many pairs, with NaN where a pair cannot be tested.

    All but `bars` are (2, pair): the first leg regressed on the second, and then the reverse.

    Attributes:
        bars: The number of bars on which both legs have a price.
        statistics: The residuals' Dickey-Fuller statistics. Lower is more cointegrated.
        hedge_ratios: The regressions' slopes.
        slopes: The residuals' AR(1) slopes.
    """

    bars: Floats
    statistics: Floats
    hedge_ratios: Floats
    slopes: Floats

    @classmethod
    def from_rows(cls, rows: Floats) -> "PairTests":
        """View a (7, pair) array, laid out as `rows` gives it, as the tests' fields."""
        return cls(rows[0], rows[1:3], rows[3:5], rows[5:7])

    @property
    def rows(self) -> Floats:
        """All the fields stacked as one (7, pair) array, which `from_rows` turns back."""
        return np.vstack(self)


def numbered_pairs(symbols: int, start: int, stop: int) -> tuple[Ints, Ints]:
    """Give the first and second symbols of the pairs that are numbered from `start` up to `stop`.

    Pairs are numbered in the order (0, 1), (0, 2), ..., (1, 2), ...
    """
    # The number of the first pair that begins with each symbol.
    offsets = np.r_[0, np.arange(symbols - 1, 0, -1).cumsum()]
    numbers = np.arange(start, stop)
    firsts = np.searchsorted(offsets, numbers, side="right") - 1
    seconds = numbers - offsets[firsts] + firsts + 1
    return firsts, seconds


def engle_granger(logs: Floats, firsts: Ints, seconds: Ints, lags: int | None) -> PairTests:
    """Test pairs of rows of (symbol, bar) `logs` for cointegration, where neither row is NaN.

    If `lags` is None, each test takes the number of lags with the best AIC.
    """
    tests = PairTests.from_rows(np.full((7, len(firsts)), np.nan))
    length = logs.shape[1]
    most_lags = int(max_lags(length)) if lags is None else min(lags, length // 2)
    most_lags = max(most_lags, 0)

    def store_tests(pairs: Ints, ratios: Floats, sums: Floats) -> None:
        """Finish the tests of the pairs with these indexes, from their residuals' sums."""
        tests.statistics[:, pairs] = adf_statistics(sums, lags).reshape(2, -1)
        tests.hedge_ratios[:, pairs] = ratios
        tests.slopes[:, pairs] = ar1_slopes(sums).reshape(2, -1)

    # Matrix products are quickest for many pairs, but skip those with gaps, and near copies.
    if len(logs) > 2 and length >= FEWEST_COINTEGRATION_BARS:
        for pairs, ratios, sums in sums_by_products(logs, firsts, seconds, most_lags):
            is_tested = ~np.isnan(ratios[0])
            tests.bars[pairs[is_tested]] = length
            store_tests(pairs, ratios, sums)

    remaining = np.flatnonzero(np.isnan(tests.bars))
    sums_per_pair = 6 * most_lags + 10
    chunk = max(_MOST_SUMS // sums_per_pair, 1)
    for start in range(0, len(remaining), chunk):
        pairs = remaining[start : start + chunk]
        bars = np.empty(len(pairs))
        ratios = np.full((2, len(pairs)), np.nan)
        sums = allocate_sums(2 * len(pairs), most_lags)
        legs = (firsts[pairs], seconds[pairs])
        scratch = np.empty((4, length))
        _sums_pair_by_pair(np.ascontiguousarray(logs), *legs, bars, ratios, sums, scratch)
        tests.bars[pairs] = bars
        store_tests(pairs, ratios, sums)
    return tests


def johansen_summary(logs: Floats) -> dict[str, float]:
    """Give Johansen's trace statistic for (leg, bar) log prices, and its 5% critical value."""
    trace = johansen_procedure(logs).trace
    critical = math.nan if math.isnan(trace) else TRACE_AT_5_PERCENT[len(logs)]
    return {"johansen_trace": trace, "johansen_critical_5pct": critical}


def _basket_tests(logs: Floats) -> tuple[Floats, float]:
    """Give a basket's Engle-Granger statistic with each leg as y, and the first's AR(1) slope."""
    try:
        regressions = [
            fit_hedge_regression(np.roll(logs, -leg, axis=0)) for leg in range(len(logs))
        ]
    except InputError:  # Only kalman-chan gets this far with flat or collinear legs.
        return np.full(len(logs), np.nan), math.nan

    sums = allocate_sums(len(regressions), int(max_lags(logs.shape[1])))
    for regression, row in zip(regressions, sums, strict=True):
        fill_sums(regression.residuals, np.empty(logs.shape[1]), row)
    return adf_statistics(sums, None), ar1_slope(regressions[0].residuals)


def cointegration_tests(logs: Floats) -> dict[str, float]:
    """Run every cointegration test of a scan on one pair's or basket's (leg, bar) log prices.

    `statistic` is Engle-Granger's with the first leg as y, and `statistic_reversed` the weakest
    with another leg as y. `p_value` is the largest of them all, and `half_life` is in bars.
    """
    if len(logs) == 2:
        tests = engle_granger(logs, np.array([0]), np.array([1]), None)
        statistics = tests.statistics[:, 0]
        slope = tests.slopes[0, 0]
    elif logs.shape[1] >= FEWEST_COINTEGRATION_BARS:
        statistics, slope = _basket_tests(logs)
    else:
        statistics = np.full(len(logs), np.nan)
        slope = math.nan

    return {
        "bars": logs.shape[1],
        "statistic": float(statistics[0]),
        "statistic_reversed": float(statistics[1:].max()),
        "p_value": float(largest_p_value(statistics)),
        "half_life": float(half_life_of_slope(slope)),
        **johansen_summary(logs),
    }
