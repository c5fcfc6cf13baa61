"""Cointegration tests on log prices. Engle-Granger is compiled, and equals statsmodels' `coint`."""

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
from kalmanbt.filters import fit_line, johansen_of, persistence
from kalmanbt.numerics import Floats, Ints, kernel

FEWEST_BARS = 30
# Numbers in the sums that are held at one time.
_MOST_SUMS = 1 << 18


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
    legs, residuals, spare = scratch[:2], scratch[2], scratch[3]
    for pair in range(len(firsts)):
        n, y_total, x_total = 0, 0.0, 0.0
        for t in range(logs.shape[1]):
            y, x = logs[firsts[pair], t], logs[seconds[pair], t]
            if not math.isnan(y + x):
                legs[0, n], legs[1, n] = y, x
                n, y_total, x_total = n + 1, y_total + y, x_total + x
        bars[pair] = n
        if n < FEWEST_BARS:
            continue
        for leg in range(2):
            own, mean = legs[leg], (y_total if leg == 0 else x_total) / n
            for t in range(n):
                own[t] -= mean
        for leg in range(2):
            dy, dx, e = legs[leg, :n], legs[1 - leg, :n], residuals[:n]
            squares = dot(dx, dx)
            gamma = dot(dy, dx) / squares
            for t in range(n):
                e[t] = dy[t] - gamma * dx[t]
            if dot(e, e) > 1e-20 * n and squares > 1e-20 * n:
                ratios[leg, pair] = gamma
                fill_sums(e, spare, sums[leg * len(firsts) + pair])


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


def engle_granger(logs: Floats, firsts: Ints, seconds: Ints, lags: int | None) -> PairTests:
    """Test pairs of rows of `logs`, each on the bars where neither is NaN."""
    out, length = PairTests.of(np.full((7, len(firsts)), np.nan)), logs.shape[1]
    most = max(int(max_lags(length)) if lags is None else min(lags, length // 2), 0)

    def conclude(places: Ints, ratios: Floats, sums: Floats) -> None:
        out.statistics[:, places] = adf_statistics(sums, lags).reshape(2, -1)
        out.hedge_ratios[:, places], out.slopes[:, places] = ratios, ar1_slopes(sums).reshape(2, -1)

    if len(logs) > 2 and length >= FEWEST_BARS:
        for places, ratios, sums in sums_by_products(logs, firsts, seconds, most):
            out.bars[places[~np.isnan(ratios[0])]] = length
            conclude(places, ratios, sums)
    rest, step = np.flatnonzero(np.isnan(out.bars)), max(_MOST_SUMS // (6 * most + 10), 1)
    for start in range(0, len(rest), step):
        places = rest[start : start + step]
        bars, ratios = np.empty(len(places)), np.full((2, len(places)), np.nan)
        sums = allocate_sums(2 * len(places), most)
        pairs, scratch = (firsts[places], seconds[places]), np.empty((4, length))
        _sums_pair_by_pair(np.ascontiguousarray(logs), *pairs, bars, ratios, sums, scratch)
        out.bars[places] = bars
        conclude(places, ratios, sums)
    return out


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
    sums = allocate_sums(len(lines), int(max_lags(logs.shape[1])))
    for line, own in zip(lines, sums, strict=True):
        fill_sums(line.residuals, np.empty(logs.shape[1]), own)
    return adf_statistics(sums, None), persistence(lines[0].residuals)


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
