"""The judge, which tests whether the best run of a search did better than luck.

A search is all that one command tried. One that can be repeated is run again, whole, on simulated
histories with no edge. One that is too costly to repeat has its out-of-sample returns bootstrapped.
Which command asked plays no part, so one backtest has one verdict.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from kalmanbt.analytics import RESAMPLES, Edge, tradable_terms
from kalmanbt.engines.compiled import max_filters_per_batch
from kalmanbt.feeds import Market, Progress, no_progress
from kalmanbt.research.backtests import Backtest, disagreement_reason, is_compiled
from kalmanbt.research.search import Grid, seconds_per_run, thin_grid
from kalmanbt.research.verdict._bootstrap import OutOfSampleSearch
from kalmanbt.research.verdict._histories import (
    GIVEN,
    TRADABLE,
    SimulatedRuns,
    simulate_grids,
    simulated_edge,
)
from kalmanbt.settings import EvidenceSettings, Scope, Settings, check_options

# The most grid points that are repeated on every history. On two sets of terms and 199 histories,
# the first comes to about 100,000 backtests. The others are for runs that cost more.
_MAX_POINTS_IN_KERNEL = 256
_MAX_POINTS_COMPILED = 64
_MAX_POINTS_IN_PYTHON = 12
# Grids share those points, but each may keep this many.
_MIN_POINTS = 4
# The most combinations of settings that need a batch of their own, such as `train`.
_MAX_BATCHES = 12

# `--evidence auto` re-runs the user's code if that should take no longer than this for a single
# run, or a multiple of it for a grid.
PATIENCE_SECONDS = 10.0
_GRID_PATIENCE_FACTOR = 3

# What the judge is called in notes on options that have no effect.
_SCOPE_NAME = "the verdict"


class MarketSearch(NamedTuple):
    """What a search tried on one market, in a form that can be repeated on simulated histories.

    There is a grid for each method, and a plain backtest is a grid of one point. Returns are
    measured from bar `since`. Re-runs of the `unrepeatable` backtests differed from their results.
    """

    market: Market
    grids: Sequence[Grid]
    since: int
    unrepeatable: Sequence[Backtest] = ()


@dataclass(frozen=True)
class Judgement:
    """The judge's verdict on a search, `edge`, and the figures that it found on the way.

    `tradable` has each plain backtest's return and Sharpe ratio on tradable terms, by (market name,
    method). `luck` has a table for each market, of what each method made on each simulated history.
    `scopes` declare the options that the test ignored, and `notes` name those that the user set.
    """

    edge: Edge
    tradable: dict[tuple[str, str], dict[str, float]] = field(default_factory=dict)
    luck: dict[str, pd.DataFrame] = field(default_factory=dict)
    scopes: Sequence[Scope] = ()
    notes: Sequence[str] = ()


def judge(
    search: Sequence[MarketSearch] | OutOfSampleSearch,
    settings: Settings,
    progress: Progress | None,
    obstacle: str = "",
) -> Judgement:
    """Test whether the best run of a search did better than luck, after costs and delay.

    `obstacle` is any reason, already known, why there can be no verdict. With one, or with
    --evidence off, nothing is run and the verdict is "untested".
    """
    if settings.evidence.evidence == "off":
        obstacle = "--evidence is off"

    if obstacle:
        judgement = Judgement(Edge(tradable_terms(settings.account), untested_reason=obstacle))
    elif isinstance(search, OutOfSampleSearch):
        judgement = _judge_by_bootstrap(search, settings.evidence)
    else:
        judgement = _judge_by_simulation(search, settings, progress or no_progress)

    why_untested = judgement.edge.untested_reason
    ignored = ["simulations", "seed"] if why_untested else []
    scopes = [Scope(_SCOPE_NAME, ignored, reason=why_untested), *judgement.scopes]
    return replace(judgement, notes=check_options(settings.evidence.chosen, scopes))


def tradable_figures(total_return: float, sharpe: float) -> dict[str, float]:
    """Return the two figures as the metrics `tradable_return` and `tradable_sharpe`."""
    return {"tradable_return": float(total_return), "tradable_sharpe": float(sharpe)}


def _judge_by_simulation(
    searches: Sequence[MarketSearch], settings: Settings, progress: Progress
) -> Judgement:
    """Judge a search by repeating it on simulated histories of each of its markets.

    A backtest that is unrepeatable, or too slow, is run on the real history only. The search then
    gets no verdict, but the other methods still get their figures.
    """
    evidence = settings.evidence
    workers = settings.job.workers
    parts: list[SimulatedRuns] = []
    obstacles: list[str] = []
    any_slow = False

    for market, full_grids, since, unrepeatable in searches:
        grids = [_affordable_grid(grid, market, len(full_grids)) for grid in full_grids]
        slow_names = [
            grid.backtest.name for grid in grids if _is_slow(grid, market, evidence.simulations)
        ]
        any_slow |= bool(slow_names)

        why_skipped = {backtest.name: disagreement_reason(backtest) for backtest in unrepeatable}
        if evidence.evidence == "auto":
            for name in slow_names:
                why_skipped.setdefault(name, f"re-running {name} is slow (--evidence full does it)")
        obstacles += why_skipped.values()

        to_simulate = [grid for grid in grids if grid.backtest.name not in why_skipped]
        skipped = [grid for grid in grids if grid.backtest.name in why_skipped]
        if to_simulate:
            parts.append(simulate_grids(market, to_simulate, since, evidence, progress, workers))
        if skipped:
            parts.append(simulate_grids(market, skipped, since, None, progress, workers))

    description = _describe_search(searches, points_kept=sum(map(len, grids)))
    edge = simulated_edge(parts, description, obstacles[0] if obstacles else "")
    tradable, luck = _figures_by_method(parts)
    ignored = [] if any_slow else ["evidence"]
    scope = Scope(_SCOPE_NAME, ignored, reason="no code is slow to re-run")
    return Judgement(edge, tradable, luck, [scope])


def _affordable_grid(grid: Grid, market: Market, grid_count: int) -> Grid:
    """Thin one of `grid_count` grids to a size that can be repeated on every simulated history."""
    backtest = grid.extremes[0]
    if not (backtest.sleeve and is_compiled(backtest)):
        max_points = _MAX_POINTS_IN_PYTHON
    elif max_filters_per_batch(
        backtest.sleeve, market
    ):  # The filter is stepped outside the kernel.
        max_points = _MAX_POINTS_COMPILED
    else:
        max_points = _MAX_POINTS_IN_KERNEL
    return thin_grid(grid, max(max_points // grid_count, _MIN_POINTS), _MAX_BATCHES)


def _is_slow(grid: Grid, market: Market, simulations: int) -> bool:
    """Whether repeating a grid on every history would take too long for `--evidence auto`.

    A `bt.Strategy` always would, and a built-in method never. A user's estimator or rule is timed.
    """
    if not grid.backtest.compiles:
        return True
    if not grid.backtest.user_code:
        return False
    seconds = seconds_per_run(grid, market) * len(grid) * simulations
    return seconds > PATIENCE_SECONDS * (_GRID_PATIENCE_FACTOR if len(grid) > 1 else 1)


def _describe_search(searches: Sequence[MarketSearch], points_kept: int) -> str:
    """Say what was tried, as in "3 methods", for the verdict's sentence. A lone run gives ""."""
    grids = searches[0].grids
    points = sum(map(len, grids))
    if len(searches) > 1:
        return f"{points} methods on {len(searches)} symbols"
    if points_kept < points:
        return f"{points_kept:,} settings spread over the {points:,}"
    noun = "settings" if any(grid.axes for grid in grids) else "methods"
    return f"{points:,} {noun}" if points > 1 else ""


def _figures_by_method(
    parts: Sequence[SimulatedRuns],
) -> tuple[dict[tuple[str, str], dict[str, float]], dict[str, pd.DataFrame]]:
    """Collect the `tradable` figures and `luck` tables of a `Judgement`. A sweep has neither."""
    tradable: dict[tuple[str, str], dict[str, float]] = {}
    luck: dict[str, pd.DataFrame] = {}
    for part in parts:
        if any(grid.axes for grid in part.grids):
            continue
        # Where a market has two parts, the one that was simulated comes first.
        luck.setdefault(part.market.name, _luck_table(part))
        metrics = part.metrics(TRADABLE)
        runs = zip(part.grids, metrics.total_return, metrics.sharpe, strict=True)
        for grid, total_return, sharpe in runs:
            tradable[part.market.name, grid.backtest.name] = tradable_figures(total_return, sharpe)
    return tradable, luck


def _luck_table(part: SimulatedRuns) -> pd.DataFrame:
    """Tabulate what each method made on each simulated history, on the given terms."""
    methods = [grid.backtest.name for grid in part.grids]
    metrics = part.simulated_metrics(GIVEN)
    table = pd.DataFrame(
        {
            "method": methods * len(part.simulated),
            "sharpe": metrics.sharpe.ravel(),
            "total_return": metrics.total_return.ravel(),
            "spread_return": metrics.spread_return.ravel(),
        }
    )
    return table.dropna(subset="total_return").reset_index(drop=True)


def _judge_by_bootstrap(search: OutOfSampleSearch, settings: EvidenceSettings) -> Judgement:
    """Judge a search by a bootstrap of its out-of-sample accounts, as run on tradable terms."""
    terms = tradable_terms(search.terms)
    candidates = search.candidates if terms == search.terms else search.rerun(terms)
    tradable = {
        (candidate.symbol, candidate.method): tradable_figures(*search.return_and_sharpe(candidate))
        for candidate in candidates
    }

    ignored = ["evidence"] if settings.simulations >= RESAMPLES else ["evidence", "simulations"]
    reason = f"it is a bootstrap, of {RESAMPLES - 1:,} samples at the least"
    scope = Scope(_SCOPE_NAME, ignored, reason=reason)
    return Judgement(search.edge(candidates, settings), tradable, scopes=[scope])
