"""The methods of a portfolio: each hedge method with each trend filter."""

from collections.abc import Iterator
from itertools import product

from kalmanbt import InputError, listing, reject_unknown
from kalmanbt.engines import Sleeve
from kalmanbt.filters import find_method, is_method
from kalmanbt.research.backtests import PortfolioBacktest, backtests_of, specs_of
from kalmanbt.research.inputs import Params
from kalmanbt.settings import BOOK_METHODS, TREND_METHODS, Settings
from kalmanbt.user_code import UserClass, is_file_spec


def _follows_trends(spec: object, otherwise: bool) -> bool:
    if is_file_spec(spec):
        spec = find_method(spec, [True, False])
    if isinstance(spec, str):
        return spec in TREND_METHODS
    fits = [is_method(UserClass(spec).kind, hedged) for hedged in (True, False)]
    return fits[1] if fits[0] != fits[1] else otherwise


def narrowed(earlier: object, chosen: object) -> list[object]:
    """The `chosen` methods, and the earlier ones of a kind that none of those replaces."""
    specs = specs_of(
        chosen.replace("+", ",") if isinstance(chosen, str) and ".py" not in chosen else chosen
    )
    kinds = {_follows_trends(spec, False) for spec in specs}
    return specs + [s for s in specs_of(earlier) if _follows_trends(s, False) not in kinds]


def _sleeves(specs: object, hedged: bool, settings: Settings, params: Params) -> Iterator[Sleeve]:
    for backtest in backtests_of(specs, settings, params, hedged=hedged, strict=False):
        if backtest.sleeve is None:
            raise InputError(
                "A bt.Strategy sizes its own orders, so it cannot be a sleeve. Use run."
            )
        backtest.sleeve.rule.check(levels=True)
        yield backtest.sleeve


def combinations_of(
    methods: object, has_hedges: bool, has_trends: bool, settings: Settings, params: Params
) -> list[PortfolioBacktest]:
    """Each has a sleeve of each kind, with no symbols yet."""
    specs, kinds = [] if methods is None else specs_of(methods), []
    for hedged, is_there, usual in (
        (True, has_hedges, BOOK_METHODS),
        (False, has_trends, "adaptive"),
    ):
        own = [spec for spec in specs if _follows_trends(spec, not has_hedges) != hedged]
        if is_there:
            kinds.append(list(_sleeves(own or usual, hedged, settings, params)))
        elif own:
            what = "a pair or basket" if hedged else "a single symbol"
            raise InputError(f"{listing(map(str, own))} needs {what} to trade, given with --trade.")
    accepted = {name for kind in kinds for s in kind for name in (*s.method.params, *s.user_params)}
    reject_unknown(params or {}, accepted, "parameter")
    named = 2 if len(kinds[-1]) > 1 else 1  # The one filter beside hedges goes without saying.
    return [
        PortfolioBacktest(
            settings.account,
            "+".join(s.method.name for s in each[:named]),
            each,
            engine=settings.running.engine,
        )
        for each in product(*kinds)
    ]
