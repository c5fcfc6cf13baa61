"""Bootstrap confidence intervals for each method's Sharpe ratio, and for their differences."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from kalmanbt.analytics import bootstrap_sharpes, confidence_interval
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats

# With fewer returns than this, an interval is NaN.
_MIN_RETURNS = 20


def sharpe_intervals(
    results: Sequence[Result], market: Market, seed: int
) -> tuple[dict[str, dict[str, float]], pd.DataFrame]:
    """Bootstrap confidence intervals for the results' Sharpe ratios and their pairwise differences.

    Return `sharpe_low` and `sharpe_high` by method, and a table with a row for every two methods,
    the better first. The interval of a difference uses only the bars that both methods traded.
    """
    cache: dict[tuple[str, int], Floats] = {}

    def resampled_sharpes(result: Result, bars: int) -> Floats:
        """Bootstrap the Sharpe ratio of a result's last `bars` returns.

        All results get the same seed, so their resamples take the same bars and can be subtracted.
        """
        if bars < _MIN_RETURNS:
            return np.full(1, np.nan)
        key = (result.method, bars)
        if key not in cache:
            bars_a_year = market.bars_a_year(len(market) - 1 - bars)
            returns = result.excess_returns[np.newaxis, -bars:]
            [cache[key]] = bootstrap_sharpes(returns, bars_a_year, seed)
        return cache[key]

    figures = {}
    for result in results:
        low, high = confidence_interval(resampled_sharpes(result, len(result.returns)))
        figures[result.method] = {"sharpe_low": low, "sharpe_high": high}

    best_first = sorted(
        results, key=lambda result: -np.nan_to_num(result.metrics["sharpe"], nan=-np.inf)
    )
    rows = []
    for better, worse in combinations(best_first, 2):
        bars = min(len(better.returns), len(worse.returns))
        difference = better.metrics["sharpe"] - worse.metrics["sharpe"]
        low, high = confidence_interval(
            resampled_sharpes(better, bars) - resampled_sharpes(worse, bars)
        )
        rows.append((better.method, worse.method, difference, low, high))
    return figures, pd.DataFrame(rows, columns=["better", "worse", "difference", "low", "high"])
