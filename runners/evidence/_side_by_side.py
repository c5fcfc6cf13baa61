"""Backtests side by side, with the judge's verdict and the evidence behind it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge, cointegration_tests, luck_p_value, tradable_terms
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.reports import BUY_AND_HOLD, Comparison, Evidence, Outcome, Sweep
from kalmanbt.runners.backtests import (
    Backtest,
    ScriptedBacktest,
    doubt_about,
    repeats_itself,
    speed_notes,
    unrepeatable_note,
)
from kalmanbt.runners.evidence._bootstrap import Candidate, OutOfSample
from kalmanbt.runners.evidence._frictions import unit_notes, unit_warning, with_frictions
from kalmanbt.runners.evidence._intervals import sharpe_intervals
from kalmanbt.runners.evidence._judge import Judgement, Trial, judge, tradable_figures
from kalmanbt.runners.search import Grid, Search, Walk, thinned, walk
from kalmanbt.settings import AccountSettings, OwnTerms, Scope, Settings, check_options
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
    held = ScriptedBacktest(plain, BUY_AND_HOLD, script).run(market)
    notes = check_options(account.chosen, [Scope(BUY_AND_HOLD, ["leverage", "vol_target"])])
    return replace(comparison, results=[*comparison.results, held]).noting(notes)


def side_by_side(
    market: Market, backtests: Sequence[Backtest], progress: Progress | None
) -> Comparison:
    """Each through Backtrader, and not yet judged."""
    notes = [note for backtest in backtests for note in backtest.require(market)]
    results = [backtest.run(market, progress or quiet) for backtest in backtests]
    notes += unit_warning(backtests) if market.label else unit_notes(backtests, market)
    account = results[0].account if len(results) == 1 else backtests[0].account
    return _with_baseline(Comparison(market, results, account).noting(notes), results[0].first_bar)


def _with_evidence(
    comparison: Comparison, rerun: Sequence[Backtest], found: Judgement, seed: int
) -> Comparison:
    market, results = comparison.market, comparison.results
    luck = found.luck.get(market.name, pd.DataFrame())
    if market.name in found.luck:
        rerun = [backtest for backtest in rerun if backtest.name in set(luck["method"])]
    evidence = with_frictions(sharpe_intervals(results, market, seed), rerun, market)
    figures = {name: dict(own) for name, own in evidence.figures.items()}
    for result in results:
        own = figures[result.method]
        if not luck.empty and len(sharpes := luck["sharpe"][luck["method"] == result.method]):
            own["luck_p_value"] = luck_p_value(result.metrics["sharpe"], sharpes.to_numpy(float))
        own |= found.tradable.get((market.name, result.method), {})
    return comparison.with_evidence(replace(evidence, figures=figures, luck=luck))


def _trial(comparison: Comparison, backtests: Sequence[Backtest], checks: bool) -> Trial:
    """A strategy may have set its own terms, and its re-runs start from those."""
    market, runs = comparison.market, list(zip(backtests, comparison.tried, strict=True))
    doubts = {
        b.name: doubt_about(b) for b, r in runs if checks and not repeats_itself(b, market, r)
    }
    grids = [Grid(backtest, {}).on(result.account) for backtest, result in runs]
    since, idle = min(result.first_bar for _, result in runs), backtests[0].idle_bars(market)
    return Trial(market.from_bar(idle) if idle else market, grids, since - idle, doubts)


def _selection(
    comparison: Comparison, reselected: Sequence[Backtest], account: AccountSettings
) -> OutOfSample:
    market, results = comparison.market, comparison.results
    first = min(result.first_bar for result in results)

    def again(terms: AccountSettings) -> list[Candidate]:
        each = (replace(b, account=terms).run(market, engine="compiled") for b in reselected)
        return [Candidate.of(result, market.index[first:]) for result in each]

    tried = f"{len(results)} methods" if len(results) > 1 else ""
    given = [Candidate.of(result, market.index[first:]) for result in results]
    return OutOfSample(tried, given, account, again, market.bars_a_year(first))


def judged(
    comparisons: Sequence[Comparison],
    backtests: Sequence[Backtest],
    settings: Settings,
    progress: Progress | None,
    reselected: Sequence[Backtest] = (),
) -> tuple[list[Comparison], Edge]:
    """Judge the backtests on all the markets as one search.

    Where a portfolio's pairs were selected, `reselected` holds those chosen on tradable terms.
    """
    is_on = settings.evidence.evidence != "off"
    trials = [_trial(comparison, backtests, is_on) for comparison in comparisons]
    if reselected:
        search = _selection(comparisons[0], reselected, settings.account)
        found = judge(search, settings, progress, max(trials[0].doubts.values(), default=""))
    else:
        found = judge(trials, settings, progress)
    done = []
    for comparison, trial in zip(comparisons, trials, strict=True):
        used = [grid.backtest for grid in trial.grids]
        if is_on:
            comparison = _with_evidence(comparison, used, found, settings.evidence.seed)
        doubts = [unrepeatable_note(backtest) for backtest in used if backtest.name in trial.doubts]
        done.append(comparison.noting([*doubts, *speed_notes(used), *found.notes]))
    return done, found.edge


def judged_alone(
    market: Market, backtests: Sequence[Backtest], settings: Settings, progress: Progress | None
) -> Outcome:
    """On one market."""
    [done], edge = judged(
        [side_by_side(market, backtests, progress)], backtests, settings, progress
    )
    return Outcome(done, edge)


def with_cointegration(outcome: Outcome, training_bars: int) -> Outcome:
    logs = outcome.comparison.market.log_close
    periods = {"training": logs[:, :training_bars].copy(), "all": logs}
    tests = {name: cointegration_tests(bars) for name, bars in periods.items() if bars.size}
    return Outcome(replace(outcome.comparison, cointegration=tests), outcome.edge)


def judged_sweep(search: Search, swept: Sweep, winner: Backtest, settings: Settings) -> Outcome:
    """Its comparison is of the best run, measured from the bar on which all runs trade."""
    market, since, result = search.market, search.first_common_bar, swept.winner
    obstacle = "" if swept.agrees else "the engines disagree"
    found = judge([Trial(market, search.as_used(), since)], settings, search.progress, obstacle)
    comparison = Comparison(market, [result], result.account).noting(found.notes)
    if found.edge.tradable is not None:
        run = replace(winner, account=tradable_terms(result.account)).measure(market, since=since)
        figures = tradable_figures(run.metrics.total_return[0], run.metrics.sharpe[0])
        comparison = comparison.with_evidence(Evidence({result.method: figures}))
    return Outcome(_with_baseline(comparison, since), found.edge)


def judged_walk(search: Search, walked: Walk, settings: Settings) -> Outcome:
    """On tradable terms the walk is made again, and its choices with it."""
    market, [account, _] = search.market, walked.accounts

    def candidates(made: Walk) -> list[Candidate]:
        return [Candidate.of(each, each.equity.index) for each in made.accounts]

    def again(terms: AccountSettings) -> list[Candidate]:
        most, job = _MOST_WALKED_AGAIN // len(search.grids), replace(search.settings, resume=False)
        grids = [thinned(grid.on(terms), most, most) for grid in search.grids]
        return candidates(
            walk(replace(search, grids=grids, settings=job, out=None), settings.search)
        )

    a_year = market.bars_a_year(account.first_bar)
    tried = OutOfSample("2 accounts", candidates(walked), account.account, again, a_year)
    obstacle = "your code does not repeat itself" if walked.notes else ""
    found = judge(tried, settings, search.progress, obstacle)
    done = Comparison(market, walked.accounts, account.account).noting(
        [*walked.notes, *found.notes]
    )
    if settings.evidence.evidence != "off":
        done = _with_evidence(done, [], found, settings.evidence.seed)
    return Outcome(_with_baseline(done, account.first_bar), found.edge)
