"""A portfolio's methods side by side: their backtests, their exposure, and the evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.analytics import Edge, alpha_and_beta, sharpe, tradable_terms
from kalmanbt.engines import Netted, Result, riskless_returns
from kalmanbt.feeds import PriceSeries, Progress
from kalmanbt.reports import Comparison, Evidence
from kalmanbt.runners.backtests import unrepeatable_note
from kalmanbt.runners.evidence import (
    Candidate,
    Frictions,
    Terms,
    frictions,
    out_of_sample_edge,
    passive_returns,
    sharpe_intervals,
)
from kalmanbt.runners.portfolios._accounts import Approach, Portfolio
from kalmanbt.runners.portfolios._lineup import Lineup
from kalmanbt.settings import Settings
from kalmanbt.user_code import agree


def _against(result: Result, benchmark: PriceSeries, bars_a_year: float) -> dict[str, float]:
    """On the bars for which the benchmark has a return too."""
    if (benchmark.bars.index.tz is None) != (result.bars.index.tz is None):
        raise InputError(f"--benchmark {benchmark.symbol} has other bars than the portfolio.")
    closes = benchmark.bars["close"].reindex(result.equity.index).to_numpy()
    theirs = closes[1:] / closes[:-1] - 1 - result.riskless[result.first_bar + 1 :]
    known = np.isfinite(theirs)
    if 2 * known.sum() < len(known):
        raise InputError(
            f"--benchmark {benchmark.symbol} has prices for under half of the traded bars."
        )
    return alpha_and_beta(result.excess_returns[known], theirs[known], bars_a_year)


def _candidate(portfolio: Portfolio, run: Netted, first: int) -> Candidate:
    market, equity = portfolio.market, run.equity[first:]
    riskless = riskless_returns(portfolio.account, market, first)[first:]
    passive = passive_returns(run.positions[first:], market.close[:, first:], equity, riskless)
    return Candidate(portfolio.approach.name, "", equity, passive, riskless[1:], run.trades)


def _frictions(portfolio: Portfolio, first: int) -> Frictions:
    def earned(terms: Terms) -> float:
        return float(portfolio.measure(first, terms).equity[-1] / portfolio.account.cash - 1)

    return frictions(earned, portfolio.account, portfolio.market, may_wait=True)


def _evidence(
    portfolios: Sequence[Portfolio], results: Sequence[Result], lineup: Lineup, settings: Settings
) -> tuple[Evidence, Edge]:
    market, given, terms = lineup.market, settings.account, tradable_terms(settings.account)
    first = min(result.first_bar for result in results)
    changes, a_year = {"cost_bps": terms.cost_bps, "fill": terms.fill}, market.bars_a_year(first)
    evidence = sharpe_intervals(results, market, settings.evidence.seed)
    as_given, tradable, found, figures, doubts = [], [], {}, {}, []
    for portfolio, result in zip(portfolios, results, strict=True):
        run, again = portfolio.measure(result.first_bar), portfolio
        if not agree(run.equity, result.bars["equity"].to_numpy()):
            doubts.append(unrepeatable_note(portfolio.approach.recipes[-1]))
        if lineup.tradable != lineup.given:
            again = portfolio.approach.on(market, lineup.tradable, lineup.slots)
        as_given.append(_candidate(portfolio, run, first))
        tradable.append(_candidate(again, again.measure(result.first_bar, changes), first))
        found[result.method] = _frictions(portfolio, result.first_bar)
        figures[result.method] = {
            **evidence.figures[result.method],
            **found[result.method].figures,
            "tradable_return": tradable[-1].equity[-1] / given.cash - 1,
            "tradable_sharpe": sharpe(tradable[-1].excess_returns, a_year),
        }
    search = f"{len(results)} methods" if len(results) > 1 else ""
    edge = out_of_sample_edge(
        (tradable, terms), (as_given, given), search, a_year, settings.evidence
    )
    reselected = (
        "On tradable terms some pairs are too narrow for the cost, and the verdict uses those "
        "chosen in their place. The figures for cost or delay alone keep the pairs as run."
    )
    evidence = replace(
        evidence,
        figures=figures,
        by_cost=pd.DataFrame({n: f.by_cost for n, f in found.items()}).rename_axis("cost_bps"),
        by_delay=pd.DataFrame({n: f.by_delay for n, f in found.items()})
        .sort_index()
        .rename_axis("bars_late"),
        notes=(*doubts, *[reselected] * (lineup.tradable != lineup.given)),
    )
    return evidence, replace(edge, obstacle="the engines disagree") if doubts else edge


def portfolio_study(
    approaches: Sequence[Approach],
    lineup: Lineup,
    benchmark: PriceSeries | None,
    settings: Settings,
    progress: Progress,
) -> tuple[Comparison, Edge]:
    market, results = lineup.market, []
    portfolios = [approach.on(market, lineup.given, lineup.slots) for approach in approaches]
    notes = [note for portfolio in portfolios for note in portfolio.require(traded=2)]
    for portfolio in portfolios:
        result = portfolio.result(portfolio.books(progress))
        if result.first_bar >= len(market) - 1:
            raise InputError(" ".join(["No sleeve has two bars to trade on.", *result.notes[:1]]))
        if benchmark is not None:
            figures = _against(result, benchmark, market.bars_a_year(result.first_bar))
            result = replace(result, metrics=result.metrics | figures)
        results.append(result)
    evidence, edge = None, Edge.skipped(settings.account)
    if settings.evidence.evidence != "off":
        evidence, edge = _evidence(portfolios, results, lineup, settings)
    return Comparison.of(market, results, settings.account, evidence, [*notes, *lineup.notes]), edge
