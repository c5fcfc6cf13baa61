"""Trade a scan's shortlist of pairs on the bars after its formation period, and judge them."""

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
from kalmanbt.feeds import Market, PriceSeries, Progress, align, format_moment
from kalmanbt.reports.pages import SpreadWidth, TradedShortlist
from kalmanbt.research.backtests import SleeveBacktest
from kalmanbt.research.verdict import Candidate, OutOfSampleSearch, judge
from kalmanbt.settings import COMPILED, Z_THRESHOLD, AccountSettings, Settings


class _TradedPair(NamedTuple):
    """One pair of a shortlist, run in an account of its own."""

    market: Market
    backtest: SleeveBacktest
    result: Result


def _trade_pairs(
    backtest: SleeveBacktest,
    shortlist: pd.DataFrame,
    legs: Mapping[str, PriceSeries],
    progress: Progress,
) -> tuple[list[_TradedPair], list[str]]:
    """Run the backtest on each pair of the shortlist, trained on that pair's formation bars.

    Return the pairs that could be traded, and a note for each of the others.
    """
    pairs = []
    notes = []
    for done, row in enumerate(shortlist.itertuples(), 1):
        try:
            market = align([legs[row.y], legs[row.x]])
            sleeve = replace(backtest.sleeves[0], first_bar=int(row.bars))
            pair_backtest = replace(backtest, sleeves=(sleeve,))
            pair_backtest.require(market)
            result = pair_backtest.run(market)
            result = replace(result, notes=result.notes + market.notes)
            pairs.append(_TradedPair(market, pair_backtest, result))
        except KalmanbtError as error:
            notes.append(
                f"{row.y}/{row.x} could not be traded, and its share stays in cash: {error}"
            )
        progress("Trading the best pairs", done, len(shortlist))
    return pairs, notes


def _spread_width(pair: _TradedPair) -> SpreadWidth:
    """Measure a pair's spread at entry, in bps from its mean, and if it is too narrow to pay."""
    [sleeve] = pair.backtest.sleeves
    given_threshold = sleeve.rule.settings.threshold if "threshold" in sleeve.options else None
    threshold = pair.result.fitted.get("threshold", given_threshold or Z_THRESHOLD)
    formation_logs = pair.market.log_close[:, : sleeve.first_bar]
    width_bps = spread_width_bps(formation_logs, float(threshold))
    return SpreadWidth(width_bps, is_too_narrow(width_bps, tradable_terms(pair.backtest.account)))


def _candidates(results: Iterable[Result], dates: pd.DatetimeIndex, cash: float) -> list[Candidate]:
    """List the accounts to judge: one for each pair, and then the portfolio of them all.

    The portfolio starts with `cash`. A pair keeps its last value on dates when it has no price, and
    its share of the portfolio is held as cash until it starts.
    """
    pairs = [Candidate.of(result, dates) for result in results]
    return [*pairs, Candidate.portfolio(pairs, cash, len(dates))]


def _selection_bias_tests(
    results: Sequence[Result], pairs: Sequence[Candidate], bars_a_year: float
) -> tuple[float, float]:
    """Return the best pair's deflated Sharpe ratio, and the probability of overfitting.

    Both count only the shortlisted pairs as tries, since no others were seen to trade.
    """
    sharpes = np.array([result.metrics["sharpe"] for result in results])
    if not np.isfinite(sharpes).any():
        return np.nan, np.nan
    best = results[int(np.nanargmax(sharpes))]

    ends = slice_ends(0, len(pairs[0].equity))
    sums = [slice_sums(simple_returns(pair.equity), ends) for pair in pairs]
    slice_lengths = np.diff(ends, prepend=0).astype(float)
    return (
        deflated_sharpe(best.excess_returns, sharpes, bars_a_year),
        overfitting_probability(np.stack(sums, -1), slice_lengths),
    )


def trade_shortlist(
    backtest: SleeveBacktest,
    shortlist: pd.DataFrame,
    legs: Sequence[PriceSeries],
    dates: pd.DatetimeIndex,
    bars_a_year: float,
    settings: Settings,
    progress: Progress,
) -> TradedShortlist:
    """Trade each shortlisted pair with an equal share of the cash, and judge them and their sum.

    `dates` are those of the trading period, which follows the formation period.
    """
    backtest = backtest.with_engine(backtest.engine or COMPILED)
    cash_per_pair = backtest.account.cash / len(shortlist)
    by_symbol = {leg.symbol: leg for leg in legs}
    pairs, failures = _trade_pairs(
        backtest.with_terms(cash=cash_per_pair), shortlist, by_symbol, progress
    )
    results = [pair.result for pair in pairs]
    cash = settings.account.cash
    candidates = _candidates(results, dates, cash)
    pair_candidates = candidates[:-1]

    def rerun(terms: AccountSettings) -> list[Candidate]:
        """Trade the same pairs again, with the commission and the fill of these terms."""
        changes = {"cost_bps": terms.cost_bps, "fill": terms.fill}
        reruns = (pair.backtest.with_terms(**changes).run(pair.market) for pair in pairs)
        return _candidates(reruns, dates, cash)

    search = OutOfSampleSearch(
        description=f"{len(pairs)} pairs and their portfolio" if len(pairs) > 1 else "",
        candidates=candidates,
        terms=settings.account,
        rerun=rerun,
        bars_a_year=bars_a_year,
        markets={pair.market.name: (pair.market, pair.backtest) for pair in pairs},
    )
    obstacle = "" if pairs else "no pair could be traded"
    judgement = judge(search, settings, progress, obstacle)

    ended_early = [
        f"{result.name} has no prices after {format_moment(result.bars.index[-1])}, "
        "and keeps its value "
        "from then."
        for result in results
        if result.bars.index[-1] < dates[-1]
    ]
    widths = {pair.market.name: _spread_width(pair) for pair in pairs}
    deflated, overfitting = _selection_bias_tests(results, pair_candidates, bars_a_year)
    return TradedShortlist(
        results,
        pd.DataFrame({candidate.symbol: candidate.equity for candidate in candidates}, dates),
        sum(candidate.riskless for candidate in pair_candidates) / len(shortlist),
        widths,
        judgement.edge,
        {symbol: figures for (symbol, _), figures in judgement.tradable.items()},
        deflated,
        overfitting,
        [*failures, *ended_early, *judgement.notes],
    )
