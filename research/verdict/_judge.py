"""The one judge: give it a search, and get a verdict.

A search that can be repeated is run again, whole, on histories with no edge. One that cannot is
bootstrapped. Which command asked plays no part, so one backtest has one verdict.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from kalmanbt.analytics import RESAMPLES, Edge, tradable_terms
from kalmanbt.engines.compiled import most_filters
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.research.backtests import Backtest, doubt_about, is_compiled
from kalmanbt.research.search import Grid, seconds_a_run, thinned
from kalmanbt.research.verdict._bootstrap import OutOfSample
from kalmanbt.research.verdict._histories import GIVEN, TRADABLE, Repeated, edge_of, repeat
from kalmanbt.settings import EvidenceSettings, Scope, Settings, check_options

# Points that are repeated on every history. On two sets of terms and 199 histories, the first
# comes to about 100,000 backtests. The others are for runs that cost more.
_IN_KERNEL, _COMPILED, _IN_PYTHON = 256, 64, 12
_MOST_BATCHES = 12
# `--evidence auto` re-runs the user's code if that should take no longer than this for a single
# run, or three times as long for a grid.
PATIENCE_SECONDS = 10.0
_VERDICT = "the verdict"


class Trial(NamedTuple):
    """The grids that were tried on one market, measured from bar `since`. Most hold one run.

    Re-runs of the `doubted` backtests gave other numbers than Backtrader did.
    """

    market: Market
    grids: Sequence[Grid]
    since: int
    doubted: Sequence[Backtest] = ()


@dataclass(frozen=True)
class Judgement:
    """`tradable` has each single run's figures on tradable terms, by its symbols and method.

    `luck` has, for each market, what the methods that were re-run made of each history.
    """

    edge: Edge
    tradable: dict[tuple[str, str], dict[str, float]] = field(default_factory=dict)
    luck: dict[str, pd.DataFrame] = field(default_factory=dict)
    scopes: Sequence[Scope] = ()
    notes: Sequence[str] = ()


def tradable_figures(total_return: float, sharpe: float) -> dict[str, float]:
    return {"tradable_return": float(total_return), "tradable_sharpe": float(sharpe)}


def _affordable(grid: Grid, market: Market, among: int) -> Grid:
    backtest, most = grid.extremes[0], _IN_PYTHON
    if backtest.sleeve and is_compiled(backtest):
        most = _COMPILED if most_filters(backtest.sleeve, market) else _IN_KERNEL
    return thinned(grid, max(most // among, 4), _MOST_BATCHES)


def _is_slow(grid: Grid, market: Market, simulations: int) -> bool:
    if not (grid.backtest.compiles and grid.backtest.user_code):
        return not grid.backtest.compiles
    seconds = seconds_a_run(grid, market) * len(grid) * simulations
    return seconds > PATIENCE_SECONDS * (3 if len(grid) > 1 else 1)


def _tried(trials: Sequence[Trial], kept: int) -> str:
    grids, count = trials[0].grids, sum(map(len, trials[0].grids))
    if len(trials) > 1:
        return f"{count} methods on {len(trials)} symbols"
    if kept < count:
        return f"{kept:,} settings spread over the {count:,}"
    what = "settings" if any(grid.axes for grid in grids) else "methods"
    return f"{count:,} {what}" if count > 1 else ""


def _luck_table(part: Repeated) -> pd.DataFrame:
    """Each method on each history, on the given terms."""
    names, runs = [grid.backtest.name for grid in part.grids], part.simulated_metrics(GIVEN)
    kept = {n: getattr(runs, n).ravel() for n in ("sharpe", "total_return", "spread_return")}
    table = pd.DataFrame({"method": names * len(part.simulated), **kept})
    return table.dropna(subset="total_return").reset_index(drop=True)


def _simulated(trials: Sequence[Trial], settings: Settings, progress: Progress) -> Judgement:
    evidence, parts, obstacles, any_slow = settings.evidence, list[Repeated](), list[str](), False
    for market, every, since, doubted in trials:
        grids = [_affordable(grid, market, len(every)) for grid in every]
        slow = [g.backtest.name for g in grids if _is_slow(g, market, evidence.simulations)]
        left = {backtest.name: doubt_about(backtest) for backtest in doubted}
        for name in slow if evidence.evidence == "auto" else ():
            left.setdefault(name, f"re-running {name} is slow (--evidence full does it)")
        obstacles += left.values()
        any_slow |= bool(slow)
        for on_noise in (evidence, None):
            if own := [g for g in grids if (g.backtest.name in left) == (on_noise is None)]:
                parts.append(repeat(market, own, since, on_noise, progress, settings.job.workers))
    tried = _tried(trials, sum(map(len, grids)))
    scope = Scope(_VERDICT, [] if any_slow else ["evidence"], reason="no code is slow to re-run")
    found = Judgement(edge_of(parts, tried, next(iter(obstacles), "")), scopes=[scope])
    for part in (part for part in parts if not any(grid.axes for grid in part.grids)):
        found.luck.setdefault(part.market.name, _luck_table(part))
        runs = part.metrics(TRADABLE)
        for grid, *measures in zip(part.grids, runs.total_return, runs.sharpe, strict=True):
            found.tradable[part.market.name, grid.backtest.name] = tradable_figures(*measures)
    return found


def _bootstrapped(search: OutOfSample, settings: EvidenceSettings) -> Judgement:
    terms = tradable_terms(search.terms)
    again = search.given if terms == search.terms else search.again(terms)
    figures = {(c.symbol, c.method): tradable_figures(*search.measures(c)) for c in again}
    idle = ["evidence"] if settings.simulations >= RESAMPLES else ["evidence", "simulations"]
    reason = f"it is a bootstrap, of {RESAMPLES - 1:,} samples at the least"
    return Judgement(search.edge(again, settings), figures, {}, [Scope(_VERDICT, idle, (), reason)])


def judge(
    search: Sequence[Trial] | OutOfSample,
    settings: Settings,
    progress: Progress | None,
    obstacle: str = "",
) -> Judgement:
    """`obstacle` is any reason, already known, why there can be no verdict."""
    if settings.evidence.evidence == "off" or obstacle:
        reason = "--evidence is off" if settings.evidence.evidence == "off" else obstacle
        found = Judgement(Edge(tradable_terms(settings.account), obstacle=reason))
    elif isinstance(search, OutOfSample):
        found = _bootstrapped(search, settings.evidence)
    else:
        found = _simulated(search, settings, progress or quiet)
    reason = found.edge.obstacle
    untested = Scope(_VERDICT, ["simulations", "seed"] if reason else [], reason=reason)
    return replace(found, notes=check_options(settings.evidence.chosen, [untested, *found.scopes]))
