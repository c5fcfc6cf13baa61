"""Combine a portfolio's methods: each hedge method with each trend filter."""

from itertools import product

from kalmanbt import InputError, join_names, reject_unknown
from kalmanbt.engines import Sleeve
from kalmanbt.filters import find_method, is_method
from kalmanbt.research.backtests import PortfolioBacktest, build_backtests, method_specs
from kalmanbt.research.inputs import Params
from kalmanbt.settings import BOOK_METHODS, TREND_METHODS, Settings
from kalmanbt.user_code import UserClass, is_file_spec


def _is_trend_method(spec: object, default: bool) -> bool:
    """Whether a method follows one symbol's trend, and does not hedge.

    A user's class that could do both, or neither, gets the `default`.
    """
    if is_file_spec(spec):
        spec = find_method(spec, [True, False])
    if isinstance(spec, str):
        return spec in TREND_METHODS

    user_class = UserClass(spec).user_class
    can_hedge = is_method(user_class, True)
    can_follow_trends = is_method(user_class, False)
    return default if can_hedge == can_follow_trends else can_follow_trends


def override_methods(stored: object, chosen: object) -> list[object]:
    """Replace a portfolio's `stored` methods with the `chosen` ones, kind by kind.

    If only a hedge method is chosen, the stored trend filters stay, and the other way round.
    `chosen` may join one of each with a plus, as a result's name does: "kalman+steady".
    """
    if isinstance(chosen, str) and ".py" not in chosen:
        chosen = chosen.replace("+", ",")
    specs = method_specs(chosen)
    replaced = {_is_trend_method(spec, False) for spec in specs}
    kept = [spec for spec in method_specs(stored) if _is_trend_method(spec, False) not in replaced]
    return specs + kept


def _build_sleeves(specs: object, hedged: bool, settings: Settings, params: Params) -> list[Sleeve]:
    """Build a sleeve with no symbols for each method, and refuse a `bt.Strategy`."""
    sleeves = []
    for backtest in build_backtests(specs, settings, params, hedged=hedged, strict=False):
        if backtest.sleeve is None:
            raise InputError(
                "A bt.Strategy sizes its own orders, so it cannot be a sleeve. Use run."
            )
        backtest.sleeve.rule.check(levels=True)
        sleeves.append(backtest.sleeve)
    return sleeves


def method_combinations(
    methods: object, has_hedges: bool, has_trends: bool, settings: Settings, params: Params
) -> list[PortfolioBacktest]:
    """Build a backtest for each combination of a hedge method and a trend filter.

    Each has a hedged sleeve if the portfolio `has_hedges`, and a trend sleeve if it `has_trends`.
    Those have no symbols yet. A kind for which the user names no method gets the default ones.
    """
    specs = [] if methods is None else method_specs(methods)
    sleeves_by_kind = []
    for hedged, is_needed, default_specs in (
        (True, has_hedges, BOOK_METHODS),
        (False, has_trends, "adaptive"),
    ):
        named = [spec for spec in specs if _is_trend_method(spec, not has_hedges) != hedged]
        if is_needed:
            sleeves_by_kind.append(_build_sleeves(named or default_specs, hedged, settings, params))
        elif named:
            needs = "a pair or basket" if hedged else "a single symbol"
            raise InputError(
                f"{join_names(map(str, named))} needs {needs} to trade, given with --trade."
            )

    known_params: set[str] = set()
    for sleeves in sleeves_by_kind:
        for sleeve in sleeves:
            known_params.update(sleeve.method.params, sleeve.user_params)
    reject_unknown(params or {}, known_params, "parameter")

    # Beside hedge methods, a trend filter is in the backtests' names only if there are several.
    kinds_in_name = 2 if len(sleeves_by_kind[-1]) > 1 else 1
    engine = settings.running.engine
    backtests = []
    for combination in product(*sleeves_by_kind):
        name = "+".join(sleeve.method.name for sleeve in combination[:kinds_in_name])
        backtests.append(PortfolioBacktest(settings.account, name, combination, engine=engine))
    return backtests
