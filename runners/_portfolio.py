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
    build_settings,
    repeatable,
)
from kalmanbt.research.selection import build_portfolio
from kalmanbt.research.verdict import judge_comparisons, run_side_by_side


def _with_alpha_and_beta(benchmark: PriceSeries | None, result: Result, market: Market) -> Result:
    """Add alpha and beta against any benchmark to a result's metrics.

    They use the bars on which the benchmark has a return too. A result that never had two bars to
    trade on is refused, with or without a benchmark.
    """
    if result.first_bar >= len(market) - 1:
        raise InputError(" ".join(["No sleeve has two bars to trade on.", *result.notes[:1]]))
    if benchmark is None:
        return result
    if (benchmark.bars.index.tz is None) != (market.index.tz is None):
        raise InputError(f"--benchmark {benchmark.symbol} has other bars than the portfolio.")

    closes = benchmark.bars["close"].reindex(result.equity.index).to_numpy()
    benchmark_excess = closes[1:] / closes[:-1] - 1 - result.riskless[result.first_bar + 1 :]
    is_known = np.isfinite(benchmark_excess)
    if 2 * is_known.sum() < len(is_known):
        raise InputError(
            f"--benchmark {benchmark.symbol} has prices for under half of the traded bars."
        )

    bars_a_year = market.bars_a_year(result.first_bar)
    portfolio_excess = result.excess_returns[is_known]
    figures = alpha_and_beta(portfolio_excess, benchmark_excess[is_known], bars_a_year)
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
    settings = build_settings("portfolio", options)
    request = TradeRequest(symbols, data, methods, params, trade, formation)
    setup = build_portfolio(request, settings, out, progress)
    market = setup.market

    run = run_side_by_side(market, setup.backtests, progress)
    results = [_with_alpha_and_beta(setup.benchmark, result, market) for result in run.results]
    run = replace(run, results=results)

    [comparison] = judge_comparisons([run], setup.backtests, settings, progress, setup.reselected)
    return portfolio_report(comparison.with_notes(setup.notes), setup.holdings, settings)
