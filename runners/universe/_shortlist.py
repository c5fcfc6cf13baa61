"""Trade a scan's shortlist on the bars after its formation period."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import KalmanbtError
from kalmanbt.analytics import (
    Edge,
    deflated_sharpe,
    is_too_narrow,
    overfitting_probability,
    sharpe,
    simple_returns,
    slice_ends,
    slice_sums,
    spread_width_bps,
    tradable_terms,
)
from kalmanbt.engines import Result
from kalmanbt.feeds import Market, PriceSeries, Progress, align, stamp
from kalmanbt.reports import Traded, Width
from kalmanbt.runners.backtests import SleeveRecipe
from kalmanbt.runners.evidence import Candidate, out_of_sample_edge
from kalmanbt.runners.universe._compiled import quick_backtest
from kalmanbt.settings import Settings


class _Pair(NamedTuple):
    market: Market
    recipe: SleeveRecipe
    result: Result


def _backtests(
    recipe: SleeveRecipe,
    shortlist: pd.DataFrame,
    legs: Mapping[str, PriceSeries],
    progress: Progress,
) -> tuple[list[_Pair], list[str]]:
    """The pairs that could be traded, and a note for each of the others."""
    pairs, notes = [], []
    for done, pair in enumerate(shortlist.itertuples(), 1):
        try:
            market = align([legs[pair.y], legs[pair.x]])
            own = replace(recipe, sleeve=replace(recipe.sleeve, first_bar=int(pair.bars)))
            own.require_single(market)
            result = quick_backtest(own, market)
            pairs.append(_Pair(market, own, replace(result, notes=result.notes + market.notes)))
        except KalmanbtError as error:
            notes.append(
                f"{pair.y}/{pair.x} could not be traded, and its share stays in cash: {error}"
            )
        progress("Trading the best pairs", done, len(shortlist))
    return pairs, notes


def _width(pair: _Pair) -> Width:
    threshold = pair.result.fitted.get("threshold", pair.recipe.options.get("threshold", 1.0))
    width = spread_width_bps(
        pair.market.log_close[:, : pair.recipe.first_bar], float(str(threshold))
    )
    return Width(width, is_too_narrow(width, tradable_terms(pair.recipe.account)))


def _edge(
    pairs: Sequence[_Pair],
    later: pd.DatetimeIndex,
    idle_cash: float,
    bars_a_year: float,
    settings: Settings,
) -> tuple[Edge, dict[str, dict[str, float]]]:
    """Also the figures of each pair and of the portfolio on tradable terms."""
    given, terms = settings.account, tradable_terms(settings.account)
    if settings.evidence.evidence == "off":
        return Edge.skipped(given), {}
    if not pairs:
        return Edge(terms, obstacle="no pair could be traded"), {}

    def candidates(results: Iterable[Result]) -> list[Candidate]:
        each = [Candidate.of(r, p.market.close, later) for r, p in zip(results, pairs, strict=True)]
        return [*each, Candidate.portfolio(each, idle_cash)]

    tradable = as_given = candidates(pair.result for pair in pairs)
    if terms != given:
        changes = {"cost_bps": terms.cost_bps, "fill": terms.fill}
        tradable = candidates(quick_backtest(p.recipe.on(**changes), p.market) for p in pairs)
    search = f"{len(pairs)} pairs and their portfolio" if len(pairs) > 1 else ""
    edge = out_of_sample_edge(
        (tradable, terms), (as_given, given), search, bars_a_year, settings.evidence
    )
    figures = {
        each.symbol: {
            "tradable_return": each.equity[-1] / each.equity[0] - 1,
            "tradable_sharpe": sharpe(each.excess_returns, bars_a_year),
        }
        for each in tradable
    }
    return edge, figures


def _selection_tests(
    results: Sequence[Result], equity: pd.DataFrame, a_year: float
) -> tuple[float, float]:
    """Deflated Sharpe and overfitting among the traded pairs: only they were seen to trade."""
    sharpes = np.array([result.metrics["sharpe"] for result in results])
    if not np.isfinite(sharpes).any():
        return np.nan, np.nan
    ends = slice_ends(0, len(equity))
    sums = [slice_sums(simple_returns(curve), ends) for curve in equity.to_numpy().T]
    return (
        deflated_sharpe(results[int(np.nanargmax(sharpes))].excess_returns, sharpes, a_year),
        overfitting_probability(np.stack(sums, -1), np.diff(ends, prepend=0).astype(float)),
    )


def trade_shortlist(
    recipe: SleeveRecipe,
    shortlist: pd.DataFrame,
    legs: Sequence[PriceSeries],
    later: pd.DatetimeIndex,
    bars_a_year: float,
    settings: Settings,
    progress: Progress,
) -> Traded:
    """Each pair gets an equal share of the cash."""
    share, by_name = recipe.account.cash / len(shortlist), {leg.symbol: leg for leg in legs}
    pairs, failures = _backtests(recipe.on(cash=share), shortlist, by_name, progress)
    results, idle_cash = [pair.result for pair in pairs], share * (len(shortlist) - len(pairs))
    # A pair keeps its last value on dates it has no price, and its share is cash until it starts.
    curves = {"/".join(r.symbols): r.equity.reindex(later).ffill().fillna(share) for r in results}
    equity = pd.DataFrame(curves, index=later)
    deflated, overfitting = _selection_tests(results, equity, bars_a_year)
    edge, tradable = _edge(pairs, later, idle_cash, bars_a_year, settings)
    earned = [
        pd.Series(r.riskless, r.bars.index).reindex(later[1:], fill_value=0.0) for r in results
    ]
    riskless = np.mean(earned, axis=0) * len(pairs) / len(shortlist) if pairs else 0.0
    ended = [
        f"{name} has no prices after {stamp(r.bars.index[-1])}, and keeps its value from then."
        for name, r in zip(curves, results, strict=True)
        if r.bars.index[-1] < later[-1]
    ]
    return Traded(
        results=results,
        equity=equity.assign(portfolio=equity.sum(axis=1) + idle_cash),
        riskless=riskless,
        widths={pair.market.name: _width(pair) for pair in pairs},
        edge=edge,
        tradable=tradable,
        deflated_sharpe=deflated,
        overfitting=overfitting,
        notes=failures + ended,
    )
