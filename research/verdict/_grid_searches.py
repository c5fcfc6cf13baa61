"""Hand a sweep or a walk-forward to the judge, and return its results with their verdict."""

from dataclasses import replace

from kalmanbt.analytics import tradable_terms
from kalmanbt.reports import Comparison
from kalmanbt.reports.pages import Sweep
from kalmanbt.research.backtests import (
    ENGINES_DISAGREE,
    UNREPEATABLE,
    Backtest,
)
from kalmanbt.research.search import Search, WalkForward, run_walk_forward, thin_grid
from kalmanbt.research.verdict._bootstrap import Candidate, OutOfSampleSearch
from kalmanbt.research.verdict._judge import MarketSearch, judge, tradable_figures
from kalmanbt.research.verdict._side_by_side import (
    add_buy_and_hold,
    add_verdict,
    untested_comparison,
)
from kalmanbt.settings import (
    AccountSettings,
)

# A walk-forward's grids are thinned to this many points in all, to be run again on tradable terms.
_MAX_RERUN_POINTS = 100_000


def judge_sweep(search: Search, sweep: Sweep, winner: Backtest) -> Comparison:
    """Judge a sweep as a whole, and return its best run with the verdict.

    `winner` is that run's backtest. Runs are measured from the first bar on which all can trade.
    """
    market = search.market
    since = search.first_common_bar
    result = sweep.winner

    market_search = MarketSearch(market, search.grids_with_actual_terms(), since)
    obstacle = "" if sweep.agrees else ENGINES_DISAGREE
    judgement = judge([market_search], search.settings, search.progress, obstacle)
    comparison = Comparison(market, [result], result.account, judgement.edge)
    comparison = comparison.with_notes(judgement.notes)

    if judgement.edge.tradable is not None:
        on_tradable_terms = replace(winner, account=tradable_terms(result.account))
        metrics = on_tradable_terms.measure(market, since=since).metrics
        figures = tradable_figures(metrics.total_return[0], metrics.sharpe[0])
        comparison = comparison.with_metrics({result.method: figures})
    return add_buy_and_hold(comparison, since)


def _candidates(walk_forward: WalkForward) -> list[Candidate]:
    return [Candidate.of(result, result.equity.index) for result in walk_forward.accounts]


def judge_walk_forward(search: Search, walk_forward: WalkForward) -> Comparison:
    """Judge a walk-forward by a bootstrap, and return its results with the verdict.

    Two accounts are judged: the one that re-chooses its settings, and the one that keeps them.
    On tradable terms the whole walk-forward is run again, so it may choose other settings.
    """
    market = search.market
    settings = search.settings
    result = walk_forward.accounts[0]

    def rerun(terms: AccountSettings) -> list[Candidate]:
        """Run the walk-forward again on these terms, with its grids thinned if need be."""
        max_points = _MAX_RERUN_POINTS // len(search.grids)
        grids = [
            thin_grid(grid.with_account(terms), max_points, max_points) for grid in search.grids
        ]
        return _candidates(
            run_walk_forward(replace(search.without_resume(), grids=grids, out=None))
        )

    out_of_sample = OutOfSampleSearch(
        description="2 accounts",
        candidates=_candidates(walk_forward),
        terms=result.account,
        rerun=rerun,
        bars_a_year=market.bars_a_year(result.first_bar),
        markets={market.name: (market, search.backtests[0])},
    )
    obstacle = UNREPEATABLE if walk_forward.notes else ""
    judgement = judge(out_of_sample, settings, search.progress, obstacle)

    comparison = untested_comparison(market, walk_forward.accounts, result.account)
    comparison = comparison.with_notes(walk_forward.notes)
    comparison = add_verdict(comparison, [], judgement, settings.evidence)
    return add_buy_and_hold(comparison, result.first_bar)
