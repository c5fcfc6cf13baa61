"""From a runner's arguments to a market and recipes."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import backtrader as bt

from kalmanbt._errors import InputError, listing
from kalmanbt._options import DATA, EXECUTION, OPTIONS, PAIRS, TREND, flag, reject_unknown, settle
from kalmanbt.feeds._load import SAMPLE, Loader, Progress
from kalmanbt.feeds._market import Market, align
from kalmanbt.feeds._series import PriceSeries
from kalmanbt.filters._methods import TREND_METHODS
from kalmanbt.rules._signals import check_levels, check_pair_rule
from kalmanbt.runners._user_code import find_class, is_file_spec
from kalmanbt.runners.recipes._recipe import PairsRecipe, Recipe, StrategyRecipe, TrendRecipe

DEFAULT_PAIR, DEFAULT_TREND = ("KO", "PEP"), ("SP500",)


def accept(options: Mapping[str, Any], *groups: Iterable[str]) -> dict[str, Any]:
    """Check a runner's keyword options against the groups it takes, and fill in the defaults."""
    names = [name for group in (DATA, *groups) for name in group]
    reject_unknown(options, names)
    return settle(names, options)


def load(
    symbols: Sequence[Any],
    data: Any,
    options: Mapping[str, Any],
    progress: Progress | None,
    default: Sequence[str] = (),
) -> list[PriceSeries]:
    """With no symbols: `default` from the sample, or else all that `data` holds."""
    if len(symbols) == 1 and isinstance(symbols[0], list | tuple):
        symbols = symbols[0]
    sources = data if isinstance(data, list | tuple) else [data]
    if not len(symbols) and all(s is None or (isinstance(s, str) and s == SAMPLE) for s in sources):
        symbols, data = default, SAMPLE
    loader = Loader(data, options, progress)
    first, *rest = loader.load(symbols)
    return [replace(first, notes=(*first.notes, *loader.skipped[:10])), *rest]


def pair_of(legs: Sequence[PriceSeries]) -> Market:
    if len(legs) != 2:
        raise InputError(
            f"A pair is two symbols, and there are {len(legs)}: {listing(s.symbol for s in legs)}. "
            "Name the two, as in: kalmanbt compare KO PEP --data sample"
        )
    return align(legs)


def specs_of(methods: Any) -> list[Any]:
    """One method, several, or names joined by commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    specs = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not specs:
        raise InputError("No method is named. Give at least one, such as kalman.")
    return specs


def _is_strategy(spec: Any) -> bool:
    return inspect.isclass(spec) and issubclass(spec, bt.Strategy) and spec is not bt.Strategy


def _recipe(
    spec: Any, kind: type[Recipe], options: Mapping[str, Any], params: Mapping[str, Any]
) -> Recipe:
    def fits(candidate: type) -> bool:
        if _is_strategy(candidate) or kind is StrategyRecipe:
            return _is_strategy(candidate)
        has = {name for name in ("predict", "update") if callable(getattr(candidate, name, None))}
        ours = candidate.__module__.startswith(("kalmanbt.", "collections", "builtins"))
        return not ours and has == ({"predict", "update"} if kind is PairsRecipe else {"update"})

    what = {
        PairsRecipe: "hedge estimator (a class with fit, predict and update)",
        TrendRecipe: "trend filter (a class with update)",
    }.get(kind, "bt.Strategy")
    if is_file_spec(spec):
        spec = find_class(spec, fits, what)
    if _is_strategy(StrategyRecipe(spec, {}, {}).loaded):
        return StrategyRecipe.of(spec, options, params)
    if kind is StrategyRecipe:
        raise InputError(f"{spec!r} is not a bt.Strategy class, nor a .py file that holds one.")
    return kind.of(spec, options, params)


def recipes_of(
    methods: Any, kind: type[Recipe], options: Mapping[str, Any], params: Mapping[str, Any] | None
) -> list[Recipe]:
    recipes = [_recipe(spec, kind, options, params or {}) for spec in specs_of(methods)]
    reject_unknown(params or {}, dict.fromkeys(n for r in recipes for n in r.own), "parameter")
    names = [recipe.method.name for recipe in recipes]
    if len(set(names)) < len(names):
        raise InputError(f"A method is named twice: {listing(names)}. Give each a different name.")
    return recipes


def single_runs(recipes: Sequence[Recipe], market: Market, traded: int = 2) -> None:
    """Refuse now whatever would stop one of these runs later."""
    for recipe in recipes:
        recipe.require(market, traded)
        check_rule(recipe)


def check_rule(recipe: Recipe) -> None:
    if isinstance(recipe, PairsRecipe):
        check_pair_rule(recipe.options)
        check_levels(recipe.options)


def pair_or_trend(
    symbols: Sequence[Any],
    data: Any,
    methods: Any,
    options: Mapping[str, Any],
    params: Mapping[str, Any] | None,
    progress: Progress | None,
) -> tuple[Market, list[Recipe]]:
    """Two symbols make a pair, and one is followed as a trend."""
    trend_named = methods is not None and any(
        isinstance(spec, str) and spec in TREND_METHODS for spec in specs_of(methods)
    )
    legs = load(symbols, data, options, progress, DEFAULT_TREND if trend_named else DEFAULT_PAIR)
    if len(legs) == 1:
        return align(legs), recipes_of(methods or "adaptive", TrendRecipe, options, params)
    return pair_of(legs), recipes_of(methods or "kalman", PairsRecipe, options, params)


def unused_notes(recipes: Sequence[Recipe], options: Mapping[str, Any]) -> list[str]:
    """Say which of the user's options changed nothing."""
    used = {name for r in recipes for name in (*r.options, *(r.own if r.method.built_in else ()))}
    used -= {"alpha"} if options.get("fit") == "mle" else set()
    return [
        f"{flag(name)} has no effect here: no chosen method uses it."
        for name in (*PAIRS, *TREND, *EXECUTION)
        if name not in used and options.get(name, OPTIONS[name].default) != OPTIONS[name].default
    ]
