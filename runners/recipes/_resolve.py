"""From the methods that a user names to recipes."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace

import backtrader as bt

from kalmanbt._errors import InputError, listing, reject_unknown
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.feeds._load import Data, Progress
from kalmanbt.feeds._market import Market, align
from kalmanbt.filters._custom import HEDGE_ESTIMATOR, TREND_ESTIMATOR
from kalmanbt.filters._methods import TREND_METHODS, resolve_method
from kalmanbt.rules._plan import RulePlan
from kalmanbt.runners._inputs import (
    DEFAULT_PAIR,
    DEFAULT_TREND,
    Params,
    Symbol,
    hedged_market,
    load,
)
from kalmanbt.runners.recipes._recipe import Recipe, SleeveRecipe, StrategyRecipe
from kalmanbt.settings._commands import ACCOUNT, OPTIONS, PAIRS, TREND, Settings
from kalmanbt.settings._option import flag
from kalmanbt.user_code._classes import UserClass, keyword_defaults
from kalmanbt.user_code._files import find_class, is_file_spec


def specs_of(methods: object) -> list[object]:
    """One method, several, or names joined by commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    specs = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not specs:
        raise InputError("No method is named. Give at least one, such as kalman.")
    return specs


def _is_strategy(spec: object) -> bool:
    return inspect.isclass(spec) and issubclass(spec, bt.Strategy) and spec is not bt.Strategy


def _strategy(source: object, settings: Settings, params: Mapping[str, object]) -> Recipe:
    """Its parameters are its `params` and the keywords of its `__init__`."""
    strategy: type[bt.Strategy] = UserClass(source).kind
    defaults = keyword_defaults(strategy.__init__) | dict(strategy.params._getitems())
    return StrategyRecipe(settings.account, UserClass(source, defaults).bound(params))


def strategy_recipe(spec: object, settings: Settings, params: Params) -> Recipe:
    source = find_class(spec, _is_strategy, "bt.Strategy") if is_file_spec(spec) else spec
    if not _is_strategy(UserClass(source).loaded):
        raise InputError(f"{spec!r} is not a bt.Strategy class, nor a .py file that holds one.")
    recipe = _strategy(source, settings, params or {})
    reject_unknown(params or {}, recipe.user_params, "parameter")
    return recipe


def _sleeve(
    source: object, hedged: bool, settings: Settings, params: Mapping[str, object]
) -> Sleeve:
    """A built-in method reads the options, and then any `params` that the user's rule does not."""
    method = resolve_method(source, hedged=hedged)
    plan = RulePlan.of(method.style, settings.rule).changed({}, params)
    first_bar = settings.hedge.train if hedged else settings.trend.window
    if method.code is None:
        taken = plan.code.params if plan.code else {}
        method = method.bound(settings.hedge.values() | settings.trend.values())
        params = {name: value for name, value in params.items() if name not in taken}
    sleeve = Sleeve(method.bound(params), plan, first_bar)
    sleeve.require_unambiguous(params)
    return sleeve


def recipes_of(
    methods: object, settings: Settings, params: Params, *, hedged: bool
) -> list[Recipe]:
    """Each method is a built-in name, or an estimator or a `bt.Strategy` of the user's."""
    role, params = HEDGE_ESTIMATOR if hedged else TREND_ESTIMATOR, params or {}
    recipes: list[Recipe] = []
    accepted: dict[str, object] = {}
    for spec in specs_of(methods):
        if is_file_spec(spec):
            spec = find_class(spec, lambda kind: _is_strategy(kind) or role.fits(kind), role.what)
        if _is_strategy(UserClass(spec).loaded):
            recipes.append(_strategy(spec, settings, params))
        else:
            sleeve = _sleeve(spec, hedged, settings, params)
            recipes.append(SleeveRecipe(settings.account, sleeve))
            accepted |= sleeve.method.params
            if sleeve.rule.code:  # So that it is compiled once for all the methods.
                settings = replace(settings, rule=replace(settings.rule, rule=sleeve.rule.code))
        accepted |= recipes[-1].user_params
    reject_unknown(params, accepted, "parameter")
    names = [recipe.name for recipe in recipes]
    if len(set(names)) < len(names):
        raise InputError(f"A method is named twice: {listing(names)}. Give each a different name.")
    return recipes


def default_method(legs: int) -> str:
    return "kalman" if legs > 1 else "adaptive"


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
    market = hedged_market(legs) if hedged else align(legs)
    return market, recipes_of(methods, settings, params, hedged=hedged)


def unused_notes(recipes: Sequence[Recipe], settings: Settings) -> list[str]:
    """Say which of the user's options changed nothing."""
    used, given = {name for recipe in recipes for name in recipe.options}, settings.values()
    used -= {"alpha"} if settings.hedge.fit == "mle" else set()
    own = {name for recipe in recipes for name in recipe.user_params}
    return [
        f"{flag(name)} has no effect here: no chosen method uses it."
        + f" For your own class, write --param {name}=VALUE." * (name in own)
        for name in (*PAIRS, *TREND, *ACCOUNT)
        if name in given and name not in used and given[name] != OPTIONS[name].default
    ]
