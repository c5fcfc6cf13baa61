"""From the methods that a user names to recipes."""

from collections.abc import Sequence
from dataclasses import replace

from kalmanbt import InputError, listing, reject_unknown
from kalmanbt.engines import Sleeve
from kalmanbt.feeds import Data, Market, PriceSeries, Progress, align, own_calendars
from kalmanbt.filters import HEDGE_ESTIMATOR, TREND_ESTIMATOR, TREND_METHODS
from kalmanbt.runners._inputs import (
    DEFAULT_PAIR,
    DEFAULT_TREND,
    Params,
    Symbol,
    hedged_market,
    load,
)
from kalmanbt.runners.backtests._backtest import Recipe, SleeveRecipe
from kalmanbt.runners.backtests._user_strategy import StrategyRecipe, is_strategy
from kalmanbt.settings import ACCOUNT, OPTIONS, PAIRS, STRATEGY, TREND, Settings, flag
from kalmanbt.user_code import UserClass, find_class, is_file_spec


def specs_of(methods: object) -> list[object]:
    """One method, several, or names joined by commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    specs = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not specs:
        raise InputError("No method is named. Give at least one, such as kalman.")
    return specs


def strategy_recipe(spec: object, settings: Settings, params: Params) -> Recipe:
    source = find_class(spec, is_strategy, "bt.Strategy") if is_file_spec(spec) else spec
    if not is_strategy(UserClass(source).loaded):
        raise InputError(f"{spec!r} is not a bt.Strategy class, nor a .py file that holds one.")
    recipe = StrategyRecipe.of(source, settings, params or {})
    reject_unknown(params or {}, recipe.user_params, "parameter")
    return recipe


def recipes_of(
    methods: object, settings: Settings, params: Params, *, hedged: bool, strict: bool = True
) -> list[Recipe]:
    """Each method is a built-in name, or an estimator or a `bt.Strategy` of the user's.

    Unless `strict`, parameters that none of them has are left for the caller to judge.
    """
    role, params = HEDGE_ESTIMATOR if hedged else TREND_ESTIMATOR, params or {}
    recipes: list[Recipe] = []
    accepted: dict[str, object] = {}
    for spec in specs_of(methods):
        if is_file_spec(spec):
            spec = find_class(spec, lambda kind: is_strategy(kind) or role.fits(kind), role.what)
        if is_strategy(UserClass(spec).loaded):
            recipes.append(StrategyRecipe.of(spec, settings, params))
        else:
            sleeve = Sleeve.of(spec, hedged, settings, params)
            recipes.append(SleeveRecipe(settings.account, sleeve))
            accepted |= sleeve.method.params
            if sleeve.rule.code:  # So that it is compiled once for all the methods.
                settings = replace(settings, rule=replace(settings.rule, rule=sleeve.rule.code))
        accepted |= recipes[-1].user_params
    reject_unknown(params if strict else (), accepted, "parameter")
    names = [recipe.name for recipe in recipes]
    if len(set(names)) < len(names):
        raise InputError(f"A method is named twice: {listing(names)}. Give each a different name.")
    return recipes


def default_method(legs: int) -> str:
    return "kalman" if legs > 1 else "adaptive"


def market_for(
    legs: Sequence[PriceSeries], recipes: Sequence[Recipe], settings: Settings
) -> Market:
    """A `bt.Strategy` takes any number of feeds, and need not trade them all."""
    keeps_own = settings.strategy.calendar == "own"
    if all(isinstance(recipe, StrategyRecipe) for recipe in recipes):
        return own_calendars(legs) if keeps_own else align(legs, all_traded=False)
    if keeps_own:
        raise InputError(
            "--calendar own is for a bt.Strategy. A hedge needs the same dates in all legs."
        )
    return hedged_market(legs) if len(legs) > 1 else align(legs)


def market_and_recipes(
    symbols: Sequence[Symbol],
    data: Data,
    methods: object,
    settings: Settings,
    params: Params,
    progress: Progress | None,
) -> tuple[Market, list[Recipe]]:
    """One symbol is followed as a trend; more are a pair or a basket."""
    trend_named = methods is not None and any(
        isinstance(spec, str) and spec in TREND_METHODS for spec in specs_of(methods)
    )
    default = DEFAULT_TREND if trend_named else DEFAULT_PAIR
    legs = load(symbols, data, settings.data, progress, default)
    hedged, methods = len(legs) > 1, methods or default_method(len(legs))
    recipes = recipes_of(methods, settings, params, hedged=hedged)
    return market_for(legs, recipes, settings), recipes


def unused_notes(recipes: Sequence[Recipe], settings: Settings) -> list[str]:
    """Say which of the user's options changed nothing."""
    used, given = {name for recipe in recipes for name in recipe.options}, settings.values()
    used -= {"alpha"} if settings.hedge.fit == "mle" else set()
    own = {name for recipe in recipes for name in recipe.user_params}
    return [
        f"{flag(name)} has no effect here: no chosen method uses it."
        + f" For your own class, write --param {name}=VALUE." * (name in own)
        for name in (*PAIRS, *TREND, *STRATEGY, *ACCOUNT)
        if name in given and name not in used and given[name] != OPTIONS[name].default
    ]
