"""What a backtest earns at other costs, with later fills, and with prices in other units."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from kalmanbt.analytics import TYPICAL_COST_BPS, tradable_terms
from kalmanbt.engines import run_batch
from kalmanbt.feeds import Market
from kalmanbt.reports import gain
from kalmanbt.runners.backtests import Recipe, SleeveRecipe
from kalmanbt.settings import AccountSettings

_COSTS = (0.0, 1.0, 2.0, 3.0, TYPICAL_COST_BPS, 7.5, 10.0, 15.0, 20.0, 30.0)
_HIGHEST_COST = 5000.0
# What a 4:1 split does to a leg's earlier prices, and what quoting it in cents does.
_SPLIT, _CENTS = 0.25, 100.0
_NOTICEABLE = 0.01
_CENTER = "--center removes that, and then needs a larger --alpha."
Terms = Mapping[str, object]


@dataclass(frozen=True)
class Frictions:
    """Returns by commission, and by bars of delay; the next open counts as half a bar."""

    by_cost: Mapping[float, float]
    by_delay: Mapping[float, float]
    figures: Mapping[str, float]


def _earnings(recipe: Recipe, market: Market) -> Callable[[Terms], float]:
    """The return under other terms of the account. A sleeve is prepared once for all of them."""
    if not isinstance(recipe, SleeveRecipe):
        return lambda terms: float(recipe.on(**terms).measure(market).metrics.total_return[0])
    batch = recipe.prepared(market)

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


def _delays(market: Market, may_wait: bool) -> dict[float, Terms]:
    """By bars of delay; the next open counts as half a bar."""
    fills: dict[float, Terms] = {0: {"fill": "close"}}
    if market.opens_problem() is None:
        fills[0.5] = {"fill": "next-open"}
    # A plain strategy that sees no position yet would order again while its order waits.
    for bars in (1, 2, 3, 5) if may_wait else (1,):
        fills[bars] = {"fill": "next-close", "delay": bars - 1}
    return fills


def frictions_of(recipe: Recipe, market: Market) -> Frictions:
    may_wait = isinstance(recipe, SleeveRecipe)
    return frictions(_earnings(recipe, market), recipe.account, market, may_wait)


def frictions(
    earned: Callable[[Terms], float], given: AccountSettings, market: Market, may_wait: bool
) -> Frictions:
    by_cost = {cost: earned({"cost_bps": cost}) for cost in _COSTS}
    by_delay = {bars: earned(terms) for bars, terms in _delays(market, may_wait).items()}
    figures = {"break_even_bps": _break_even(earned, by_cost)}
    tradable = tradable_terms(given)
    if tradable.cost_bps != given.cost_bps and tradable.fill != given.fill:
        figures |= {"costly_return": by_cost[tradable.cost_bps], "late_return": by_delay[1]}
    return Frictions(by_cost, by_delay, figures)


def _depends_on_units(recipe: Recipe) -> bool:
    options = recipe.options
    return options.get("center") is False or "ve" in options


def unit_warning(recipes: Iterable[Recipe]) -> list[str]:
    """For searches, which are too costly to repeat in other units."""
    names = [recipe.name for recipe in recipes if recipe.options.get("center") is False]
    note = (
        f"The results of {', '.join(names)} depend on the unit of the hedge's price, and so on any "
        f"later split; `kalmanbt compare` shows how much. {_CENTER}"
    )
    return [note] if names else []


def unit_notes(recipes: Iterable[Recipe], market: Market) -> list[str]:
    """Say how far the returns move when the hedges are quoted in other units."""
    ranges, centrable = [], False
    for recipe in filter(_depends_on_units, recipes):
        fractional, returns = recipe.on(whole_shares=False), []
        for unit in (1.0, _SPLIT, _CENTS):
            factor = np.r_[1.0, [unit] * (len(market.symbols) - 1)][:, np.newaxis]
            returns.append(fractional.measure(market.scaled(factor)).metrics.total_return[0])
        if np.ptp(returns) > _NOTICEABLE:
            ranges.append(f"{recipe.name} {', '.join(map(gain, returns))}")
            centrable |= "center" in recipe.options
    hedges = "/".join(market.symbols[1:])
    remedy = f" {_CENTER}" * centrable
    note = (
        f"The result depends on the unit of {hedges}'s price. As it is, after a 4:1 split, and in "
        f"cents: {'; '.join(ranges)}.{remedy}"
    )
    return [note] if ranges else []
