"""Backtests side by side, with the judge's verdict and the evidence behind it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge, cointegration_tests, luck_p_value, tradable_terms
from kalmanbt.engines import Result
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.reports import BUY_AND_HOLD, Comparison, Evidence
from kalmanbt.reports.pages import Sweep
from kalmanbt.research.backtests import (
    ENGINES_DISAGREE,
    UNREPEATABLE,
    Backtest,
    ScriptedBacktest,
    doubt_about,
    repeats_itself,
    speed_notes,
    unrepeatable_note,
)
from kalmanbt.research.search import Grid, Search, Walk, thinned, walk
from kalmanbt.research.verdict._bootstrap import Candidate, OutOfSample
from kalmanbt.research.verdict._frictions import frictions, in_other_units, unit_notes, unit_warning
from kalmanbt.research.verdict._intervals import sharpe_intervals
from kalmanbt.research.verdict._judge import Judgement, Trial, judge, tradable_figures
from kalmanbt.research.verdict._threads import begun, suits_threads
from kalmanbt.settings import (
    COMPILED,
    AccountSettings,
    EvidenceSettings,
    OwnTerms,
    Scope,
    Settings,
    check_options,
)
from kalmanbt.strategies import Script

_MOST_WALKED_AGAIN = 100_000


def _with_baseline(comparison: Comparison, first_bar: int) -> Comparison:
    """A single symbol is set against buying and holding it."""
    market, account = comparison.market, comparison.account
    if len(market.symbols) > 1 or market.label:
        return comparison
    plain = replace(account, own=OwnTerms(), leverage=1.0, vol_target=None)
    invested = (np.arange(len(market)) >= first_bar).astype(float)
    script = Script(invested, np.ones((1, len(market))), first_bar)
    held = ScriptedBacktest(plain, BUY_AND_HOLD, script, engine=comparison.results[0].engine).run(
        market
    )
    notes = check_options(account.chosen, [Scope(BUY_AND_HOLD, ["leverage", "vol_target"])])
    return replace(comparison, results=[*comparison.results, held]).noting(notes)


def _unjudged(market: Market, results: list[Result], account: AccountSettings) -> Comparison:
    return Comparison(market, results, account, Edge(tradable_terms(account)))


def side_by_side(
    market: Market, backtests: Sequence[Backtest], progress: Progress | None
) -> Comparison:
    """Not yet judged."""
    notes = [note for backtest in backtests for note in backtest.require(market)]
    is_long = suits_threads(market, backtests)
    units = begun(partial(in_other_units, [] if market.label else backtests, market), is_long)
    begun(lambda: market.fingerprint, is_long)  # The market keeps it for the report.
    results = [backtest.run(market, progress or quiet) for backtest in backtests]
    notes += unit_warning(backtests) if market.label else unit_notes(results, units(), market)
    account = results[0].account if len(results) == 1 else backtests[0].account
    return _with_baseline(_unjudged(market, results, account).noting(notes), results[0].first_bar)


def _with_verdict(
    comparison: Comparison, rerun: Sequence[Backtest], found: Judgement, settings: EvidenceSettings
) -> Comparison:
    """And the evidence behind it, for which the `rerun` backtests are tried on other terms."""
    market, results = comparison.market, comparison.results
    comparison = replace(comparison, edge=found.edge).noting(found.notes)
    if settings.evidence == "off":
        return comparison
    luck = found.luck.get(market.name, pd.DataFrame(columns=["method", "sharpe"]))
    simulated = {name: own.to_numpy(float) for name, own in luck.groupby("method")["sharpe"]}
    rerun = [each for each in rerun if each.name in simulated or market.name not in found.luck]
    figures, differences = sharpe_intervals(results, market, settings.seed)
    costly, by_cost, by_delay = frictions(rerun, market)
    for result, own in zip(results, figures.values(), strict=True):
        own |= costly.get(result.method, {})
        if result.method in simulated:
            own["luck_p_value"] = luck_p_value(result.metrics["sharpe"], simulated[result.method])
        own |= found.tradable.get((market.name, result.method), {})
    evidence = Evidence(differences, by_cost, by_delay, luck)
    return replace(comparison, evidence=evidence).with_figures(figures)


def _trial(comparison: Comparison, backtests: Sequence[Backtest], checks: bool) -> Trial:
    """A strategy may have set its own terms, and its re-runs start from those."""
    market, runs = comparison.market, list(zip(backtests, comparison.results, strict=False))
    doubted = [b for b, result in runs if checks and not repeats_itself(b, market, result)]
    grids = [Grid(backtest, {}).on(result.account) for backtest, result in runs]
    since, idle = min(result.first_bar for _, result in runs), backtests[0].idle_bars(market)
    return Trial(market.from_bar(idle) if idle else market, grids, since - idle, doubted)


def _selection(
    comparison: Comparison, reselected: Sequence[Backtest], account: AccountSettings
) -> OutOfSample:
    market, results = comparison.market, comparison.results
    first = min(result.first_bar for result in results)

    def again(terms: AccountSettings) -> list[Candidate]:
        each = (replace(b, account=terms, engine=COMPILED).run(market) for b in reselected)
        return [Candidate.of(result, market.index[first:]) for result in each]

    tried = f"{len(results)} methods" if len(results) > 1 else ""
    given = [Candidate.of(result, market.index[first:]) for result in results]
    markets = {market.name: (market, reselected[0])}
    return OutOfSample(tried, given, account, again, market.bars_a_year(first), markets)


def judged(
    comparisons: Sequence[Comparison],
    backtests: Sequence[Backtest],
    settings: Settings,
    progress: Progress | None,
    reselected: Sequence[Backtest] = (),
) -> list[Comparison]:
    """Judge the backtests on all the markets as one search.

    Where a portfolio's pairs were selected, `reselected` holds those chosen on tradable terms.
    """
    trials = [_trial(each, backtests, settings.evidence.evidence != "off") for each in comparisons]
    if reselected:
        search = _selection(comparisons[0], reselected, settings.account)
        found = judge(
            search, settings, progress, max(map(doubt_about, trials[0].doubted), default="")
        )
    else:
        found = judge(trials, settings, progress)
    done = []
    for comparison, (_, grids, _, doubted) in zip(comparisons, trials, strict=True):
        used = [grid.backtest for grid in grids]
        comparison = comparison.noting([*map(unrepeatable_note, doubted), *speed_notes(used)])
        done.append(_with_verdict(comparison, used, found, settings.evidence))
    return done


def _cointegration(market: Market, training_bars: int) -> dict[str, dict[str, float]]:
    periods = {"training": market.log_close[:, :training_bars].copy(), "all": market.log_close}
    return {name: cointegration_tests(bars) for name, bars in periods.items() if bars.size}


def compared(
    market: Market,
    backtests: Sequence[Backtest],
    settings: Settings,
    progress: Progress | None,
    training_bars: int | None = None,
) -> Comparison:
    """Side by side on one market, and judged. With `training_bars`, tested for cointegration."""
    tests: Callable[[], dict[str, dict[str, float]]] = dict
    if training_bars is not None:
        tests = begun(partial(_cointegration, market, training_bars), suits_threads(market, ()))
    [done] = judged([side_by_side(market, backtests, progress)], backtests, settings, progress)
    return replace(done, cointegration=tests())


def judged_sweep(search: Search, swept: Sweep, winner: Backtest) -> Comparison:
    """Of the best run, measured from the bar on which all runs trade."""
    market, since, result = search.market, search.first_common_bar, swept.winner
    tried, obstacle = (
        [Trial(market, search.as_used(), since)],
        "" if swept.agrees else ENGINES_DISAGREE,
    )
    found = judge(tried, search.settings, search.progress, obstacle)
    comparison = Comparison(market, [result], result.account, found.edge).noting(found.notes)
    if found.edge.tradable is not None:
        run = replace(winner, account=tradable_terms(result.account)).measure(market, since=since)
        figures = tradable_figures(run.metrics.total_return[0], run.metrics.sharpe[0])
        comparison = comparison.with_figures({result.method: figures})
    return _with_baseline(comparison, since)


def judged_walk(search: Search, walked: Walk) -> Comparison:
    """On tradable terms the walk is made again, and its choices with it."""
    market, settings, account = search.market, search.settings, walked.accounts[0]

    def candidates(made: Walk) -> list[Candidate]:
        return [Candidate.of(each, each.equity.index) for each in made.accounts]

    def again(terms: AccountSettings) -> list[Candidate]:
        most = _MOST_WALKED_AGAIN // len(search.grids)
        grids = [thinned(grid.on(terms), most, most) for grid in search.grids]
        return candidates(walk(replace(search.afresh(), grids=grids, out=None)))

    a_year = market.bars_a_year(account.first_bar)
    markets = {market.name: (market, search.backtests[0])}
    tried = OutOfSample("2 accounts", candidates(walked), account.account, again, a_year, markets)
    found = judge(tried, settings, search.progress, UNREPEATABLE if walked.notes else "")
    done = _unjudged(market, walked.accounts, account.account).noting(walked.notes)
    return _with_baseline(_with_verdict(done, [], found, settings.evidence), account.first_bar)
