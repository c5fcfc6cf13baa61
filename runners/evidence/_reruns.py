"""The evidence for single backtests: re-runs at other costs and fills, and on noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.analytics import luck_p_value
from kalmanbt.engines import Result
from kalmanbt.feeds import Market, Progress
from kalmanbt.reports import Evidence
from kalmanbt.runners.backtests import (
    Recipe,
    SleeveRecipe,
    engines_agree,
    rehearse,
    speed_notes,
    stop_compiling,
    unrepeatable_note,
)
from kalmanbt.runners.evidence._frictions import frictions_of
from kalmanbt.runners.evidence._histories import GIVEN, TRADABLE, Repeated, repeat
from kalmanbt.runners.evidence._intervals import sharpe_intervals
from kalmanbt.runners.search import Grid
from kalmanbt.settings import EvidenceSettings

# `--evidence auto` re-runs the user's code if that is expected to take no longer than this.
PATIENCE_SECONDS = 10.0


def too_slow(name: str) -> str:
    return f"re-running {name} is slow (--evidence full does it)"


class Reruns(NamedTuple):
    """`obstacle` says why some of the `parts` were not run on simulated histories."""

    evidence: Evidence
    parts: list[Repeated]
    obstacle: str


def _obstacle(recipe: Recipe, result: Result, market: Market, settings: EvidenceSettings) -> str:
    """Why it is not to be re-run, if it is not."""
    insists = settings.evidence == "full"
    if not isinstance(recipe, SleeveRecipe):
        return "" if insists else too_slow(recipe.name)
    if not recipe.user_code:
        return ""
    seconds = rehearse([recipe], market)
    while not engines_agree(recipe, market, result):
        if not stop_compiling([recipe]):
            return unrepeatable_note(recipe)
        seconds = rehearse([recipe], market)
    is_quick = seconds * settings.simulations <= PATIENCE_SECONDS
    return "" if insists or is_quick else too_slow(recipe.name)


def _luck_table(part: Repeated) -> pd.DataFrame:
    """Each method on each history, on the given terms."""
    names, runs = [grid.recipe.name for grid in part.grids], part.simulated_metrics(GIVEN)
    kept = {
        name: getattr(runs, name).ravel() for name in ("sharpe", "total_return", "spread_return")
    }
    table = pd.DataFrame({"method": names * len(part.simulated), **kept})
    return table.dropna(subset="total_return").reset_index(drop=True)


def _tradable_figures(part: Repeated) -> dict[str, dict[str, float]]:
    runs = part.metrics(TRADABLE)
    each = zip(part.grids, runs.total_return.tolist(), runs.sharpe.tolist(), strict=True)
    return {g.recipe.name: {"tradable_return": r, "tradable_sharpe": s} for g, r, s in each}


def rerun(
    recipes: Sequence[Recipe],
    results: Sequence[Result],
    market: Market,
    settings: EvidenceSettings,
    progress: Progress,
) -> Reruns:
    """Results past the recipes are baselines."""
    by_name = {result.method: result for result in results}
    obstacles = {r.name: _obstacle(r, by_name[r.name], market, settings) for r in recipes}
    quick = [recipe for recipe in recipes if not obstacles[recipe.name]]
    since = min(by_name[recipe.name].first_bar for recipe in recipes)
    parts = [
        repeat(market, [Grid(recipe, {}) for recipe in chosen], since, simulate, progress)
        for chosen, simulate in (
            (quick, settings),
            ([r for r in recipes if obstacles[r.name]], None),
        )
        if chosen
    ]
    evidence = sharpe_intervals(results, market, settings.seed)
    figures = {name: dict(own) for name, own in evidence.figures.items()}
    luck, frictions = _luck_table(parts[0]), {r.name: frictions_of(r, market) for r in quick}
    for name, found in frictions.items():
        simulated = luck.loc[luck["method"] == name, "sharpe"].to_numpy(np.float64)
        figures[name] |= found.figures
        figures[name]["luck_p_value"] = luck_p_value(by_name[name].metrics["sharpe"], simulated)
    for name, own in (item for part in parts for item in _tradable_figures(part).items()):
        figures[name] |= own
    by_cost = pd.DataFrame({name: found.by_cost for name, found in frictions.items()}, dtype=float)
    by_delay = pd.DataFrame(
        {name: found.by_delay for name, found in frictions.items()}, dtype=float
    )
    doubts = [unrepeatable_note(r) for r in recipes if obstacles[r.name] == unrepeatable_note(r)]
    evidence = replace(
        evidence,
        figures=figures,
        by_cost=by_cost.rename_axis("cost_bps"),
        by_delay=by_delay.sort_index().rename_axis("bars_late"),
        luck=luck,
        notes=(*doubts, *speed_notes(recipes)),
    )
    obstacle = "your code does not repeat itself" if doubts else max(obstacles.values(), key=bool)
    return Reruns(evidence, parts, obstacle)
