"""The verdict on a sweep, and on a walk-forward."""

from dataclasses import replace

import loky

from kalmanbt.analytics import Edge, tradable_terms
from kalmanbt.engines import most_filters
from kalmanbt.feeds import Market, quiet
from kalmanbt.runners.backtests import SleeveRecipe, is_compiled
from kalmanbt.runners.evidence import _reruns
from kalmanbt.runners.evidence._histories import edge_of, repeat
from kalmanbt.runners.evidence._out_of_sample import Candidate, out_of_sample_edge
from kalmanbt.runners.search import Grid, Search, Walk, seconds_a_run, thinned, walk
from kalmanbt.settings import Settings

# Points that are repeated on every history. On two sets of terms and 199 histories, the first
# comes to about 100,000 backtests. The others are for runs that cost more.
_IN_KERNEL, _COMPILED, _IN_PYTHON = 256, 64, 12
_MOST_BATCHES = 12
_MOST_WALKED_AGAIN = 100_000
# A sweep is a longer job than a single backtest, so its evidence may take longer.
_MORE_PATIENT = 3


def _most_points(grid: Grid, market: Market) -> int:
    recipe = grid.extremes[0]
    if not (isinstance(recipe, SleeveRecipe) and is_compiled(recipe)):
        return _IN_PYTHON
    return _COMPILED if most_filters(recipe.sleeve, market) else _IN_KERNEL


def _described(search: Search, grids: list[Grid], what: str) -> str:
    count, kept = sum(search.sizes), sum(map(len, grids))
    if count == 1:
        return ""
    return f"{count:,} {what}" if kept == count else f"{kept:,} {what} spread over the {count:,}"


def sweep_edge(search: Search, settings: Settings, agrees: bool) -> Edge:
    """`agrees` is whether Backtrader confirmed the sweep's winner."""
    evidence, market = settings.evidence, search.market
    if evidence.evidence == "off":
        return Edge.skipped(settings.account)
    if not agrees:
        return Edge(tradable_terms(settings.account), obstacle="the engines disagree")
    share = len(search.grids)
    grids = [
        thinned(g, max(_most_points(g, market) // share, 4), _MOST_BATCHES)
        for g in search.as_used()
    ]
    patience, obstacle = _MORE_PATIENT * _reruns.PATIENCE_SECONDS, ""
    for grid in grids if evidence.evidence == "auto" else ():
        slow = not isinstance(grid.recipe, SleeveRecipe) or (
            grid.recipe.user_code
            and seconds_a_run(grid, market) * len(grid) * evidence.simulations > patience
        )
        obstacle = _reruns.too_slow(grid.recipe.name) if slow else obstacle
    workers = settings.job.workers or loky.cpu_count()
    simulate, progress = None if obstacle else evidence, search.progress or quiet
    part = repeat(market, grids, search.first_common_bar, simulate, progress, workers)
    return edge_of([part], _described(search, grids, "settings"), obstacle)


def walk_edge(search: Search, walked: Walk, settings: Settings) -> tuple[Edge, Walk | None]:
    """Also the same walk on tradable terms, on which its choices are then made too."""
    if settings.evidence.evidence == "off":
        return Edge.skipped(settings.account), None
    given, market = walked.accounts[0].account, search.market
    terms = tradable_terms(given)
    if walked.notes:
        return Edge(terms, obstacle="your code does not repeat itself"), None
    again, described = walked, "2 accounts"
    if terms != given:
        most = _MOST_WALKED_AGAIN // len(search.grids)
        grids = [
            thinned(replace(g, recipe=replace(g.recipe, account=terms)), most, most)
            for g in search.grids
        ]
        job = replace(search.settings, resume=False)
        again = walk(replace(search, grids=grids, settings=job, out=None), settings.search)
    tradable, as_given = (
        [Candidate.of(account, market.close, account.equity.index) for account in each.accounts]
        for each in (again, walked)
    )
    a_year = market.bars_a_year(walked.accounts[0].first_bar)
    edge = out_of_sample_edge(
        (tradable, terms), (as_given, given), described, a_year, settings.evidence
    )
    return edge, again
