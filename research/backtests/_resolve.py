"""From the methods that a user names to backtests."""

from collections.abc import Sequence
from dataclasses import replace

from kalmanbt import InputError, listing, reject_unknown
from kalmanbt.engines import Sleeve
from kalmanbt.feeds import Market, PriceSeries, Progress, align, own_calendars
from kalmanbt.filters import find_method
from kalmanbt.research.backtests._backtest import Backtest
from kalmanbt.research.backtests._sleeve_backtests import SleeveBacktest
from kalmanbt.research.backtests._user_strategy import StrategyBacktest, is_strategy
from kalmanbt.research.inputs import (
    DEFAULT_PAIR,
    DEFAULT_TREND,
    Params,
    TradeRequest,
    hedged_market,
    load,
)
from kalmanbt.settings import TREND_METHODS, Scope, Settings, check_options
from kalmanbt.user_code import UserClass, find_class, is_file_spec


def specs_of(methods: object) -> list[object]:
    """One method, several, or names joined by commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    specs = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not specs:
        raise InputError("No method is named. Give at least one, such as kalman.")
    return specs


def strategy_backtest(spec: object, settings: Settings, params: Params) -> Backtest:
    source = find_class(spec, is_strategy, "bt.Strategy") if is_file_spec(spec) else spec
    if not is_strategy(UserClass(source).loaded):
        raise InputError(f"{spec!r} is not a bt.Strategy class, nor a .py file that holds one.")
    backtest = StrategyBacktest.of(source, settings, params or {})
    reject_unknown(params or {}, backtest.user_params, "parameter")
    return backtest


def backtests_of(
    methods: object, settings: Settings, params: Params, *, hedged: bool, strict: bool = True
) -> list[Backtest]:
    """Each method is a built-in name, or an estimator or a `bt.Strategy` of the user's.

    Unless `strict`, parameters that none of them has are left for the caller to judge.
    """
    params = params or {}
    backtests: list[Backtest] = []
    accepted: dict[str, object] = {}
    for spec in specs_of(methods):
        if is_file_spec(spec):
            spec = find_method(spec, [hedged], is_strategy)
        if is_strategy(UserClass(spec).loaded):
            backtests.append(StrategyBacktest.of(spec, settings, params))
        else:
            sleeve = Sleeve.of(spec, hedged, settings, params)
            backtest = SleeveBacktest(settings.account, sleeve.method.name, (sleeve,))
            backtests.append(backtest.by(settings.running.engine))
            accepted |= sleeve.method.params
            if sleeve.rule.code:  # So that it is compiled once for all the methods.
                settings = replace(settings, rule=replace(settings.rule, rule=sleeve.rule.code))
        accepted |= backtests[-1].user_params
    reject_unknown(params if strict else (), accepted, "parameter")
    names = [backtest.name for backtest in backtests]
    if len(set(names)) < len(names):
        raise InputError(f"A method is named twice: {listing(names)}. Give each a different name.")
    return backtests


def trend_backtests(filters: object, settings: Settings, params: Params = None) -> list[Backtest]:
    """The chosen filters, and the moving average to set them against."""
    specs = specs_of(filters)
    baseline = [] if "moving-average" in specs else ["moving-average"]
    *backtests, last = backtests_of([*specs, *baseline], settings, params, hedged=False)
    if baseline and (first := backtests[0].sleeve) and last.sleeve:
        # Over the same bars, where the first filter has to train.
        sleeves = (replace(last.sleeve, first_bar=first.first_bar),)
        last = SleeveBacktest(last.account, last.name, sleeves, engine=last.engine)
    return [*backtests, last]


def default_method(legs: int) -> str:
    return "kalman" if legs > 1 else "adaptive"


def market_for(
    legs: Sequence[PriceSeries], backtests: Sequence[Backtest], settings: Settings
) -> Market:
    """A `bt.Strategy` takes any number of feeds, and need not trade them all."""
    keeps_own = settings.strategy.calendar == "own"
    if not any(backtest.compiles for backtest in backtests):
        return own_calendars(legs) if keeps_own else align(legs, all_traded=False)
    if keeps_own:
        raise InputError(
            "--calendar own is for a bt.Strategy. A hedge needs the same dates in all legs."
        )
    return hedged_market(legs) if len(legs) > 1 else align(legs)


def legs_of(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> list[PriceSeries]:
    trend_named = request.methods is not None and any(
        isinstance(spec, str) and spec in TREND_METHODS for spec in specs_of(request.methods)
    )
    default = DEFAULT_TREND if trend_named else DEFAULT_PAIR
    return load(request.symbols, request.data, settings.data, progress, default)


def market_and_backtests(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> tuple[Market, list[Backtest]]:
    """One symbol is followed as a trend; more are a pair or a basket."""
    legs = legs_of(request, settings, progress)
    hedged, methods = len(legs) > 1, request.methods or default_method(len(legs))
    backtests = backtests_of(methods, settings, request.params, hedged=hedged)
    return market_for(legs, backtests, settings), backtests


def option_notes(
    backtests: Sequence[Backtest], settings: Settings, params: Params, *more: Scope
) -> list[str]:
    """Say which backtests, or `more` parts of the run, skip which options."""
    scopes = [scope for backtest in backtests for scope in backtest.scopes()]
    own = {name for backtest in backtests for name in backtest.user_params}
    built_in = [name for name in params or {} if name not in own]
    others = [*more, Scope("the filters", built_in, reason="--param takes its place")]
    if settings.job.scheduler:
        others.append(Scope("the cluster", ["workers"], reason="its scheduler shares out the work"))
    as_params = check_options(built_in, scopes, "--param {}".format)
    of_rates = settings.account.rates.notes if settings.account.rates else ()
    return [*of_rates, *as_params, *check_options(settings.chosen, scopes + others)]
