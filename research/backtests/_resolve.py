"""Build backtests from the methods that a user names, and the market for them to run on.

A *spec* is a method as the user gives it: a built-in name, a class, or a .py file that holds one.
"""

from collections.abc import Sequence
from dataclasses import replace

from kalmanbt import InputError, join_names, reject_unknown
from kalmanbt.engines import Sleeve
from kalmanbt.feeds import Market, PriceSeries, Progress, align, align_own_calendars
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

_TREND_BASELINE = "moving-average"


def method_specs(methods: object) -> list[object]:
    """List the methods in an argument, which may be one, a sequence, or names joined by commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    specs = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not specs:
        raise InputError("No method is named. Give at least one, such as kalman.")
    return specs


def strategy_backtest(spec: object, settings: Settings, params: Params) -> Backtest:
    """Build the backtest of a user's `bt.Strategy`, given as a class or a file that holds one."""
    source = find_class(spec, is_strategy, "bt.Strategy") if is_file_spec(spec) else spec
    if not is_strategy(UserClass(source).loaded):
        raise InputError(f"{spec!r} is not a bt.Strategy class, nor a .py file that holds one.")

    backtest = StrategyBacktest.of(source, settings, params or {})
    reject_unknown(params or {}, backtest.user_params, "parameter")
    return backtest


def build_backtests(
    methods: object, settings: Settings, params: Params, *, hedged: bool, strict: bool = True
) -> list[Backtest]:
    """Build a backtest for each method: a built-in name, or a user's estimator or `bt.Strategy`.

    `hedged` asks for methods that trade a pair or basket, and not one symbol's trend. If `strict`,
    a name in `params` that no method has is an error. Otherwise the caller must check for those.
    """
    params = params or {}
    backtests: list[Backtest] = []
    known_params: dict[str, object] = {}
    for spec in method_specs(methods):
        if is_file_spec(spec):
            spec = find_method(spec, [hedged], is_strategy)
        if is_strategy(UserClass(spec).loaded):
            backtests.append(StrategyBacktest.of(spec, settings, params))
        else:
            sleeve = Sleeve.of(spec, hedged, settings, params)
            backtest = SleeveBacktest(settings.account, sleeve.method.name, (sleeve,))
            backtests.append(backtest.with_engine(settings.running.engine))
            known_params |= sleeve.method.params
            if sleeve.rule.code:  # Later methods share the user's rule, so it is compiled once.
                settings = replace(settings, rule=replace(settings.rule, rule=sleeve.rule.code))
        known_params |= backtests[-1].user_params

    if strict:
        reject_unknown(params, known_params, "parameter")
    names = [backtest.name for backtest in backtests]
    if len(set(names)) < len(names):
        raise InputError(
            f"A method is named twice: {join_names(names)}. Give each a different name."
        )
    return backtests


def trend_backtests(filters: object, settings: Settings, params: Params = None) -> list[Backtest]:
    """Build a backtest for each trend filter, and one of a moving average to set them against."""
    specs = method_specs(filters)
    if _TREND_BASELINE in specs:
        return build_backtests(specs, settings, params, hedged=False)

    *backtests, baseline = build_backtests(
        [*specs, _TREND_BASELINE], settings, params, hedged=False
    )
    first_sleeve = backtests[0].sleeve
    if first_sleeve and baseline.sleeve:
        # The first filter may have to train. The baseline waits, so both trade the same bars.
        sleeves = (replace(baseline.sleeve, first_bar=first_sleeve.first_bar),)
        baseline = SleeveBacktest(baseline.account, baseline.name, sleeves, engine=baseline.engine)
    return [*backtests, baseline]


def default_method(legs: int) -> str:
    """Name the method that trades this many symbols when the user names none."""
    return "kalman" if legs > 1 else "adaptive"


def market_for(
    legs: Sequence[PriceSeries], backtests: Sequence[Backtest], settings: Settings
) -> Market:
    """Line up price series as the market that these backtests need.

    A sleeve needs the same dates in all its legs. A `bt.Strategy` takes any number of feeds, need
    not trade them all, and may leave each on its own calendar.
    """
    keeps_calendars = settings.strategy.calendar == "own"
    has_sleeves = any(backtest.compiles for backtest in backtests)
    if not has_sleeves:
        return align_own_calendars(legs) if keeps_calendars else align(legs, all_traded=False)
    if keeps_calendars:
        raise InputError(
            "--calendar own is for a bt.Strategy. A hedge needs the same dates in all legs."
        )
    return hedged_market(legs) if len(legs) > 1 else align(legs)


def load_legs(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> list[PriceSeries]:
    """Load a request's prices: by default the sample's pair, or its index for a trend method."""
    names_trend_method = request.methods is not None and any(
        isinstance(spec, str) and spec in TREND_METHODS for spec in method_specs(request.methods)
    )
    default = DEFAULT_TREND if names_trend_method else DEFAULT_PAIR
    return load(request.symbols, request.data, settings.data, progress, default)


def market_and_backtests(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> tuple[Market, list[Backtest]]:
    """Load a request's prices, and build a backtest for each of its methods.

    One symbol is followed as a trend. More are traded as a pair or a basket.
    """
    legs = load_legs(request, settings, progress)
    methods = request.methods or default_method(len(legs))
    backtests = build_backtests(methods, settings, request.params, hedged=len(legs) > 1)
    return market_for(legs, backtests, settings), backtests


def option_notes(
    backtests: Sequence[Backtest], settings: Settings, params: Params, *more_scopes: Scope
) -> list[str]:
    """Return a note on each option or --param that the user set and some backtest ignores.

    `more_scopes` declare what other parts of the run ignore. Any notes from reading the file of
    interest rates come first.
    """
    backtest_scopes = [scope for backtest in backtests for scope in backtest.scopes()]
    user_params = {name for backtest in backtests for name in backtest.user_params}
    built_in_params = [name for name in params or {} if name not in user_params]

    other_scopes = [
        *more_scopes,
        Scope("the filters", built_in_params, reason="--param takes its place"),
    ]
    if settings.job.scheduler:
        other_scopes.append(
            Scope("the cluster", ["workers"], reason="its scheduler shares out the work")
        )

    rate_notes = settings.account.rates.notes if settings.account.rates else ()
    param_notes = check_options(built_in_params, backtest_scopes, "--param {}".format)
    flag_notes = check_options(settings.chosen, backtest_scopes + other_scopes)
    return [*rate_notes, *param_notes, *flag_notes]
