"""Whether to believe a backtest: re-run it at other costs and fills, and on noise."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt.analytics._significance import (
    NullHistories,
    bootstrap_sharpes,
    interval,
    luck_p_value,
)
from kalmanbt.engines._result import Result
from kalmanbt.engines.batch._prepare import prepare
from kalmanbt.engines.batch._run import run_batch
from kalmanbt.feeds._load import Progress
from kalmanbt.feeds._market import Market
from kalmanbt.reports._study import TYPICAL_COST_BPS, Evidence
from kalmanbt.runners.recipes._recipe import Recipe, SleeveRecipe
from kalmanbt.runners.recipes._rehearsal import (
    engines_agree,
    rehearse,
    speed_notes,
    stop_compiling,
    unrepeatable_note,
)
from kalmanbt.settings._groups import EvidenceSettings

_COSTS = (0.0, 1.0, 2.0, 3.0, TYPICAL_COST_BPS, 7.5, 10.0, 15.0, 20.0, 30.0)
_HIGHEST_COST = 5000.0
# `--evidence auto` re-runs the user's code if that is expected to take no longer than this.
_PATIENCE_SECONDS = 10.0
Terms = Mapping[str, object]


def _earnings(recipe: Recipe, market: Market) -> Callable[[Terms], float]:
    """The return under other terms of the account. A sleeve is prepared once for all of them."""
    if not isinstance(recipe, SleeveRecipe):
        return lambda terms: float(recipe.on(**terms).measure(market).metrics.total_return[0])
    batch = prepare(recipe.sleeve, market)

    def earned(terms: Terms) -> float:
        return float(
            run_batch(market, batch, recipe.account.changed(terms)).metrics.total_return[0]
        )

    return earned


def _break_even(earned: Callable[[Terms], float], known: Mapping[float, float]) -> float:
    """The commission at which the return is zero. NaN if it never profits, or never loses."""
    tried = list(known.items())
    if not tried[0][1] > 0:
        return np.nan
    while tried[-1][1] > 0 and tried[-1][0] < _HIGHEST_COST:
        cost = min(3 * tried[-1][0], _HIGHEST_COST)
        tried.append((cost, earned({"cost_bps": cost})))
    crossing = next((at for at, (_, value) in enumerate(tried) if value <= 0), None)
    if crossing is None:
        return np.nan
    # False position. The curve is nearly straight, and importing a solver costs more than this.
    (low, gain), (high, loss) = tried[crossing - 1], tried[crossing]
    for _ in range(40):
        cost = low + (high - low) * gain / (gain - loss)
        value = earned({"cost_bps": cost})
        if abs(value) < 1e-9 or high - low < 1e-6:
            break
        low, gain, high, loss = (
            (cost, value, high, loss / 2) if value > 0 else (low, gain / 2, cost, value)
        )
    return float(cost)


def _delays(recipe: Recipe, market: Market) -> dict[float, Terms]:
    """By bars of delay; the next open counts as half a bar."""
    fills: dict[float, Terms] = {0: {"fill": "close"}}
    if market.opens_problem() is None:
        fills[0.5] = {"fill": "next-open"}
    # A plain strategy that sees no position yet would order again while its order waits.
    for bars in (1, 2, 3, 5) if isinstance(recipe, SleeveRecipe) else (1,):
        fills[bars] = {"fill": "next-close", "delay": bars - 1}
    return fills


def _luck(
    recipes: Sequence[Recipe], market: Market, settings: EvidenceSettings, progress: Progress
) -> pd.DataFrame:
    histories, count, rows = NullHistories(market, settings.seed), settings.simulations, []
    for number in range(count if recipes else 0):
        history = histories.draw(number)
        for recipe in recipes:
            try:
                run = recipe.measure(history).metrics
            except InputError:
                if recipe.user_code:
                    raise
                continue  # The draw left a leg flat through training, so nothing can be fitted.
            rows.append((recipe.name, run.sharpe[0], run.total_return[0], run.spread_return[0]))
        progress("Luck test", number + 1, count)
    return pd.DataFrame(rows, columns=["method", "sharpe", "total_return", "spread_return"])


def sharpe_intervals(results: Sequence[Result], market: Market, seed: int) -> Evidence:
    """Of each Sharpe, and of the differences between them."""
    a_year, rows = market.frequency.bars_a_year, []

    def draws(*chosen: Result) -> Floats:
        shared = min(len(result.returns) for result in chosen)
        if shared < 20:
            return np.full((len(chosen), 1), np.nan)
        return bootstrap_sharpes(np.array([r.returns[-shared:] for r in chosen]), a_year, seed)

    figures = {
        result.method: dict(
            zip(("sharpe_low", "sharpe_high"), interval(draws(result)[0]), strict=True)
        )
        for result in results
    }
    ranked = sorted(results, key=lambda r: -np.nan_to_num(r.metrics["sharpe"], nan=-np.inf))
    for better, worse in combinations(ranked, 2):
        first, second = draws(better, worse)
        lead = better.metrics["sharpe"] - worse.metrics["sharpe"]
        rows.append((better.method, worse.method, lead, *interval(first - second)))
    columns = ["better", "worse", "difference", "low", "high"]
    return Evidence(figures, pd.DataFrame(rows, columns=columns))


def _rerunnable(
    recipe: Recipe, result: Result, market: Market, settings: EvidenceSettings
) -> tuple[bool, list[str]]:
    """Whether to re-run it, and what the user should know about how."""
    insists = settings.evidence == "full"
    if not isinstance(recipe, SleeveRecipe):
        return insists, []
    if not recipe.user_code:
        return True, []
    seconds = rehearse([recipe], market)
    while not engines_agree(recipe, market, result):
        if not stop_compiling([recipe]):
            return insists, [unrepeatable_note(recipe)]
        seconds = rehearse([recipe], market)
    return insists or seconds * settings.simulations <= _PATIENCE_SECONDS, speed_notes([recipe])


def gather_evidence(
    recipes: Sequence[Recipe],
    results: Sequence[Result],
    market: Market,
    settings: EvidenceSettings,
    progress: Progress,
) -> Evidence | None:
    """Results past the recipes are baselines."""
    if settings.evidence == "off":
        return None
    intervals = sharpe_intervals(results, market, settings.seed)
    pairs = list(zip(recipes, results, strict=False))
    judged = {
        recipe.name: _rerunnable(recipe, result, market, settings) for recipe, result in pairs
    }
    rerun = [(recipe, result) for recipe, result in pairs if judged[recipe.name][0]]
    luck = _luck([recipe for recipe, _ in rerun], market, settings, progress)
    figures, by_cost, by_delay = dict(intervals.figures), {}, {}
    for recipe, result in rerun:
        name, earned = recipe.name, _earnings(recipe, market)
        by_cost[name] = {cost: earned({"cost_bps": cost}) for cost in _COSTS}
        by_delay[name] = {bars: earned(terms) for bars, terms in _delays(recipe, market).items()}
        simulated = luck.loc[luck["method"] == name, "sharpe"].to_numpy(float)
        figures[name] = {
            **figures[name],
            "break_even_bps": _break_even(earned, by_cost[name]),
            "luck_p_value": luck_p_value(result.metrics["sharpe"], simulated),
        }
    return Evidence(
        figures,
        intervals.differences,
        pd.DataFrame(by_cost, dtype=float).rename_axis("cost_bps"),
        pd.DataFrame(by_delay, dtype=float).sort_index().rename_axis("bars_late"),
        luck,
        tuple(name for name, (is_rerun, _) in judged.items() if not is_rerun),
        tuple(note for _, notes in judged.values() for note in notes),
    )
