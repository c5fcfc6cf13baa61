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
from kalmanbt.reports.pages import Traded, Width
from kalmanbt.research.backtests import SleeveBacktest
from kalmanbt.research.verdict import Candidate, OutOfSample, judge
from kalmanbt.settings import COMPILED, Z_THRESHOLD, AccountSettings, Settings


class _Pair(NamedTuple):
    market: Market
    backtest: SleeveBacktest
    result: Result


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
            result = own.run(market)
            pairs.append(_Pair(market, own, replace(result, notes=result.notes + market.notes)))
        except KalmanbtError as error:
            notes.append(
                f"{pair.y}/{pair.x} could not be traded, and its share stays in cash: {error}"
            )
        progress("Trading the best pairs", done, len(shortlist))
    return pairs, notes


def _width(pair: _Pair) -> Width:
    [sleeve] = pair.backtest.sleeves
    chosen = "threshold" in sleeve.options and sleeve.rule.settings.threshold
    threshold = pair.result.fitted.get("threshold", chosen or Z_THRESHOLD)
    width = spread_width_bps(pair.market.log_close[:, : sleeve.first_bar], float(threshold))
    return Width(width, is_too_narrow(width, tradable_terms(pair.backtest.account)))


def _candidates(results: Iterable[Result], later: pd.DatetimeIndex, cash: float) -> list[Candidate]:
    """Each pair, then the portfolio of them all, which starts with this much `cash`.

    A pair keeps its last value on dates it has no price, and its share is cash until it starts.
    """
    each = [Candidate.of(result, later) for result in results]
    return [*each, Candidate.portfolio(each, cash, len(later))]


def _selection_tests(
    results: Sequence[Result], pairs: Sequence[Candidate], a_year: float
) -> tuple[float, float]:
    """Deflated Sharpe and overfitting among the traded pairs: only they were seen to trade."""
    sharpes = np.array([result.metrics["sharpe"] for result in results])
    if not np.isfinite(sharpes).any():
        return np.nan, np.nan
    ends = slice_ends(0, len(pairs[0].equity))
    sums = [slice_sums(simple_returns(pair.equity), ends) for pair in pairs]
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
    backtest = backtest.by(backtest.engine or COMPILED)
    share, by_name = backtest.account.cash / len(shortlist), {leg.symbol: leg for leg in legs}
    pairs, failures = _backtests(backtest.on(cash=share), shortlist, by_name, progress)
    results, given = [pair.result for pair in pairs], settings.account
    accounts = _candidates(results, later, given.cash)

    def again(terms: AccountSettings) -> list[Candidate]:
        changes = {"cost_bps": terms.cost_bps, "fill": terms.fill}
        return _candidates(
            (p.backtest.on(**changes).run(p.market) for p in pairs), later, given.cash
        )

    tried = f"{len(pairs)} pairs and their portfolio" if len(pairs) > 1 else ""
    markets = {pair.market.name: (pair.market, pair.backtest) for pair in pairs}
    search = OutOfSample(tried, accounts, given, again, bars_a_year, markets)
    found = judge(search, settings, progress, "" if pairs else "no pair could be traded")
    ended = [
        f"{r.name} has no prices after {stamp(r.bars.index[-1])}, and keeps its value from then."
        for r in results
        if r.bars.index[-1] < later[-1]
    ]
    return Traded(
        results,
        pd.DataFrame({each.symbol: each.equity for each in accounts}, later),
        sum(each.riskless for each in accounts[:-1]) / len(shortlist),
        {pair.market.name: _width(pair) for pair in pairs},
        found.edge,
        {symbol: figures for (symbol, _), figures in found.tradable.items()},
        *_selection_tests(results, accounts[:-1], bars_a_year),
        [*failures, *ended, *found.notes],
    )
