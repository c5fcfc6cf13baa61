"""Whether to believe a backtest: re-run it at other costs and fills, and on noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt._errors import InputError
from kalmanbt.analytics._significance import (
    NullHistories,
    bootstrap_sharpes,
    interval,
    luck_p_value,
)
from kalmanbt.engines._result import Result
from kalmanbt.feeds._load import Progress
from kalmanbt.feeds._market import Market
from kalmanbt.reports._study import TYPICAL_COST_BPS, Evidence
from kalmanbt.runners.recipes._recipe import Recipe, StrategyRecipe
from kalmanbt.runners.search._grid import measure

_COSTS = (0.0, 1.0, 2.0, 3.0, TYPICAL_COST_BPS, 7.5, 10.0, 15.0, 20.0, 30.0)
_HIGHEST_COST = 5000.0


def _account(recipe: Recipe, **execution: Any) -> Recipe:
    """Change the account, and never a user's parameter that has the same name."""
    return replace(recipe, options=recipe.options | execution)


def _break_even(recipe: Recipe, market: Market, known: pd.Series) -> float:
    """The commission at which the return is zero. NaN if it never profits, or never loses."""

    def earned(cost: float) -> float:
        return measure(_account(recipe, cost_bps=cost), market)["total_return"]

    if not known.iloc[0] > 0:
        return np.nan
    tried = list(known.items())
    while tried[-1][1] > 0 and tried[-1][0] < _HIGHEST_COST:
        cost = min(3 * tried[-1][0], _HIGHEST_COST)
        tried.append((cost, earned(cost)))
    crossing = next((at for at, (_, value) in enumerate(tried) if value <= 0), None)
    if crossing is None:
        return np.nan
    # False position. The curve is nearly straight, and importing a solver costs more than this.
    (low, gain), (high, loss) = tried[crossing - 1], tried[crossing]
    for _ in range(40):
        cost = low + (high - low) * gain / (gain - loss)
        value = earned(cost)
        if abs(value) < 1e-9 or high - low < 1e-6:
            break
        low, gain, high, loss = (
            (cost, value, high, loss / 2) if value > 0 else (low, gain / 2, cost, value)
        )
    return float(cost)


def _delays(recipe: Recipe, market: Market) -> dict[float, dict[str, Any]]:
    """By bars of delay; the next open counts as half a bar."""
    fills: dict[float, dict[str, Any]] = {0: {"fill": "close"}}
    if market.opens_problem() is None:
        fills[0.5] = {"fill": "next-open"}
    # A plain strategy that sees no position yet would order again while its order waits.
    for bars in (1,) if isinstance(recipe, StrategyRecipe) else (1, 2, 3, 5):
        fills[bars] = {"fill": "next-close", "delay": bars - 1}
    return fills


def _returns_under(
    recipe: Recipe, market: Market, cases: Mapping[float, dict[str, Any]]
) -> pd.Series:
    runs = {
        k: measure(_account(recipe, **case), market)["total_return"] for k, case in cases.items()
    }
    return pd.Series(runs, dtype=float)


def _luck(
    recipes: Sequence[Recipe], market: Market, options: Mapping[str, Any], progress: Progress
) -> pd.DataFrame:
    histories, count, rows = NullHistories(market, options["seed"]), options["simulations"], []
    for number in range(count if recipes else 0):
        history = histories.draw(number)
        for recipe in recipes:
            try:
                run = measure(recipe, history)
            except InputError:
                if not recipe.method.built_in:
                    raise
                continue  # The draw left a leg flat through training, so nothing can be fitted.
            rows.append(
                (recipe.method.name, run["sharpe"], run["total_return"], run["spread_return"])
            )
        progress("Luck test", number + 1, count)
    return pd.DataFrame(rows, columns=["method", "sharpe", "total_return", "spread_return"])


def sharpe_intervals(results: Sequence[Result], market: Market, seed: int) -> pd.DataFrame:
    """Add each Sharpe's interval to its result, and return those of the differences."""
    a_year, rows = market.frequency.bars_a_year, []

    def draws(*chosen: Result) -> Any:
        shared = min(len(result.returns) for result in chosen)
        if shared < 20:
            return np.full((len(chosen), 1), np.nan)
        return bootstrap_sharpes(np.array([r.returns[-shared:] for r in chosen]), a_year, seed)

    for result in results:
        result.metrics["sharpe_low"], result.metrics["sharpe_high"] = interval(draws(result)[0])
    ranked = sorted(results, key=lambda r: -np.nan_to_num(r.metrics["sharpe"], nan=-np.inf))
    for better, worse in combinations(ranked, 2):
        first, second = draws(better, worse)
        lead = better.metrics["sharpe"] - worse.metrics["sharpe"]
        rows.append((better.method, worse.method, lead, *interval(first - second)))
    return pd.DataFrame(rows, columns=["better", "worse", "difference", "low", "high"])


def gather_evidence(
    recipes: Sequence[Recipe],
    results: Sequence[Result],
    market: Market,
    options: Mapping[str, Any],
    progress: Progress,
) -> Evidence | None:
    """Also adds its figures to each result's metrics. Results past the recipes are baselines."""
    if options["evidence"] == "off":
        return None
    differences = sharpe_intervals(results, market, options["seed"])
    rerun = [r for r in recipes if r.method.built_in or options["evidence"] == "full"]
    luck, by_cost, by_delay = _luck(rerun, market, options, progress), {}, {}
    for recipe in rerun:
        name = recipe.method.name
        by_cost[name] = _returns_under(recipe, market, {c: {"cost_bps": c} for c in _COSTS})
        by_delay[name] = _returns_under(recipe, market, _delays(recipe, market))
        metrics = next(result.metrics for result in results if result.method == name)
        simulated = luck.loc[luck["method"] == name, "sharpe"].to_numpy(float)
        metrics["break_even_bps"] = _break_even(recipe, market, by_cost[name])
        metrics["luck_p_value"] = luck_p_value(metrics["sharpe"], simulated)
    return Evidence(
        differences,
        pd.DataFrame(by_cost).rename_axis("cost_bps"),
        pd.DataFrame(by_delay).rename_axis("bars_late"),
        luck,
        tuple(recipe.method.name for recipe in recipes if not any(recipe is r for r in rerun)),
    )
