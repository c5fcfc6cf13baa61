"""Run several methods on one market, and judge them: the work of `compare`, `trend` and `run`.

The functions are in the order of the steps:

1. Run each backtest once, on the user's terms. These are the results that the report shows.
2. Check that re-runs give the same numbers, since the verdict rests on re-runs.
3. Hand all the backtests to `judge` as one search. The best of several tries looks good even when
   none has an edge, so there is one verdict, on the best, and it allows for how many were tried.
4. Add the evidence on each method: an interval for its Sharpe ratio, how often luck matches it, and
   what it earns at other costs and delays.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge, cointegration_tests, luck_p_value, tradable_terms
from kalmanbt.engines import Result
from kalmanbt.feeds import Market, Progress, no_progress
from kalmanbt.reports import BUY_AND_HOLD, Comparison, Evidence
from kalmanbt.research.backtests import (
    Backtest,
    ScriptedBacktest,
    disagreement_reason,
    repeats_itself,
    speed_notes,
    unrepeatable_note,
)
from kalmanbt.research.search import Grid
from kalmanbt.research.verdict._bootstrap import Candidate, OutOfSampleSearch
from kalmanbt.research.verdict._frictions import measure_frictions
from kalmanbt.research.verdict._intervals import sharpe_intervals
from kalmanbt.research.verdict._judge import Judgement, MarketSearch, judge
from kalmanbt.research.verdict._threads import start_work, suits_threads
from kalmanbt.research.verdict._units import returns_in_other_units, unit_notes, unit_warning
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


def compare_and_judge(
    market: Market,
    backtests: Sequence[Backtest],
    settings: Settings,
    progress: Progress | None,
    training_bars: int | None = None,
) -> Comparison:
    """Run the backtests side by side on one market, and judge them as one search.

    With `training_bars`, also test the legs for cointegration, on that many bars and on all.
    """
    cointegration: Callable[[], dict[str, dict[str, float]]] = dict  # By default, no tests.
    if training_bars is not None:
        run_tests = partial(_test_cointegration, market, training_bars)
        cointegration = start_work(run_tests, suits_threads(market, ()))

    comparison = run_side_by_side(market, backtests, progress)
    [comparison] = judge_comparisons([comparison], backtests, settings, progress)
    return replace(comparison, cointegration=cointegration())


def _test_cointegration(market: Market, training_bars: int) -> dict[str, dict[str, float]]:
    """Test the log closes for cointegration, on any "training" bars and on "all" the bars."""
    periods = {"training": market.log_close[:, :training_bars].copy(), "all": market.log_close}
    return {name: cointegration_tests(logs) for name, logs in periods.items() if logs.size}


def run_side_by_side(
    market: Market, backtests: Sequence[Backtest], progress: Progress | None
) -> Comparison:
    """Run each backtest once on the market, and return the results together, with no verdict yet.

    A single symbol also gets the result of buying and holding it.
    """
    notes = [note for backtest in backtests for note in backtest.require(market)]
    is_portfolio = bool(market.label)

    # On a long history, these two go on beside the backtests.
    use_threads = suits_threads(market, backtests)
    to_rescale = [] if is_portfolio else backtests
    rescaled_returns = start_work(partial(returns_in_other_units, to_rescale, market), use_threads)
    start_work(lambda: market.fingerprint, use_threads)  # The market keeps it for the report.

    results = [backtest.run(market, progress or no_progress) for backtest in backtests]
    if is_portfolio:
        notes += unit_warning(backtests)
    else:
        notes += unit_notes(results, rescaled_returns(), market)

    # A bt.Strategy may set its own terms. If it runs alone, they are the comparison's too.
    account = results[0].account if len(results) == 1 else backtests[0].account
    comparison = untested_comparison(market, results, account).with_notes(notes)
    return add_buy_and_hold(comparison, results[0].first_bar)


def untested_comparison(
    market: Market, results: list[Result], account: AccountSettings
) -> Comparison:
    """Put results together in a comparison whose verdict is "untested"."""
    return Comparison(market, results, account, Edge(tradable_terms(account)))


def add_buy_and_hold(comparison: Comparison, first_bar: int) -> Comparison:
    """Add the result of holding a single symbol from `first_bar` on, without leverage.

    The comparison of a pair, a basket or a portfolio is returned as it is.
    """
    market = comparison.market
    if len(market.symbols) > 1 or market.label:
        return comparison

    account = comparison.account
    plain_account = replace(account, own=OwnTerms(), leverage=1.0, vol_target=None)
    invested = (np.arange(len(market)) >= first_bar).astype(float)
    script = Script(invested, np.ones((1, len(market))), first_bar)
    engine = comparison.results[0].engine
    result = ScriptedBacktest(plain_account, BUY_AND_HOLD, script, engine=engine).run(market)

    notes = check_options(account.chosen, [Scope(BUY_AND_HOLD, ["leverage", "vol_target"])])
    return replace(comparison, results=[*comparison.results, result]).with_notes(notes)


def judge_comparisons(
    comparisons: Sequence[Comparison],
    backtests: Sequence[Backtest],
    settings: Settings,
    progress: Progress | None,
    reselected: Sequence[Backtest] = (),
) -> list[Comparison]:
    """Judge the backtests on all the comparisons' markets as one search, and add the evidence.

    Every comparison gets the same verdict. Where a portfolio's pairs were selected, `reselected`
    holds the same backtests with the pairs that are chosen on tradable terms.
    """
    check_reruns = settings.evidence.evidence != "off"
    searches = [_market_search(comparison, backtests, check_reruns) for comparison in comparisons]

    if reselected:  # Selecting pairs on every simulated history would take too long.
        out_of_sample = _selected_pairs_search(comparisons[0], reselected, settings.account)
        obstacle = max(map(disagreement_reason, searches[0].unrepeatable), default="")
        judgement = judge(out_of_sample, settings, progress, obstacle)
    else:
        judgement = judge(searches, settings, progress)

    with_verdicts = []
    for comparison, search in zip(comparisons, searches, strict=True):
        as_run = [grid.backtest for grid in search.grids]
        notes = [*map(unrepeatable_note, search.unrepeatable), *speed_notes(as_run)]
        comparison = comparison.with_notes(notes)
        with_verdicts.append(add_verdict(comparison, as_run, judgement, settings.evidence))
    return with_verdicts


def _market_search(
    comparison: Comparison, backtests: Sequence[Backtest], check_reruns: bool
) -> MarketSearch:
    """Describe one market's backtests to the judge, each as a grid of one point.

    With `check_reruns`, also find those whose re-runs differ from their result.
    """
    market = comparison.market
    runs = list(zip(backtests, comparison.results, strict=False))  # Leaves out buy and hold.

    unrepeatable = []
    if check_reruns:
        unrepeatable = [
            backtest for backtest, result in runs if not repeats_itself(backtest, market, result)
        ]

    # A bt.Strategy may have set its own terms, and its re-runs start from those.
    grids = [Grid(backtest, {}).with_account(result.account) for backtest, result in runs]

    first_bar = min(result.first_bar for _, result in runs)
    idle_bars = backtests[0].idle_bars(market)
    if idle_bars:
        market = market.from_bar(idle_bars)
    return MarketSearch(market, grids, first_bar - idle_bars, unrepeatable)


def _selected_pairs_search(
    comparison: Comparison, reselected: Sequence[Backtest], account: AccountSettings
) -> OutOfSampleSearch:
    """Describe a portfolio of selected pairs to the judge, as out-of-sample accounts."""
    market = comparison.market
    results = comparison.results
    first_bar = min(result.first_bar for result in results)
    dates = market.index[first_bar:]

    def rerun(terms: AccountSettings) -> list[Candidate]:
        backtests = (replace(backtest, account=terms, engine=COMPILED) for backtest in reselected)
        return [Candidate.of(backtest.run(market), dates) for backtest in backtests]

    return OutOfSampleSearch(
        description=f"{len(results)} methods" if len(results) > 1 else "",
        candidates=[Candidate.of(result, dates) for result in results],
        terms=account,
        rerun=rerun,
        bars_a_year=market.bars_a_year(first_bar),
        markets={market.name: (market, reselected[0])},
    )


def add_verdict(
    comparison: Comparison,
    backtests: Sequence[Backtest],
    judgement: Judgement,
    settings: EvidenceSettings,
) -> Comparison:
    """Add the judge's verdict to a comparison, and unless --evidence is off, the evidence for it.

    Each result gains an interval for its Sharpe ratio, and any figures that the judge has on it.
    The `backtests` are also re-run at other costs and delays.
    """
    market = comparison.market
    results = comparison.results
    comparison = replace(comparison, edge=judgement.edge).with_notes(judgement.notes)
    if settings.evidence == "off":
        return comparison

    luck = judgement.luck.get(market.name, pd.DataFrame(columns=["method", "sharpe"]))
    simulated_sharpes = {
        method: sharpes.to_numpy(float) for method, sharpes in luck.groupby("method")["sharpe"]
    }
    if market.name in judgement.luck:
        # A backtest that was too slow or unrepeatable to simulate is not re-run here either.
        backtests = [backtest for backtest in backtests if backtest.name in simulated_sharpes]

    figures_by_method, differences = sharpe_intervals(results, market, settings.seed)
    friction_figures, by_cost, by_delay = measure_frictions(backtests, market)
    for result, figures in zip(results, figures_by_method.values(), strict=True):
        method = result.method
        figures.update(friction_figures.get(method, {}))
        if method in simulated_sharpes:
            sharpe = result.metrics["sharpe"]
            figures["luck_p_value"] = luck_p_value(sharpe, simulated_sharpes[method])
        figures.update(judgement.tradable.get((market.name, method), {}))

    evidence = Evidence(differences, by_cost, by_delay, luck)
    return replace(comparison, evidence=evidence).with_metrics(figures_by_method)
