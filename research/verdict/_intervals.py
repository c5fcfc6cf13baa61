"""Bootstrap intervals of each Sharpe, and of the differences between them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from kalmanbt.analytics import bootstrap_sharpes, interval
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats

_FEWEST_RETURNS = 20


def sharpe_intervals(
    results: Sequence[Result], market: Market, seed: int
) -> tuple[dict[str, dict[str, float]], pd.DataFrame]:
    """Each method's interval, and their differences, on the bars that both of two traded."""
    drawn: dict[tuple[str, int], Floats] = {}

    def draws(result: Result, bars: int) -> Floats:
        if bars < _FEWEST_RETURNS:
            return np.full(1, np.nan)
        if (key := (result.method, bars)) not in drawn:
            a_year = market.bars_a_year(len(market) - 1 - bars)
            [drawn[key]] = bootstrap_sharpes(
                result.excess_returns[np.newaxis, -bars:], a_year, seed
            )
        return drawn[key]

    figures, rows = {}, []
    for result in results:
        low, high = interval(draws(result, len(result.returns)))
        figures[result.method] = {"sharpe_low": low, "sharpe_high": high}
    ranked = sorted(results, key=lambda r: -np.nan_to_num(r.metrics["sharpe"], nan=-np.inf))
    for better, worse in combinations(ranked, 2):
        shared = min(len(better.returns), len(worse.returns))
        lead = better.metrics["sharpe"] - worse.metrics["sharpe"]
        ends = interval(draws(better, shared) - draws(worse, shared))
        rows.append((better.method, worse.method, lead, *ends))
    columns = ["better", "worse", "difference", "low", "high"]
    return figures, pd.DataFrame(rows, columns=columns)
