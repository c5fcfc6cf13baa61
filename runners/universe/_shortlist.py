"""Trade a scan's shortlist on the bars after its formation period."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import KalmanbtError
from kalmanbt.analytics import (
    deflated_sharpe,
    is_too_narrow,
    overfitting_probability,
    simple_returns,
    slice_ends,
    slice_sums,
    spread_width_bps,
    tradable_terms,
)
from kalmanbt.engines import Result
from kalmanbt.feeds import Market, PriceSeries, Progress, align, stamp
from kalmanbt.reports import Traded, Width
from kalmanbt.runners.backtests import Backtest, SleeveBacktest
from kalmanbt.runners.evidence import Candidate, OutOfSample, judge
from kalmanbt.settings import AccountSettings, Settings


class _Pair(NamedTuple):
    market: Market
    backtest: SleeveBacktest
    result: Result


def _run(backtest: Backtest, market: Market) -> Result:
    """The user's code goes through Backtrader, since nothing here could check it once compiled."""
    return backtest.run(market, engine="backtrader" if backtest.user_code else "compiled")


def _backtests(
    backtest: SleeveBacktest,
    shortlist: pd.DataFrame,
    legs: Mapping[str, PriceSeries],
    progress: Progress,
) -> tuple[list[_Pair], list[str]]:
    """The pairs that could be traded, and a note for each of the others."""
    pairs, notes = [], []
    for done, pair in enumerate(shortlist.itertuples(), 1):
        try:
            market = align([legs[pair.y], legs[pair.x]])
            own = replace(
                backtest, sleeves=(replace(backtest.sleeves[0], first_bar=int(pair.bars)),)
            )
            own.require(market)
            result = _run(own, market)
            pairs.append(_Pair(market, own, replace(result, notes=result.notes + market.notes)))
        except KalmanbtError as error:
            notes.append(
                f"{pair.y}/{pair.x} could not be traded, and its share stays in cash: {error}"
            )
        progress("Trading the best pairs", done, len(shortlist))
    return pairs, notes


def _width(pair: _Pair) -> Width:
    threshold = pair.result.fitted.get("threshold", pair.backtest.options.get("threshold", 1.0))
    width = spread_width_bps(
        pair.market.log_close[:, : pair.backtest.sleeves[0].first_bar], float(str(threshold))
    )
    return Width(width, is_too_narrow(width, tradable_terms(pair.backtest.account)))


def _search(
    pairs: Sequence[_Pair],
    later: pd.DatetimeIndex,
    idle_cash: float,
    given: AccountSettings,
    a_year: float,
) -> OutOfSample:
    def candidates(results: Iterable[Result]) -> list[Candidate]:
        each = [Candidate.of(result, later) for result in results]
        return [*each, Candidate.portfolio(each, idle_cash)] if each else []

    def again(terms: AccountSettings) -> list[Candidate]:
        changes = {"cost_bps": terms.cost_bps, "fill": terms.fill}
        return candidates(_run(pair.backtest.on(**changes), pair.market) for pair in pairs)

    tried = f"{len(pairs)} pairs and their portfolio" if len(pairs) > 1 else ""
    return OutOfSample(tried, candidates(pair.result for pair in pairs), given, again, a_year)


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
    backtest: SleeveBacktest,
    shortlist: pd.DataFrame,
    legs: Sequence[PriceSeries],
    later: pd.DatetimeIndex,
    bars_a_year: float,
    settings: Settings,
    progress: Progress,
) -> Traded:
    """Each pair gets an equal share of the cash."""
    share, by_name = backtest.account.cash / len(shortlist), {leg.symbol: leg for leg in legs}
    pairs, failures = _backtests(backtest.on(cash=share), shortlist, by_name, progress)
    results, idle_cash = [pair.result for pair in pairs], share * (len(shortlist) - len(pairs))
    # A pair keeps its last value on dates it has no price, and its share is cash until it starts.
    curves = {"/".join(r.symbols): r.equity.reindex(later).ffill().fillna(share) for r in results}
    equity = pd.DataFrame(curves, index=later)
    deflated, overfitting = _selection_tests(results, equity, bars_a_year)
    search = _search(pairs, later, idle_cash, settings.account, bars_a_year)
    found = judge(search, settings, progress, "" if pairs else "no pair could be traded")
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
        edge=found.edge,
        tradable={symbol: figures for (symbol, _), figures in found.tradable.items()},
        deflated_sharpe=deflated,
        overfitting=overfitting,
        notes=[*failures, *ended, *found.notes],
    )
