"""`portfolio`: many pairs, baskets or trends in one account."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from kalmanbt import InputError
from kalmanbt.analytics import alpha_and_beta
from kalmanbt.engines import Result
from kalmanbt.feeds import Data, Market, PriceSeries, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import portfolio_report
from kalmanbt.research.inputs import (
    Folder,
    Methods,
    Params,
    PortfolioOptions,
    Symbol,
    TradeRequest,
    Trades,
    repeatable,
    settings_of,
)
from kalmanbt.research.selection import portfolio_of
from kalmanbt.research.verdict import judged, side_by_side


def _against(benchmark: PriceSeries | None, result: Result, market: Market) -> Result:
    """With alpha and beta, on the bars for which the benchmark has a return too."""
    if result.first_bar >= len(market) - 1:
        raise InputError(" ".join(["No sleeve has two bars to trade on.", *result.notes[:1]]))
    if benchmark is None:
        return result
    if (benchmark.bars.index.tz is None) != (market.index.tz is None):
        raise InputError(f"--benchmark {benchmark.symbol} has other bars than the portfolio.")
    closes = benchmark.bars["close"].reindex(result.equity.index).to_numpy()
    theirs = closes[1:] / closes[:-1] - 1 - result.riskless[result.first_bar + 1 :]
    known, a_year = np.isfinite(theirs), market.bars_a_year(result.first_bar)
    if 2 * known.sum() < len(known):
        raise InputError(
            f"--benchmark {benchmark.symbol} has prices for under half of the traded bars."
        )
    figures = alpha_and_beta(result.excess_returns[known], theirs[known], a_year)
    return replace(result, metrics=result.metrics | figures)


@repeatable
def portfolio(
    *symbols: Symbol,
    data: Data = None,
    trade: Trades = None,
    formation: int | str | None = None,
    methods: Methods | None = None,
    params: Params = None,
    out: Folder = None,
    progress: Progress | None = None,
    **options: Unpack[PortfolioOptions],
) -> Report:
    """Compare methods on one account of many pairs, baskets or trends, whose orders are netted.

    Each of those is a sleeve, with an equal share of equity. `trade` names the sleeves. Without it,
    the `top` pairs are chosen every `step` bars, on the `formation` bars before.

    Example:
        report = portfolio(data="sample", trade=["KO,PEP", "SP500"], methods="kalman,steady")

    Args:
        *symbols: What pairs are chosen from. Default: all of `data`, or the sample.
    """
    settings = settings_of("portfolio", options)
    request = TradeRequest(symbols, data, methods, params, trade, formation)
    held = portfolio_of(request, settings, out, progress)
    run = side_by_side(held.market, held.backtests, progress)
    run = replace(run, results=[_against(held.benchmark, r, held.market) for r in run.results])
    [comparison] = judged([run], held.backtests, settings, progress, held.reselected)
    return portfolio_report(comparison.noting(held.notes), held.holdings, settings)
