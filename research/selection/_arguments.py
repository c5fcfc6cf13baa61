"""From the arguments of `portfolio` to its backtests."""

from collections.abc import Sequence
from dataclasses import replace

from kalmanbt import InputError
from kalmanbt.feeds import Data, PriceSeries, Progress, by_period, require_distinct
from kalmanbt.filters import MOST_LEGS
from kalmanbt.research.backtests import option_notes
from kalmanbt.research.inputs import Folder, Loaded, TradeRequest, load
from kalmanbt.research.selection._portfolio import Portfolio, named_portfolio, selected_portfolio
from kalmanbt.research.selection._portfolio_methods import combinations_of
from kalmanbt.settings import JOB, SAMPLE, SELECTION, Scope, Settings, check_options

_USUAL_FORMATION = 504


def _symbols(sleeve: str | Sequence[str]) -> tuple[str, ...]:
    symbols = tuple(
        str(s).strip() for s in (sleeve.split(",") if isinstance(sleeve, str) else sleeve)
    )
    if not (
        all(symbols) and 1 <= len({s.casefold() for s in symbols}) == len(symbols) <= MOST_LEGS
    ):
        raise InputError(
            f"--trade takes one to {MOST_LEGS} different symbols, such as KO,PEP; got {sleeve!r}."
        )
    return symbols


def _named(
    sleeves: Sequence[tuple[str, ...]],
    data: "Data | Loaded",
    settings: Settings,
    progress: Progress | None,
) -> tuple[list[PriceSeries], list[tuple[str, ...]]]:
    """The prices, and the sleeves with their symbols spelled as the prices have them."""
    names = list(dict.fromkeys(symbol for symbols in sleeves for symbol in symbols))
    loaded = load(names, data, settings.data, progress)
    if len(loaded) != len(names):
        raise InputError(
            "A file in --trade holds several symbols. Give it as --data, and name them."
        )
    own = dict(zip(names, loaded, strict=True))
    legs = by_period(list({leg.symbol: leg for leg in reversed(loaded)}.values())[::-1])
    require_distinct(list({name.casefold(): leg for name, leg in own.items()}.values()))
    return legs, [tuple(own[name].symbol for name in each) for each in sleeves]


def _bars(formation: object) -> int:
    if not str(formation or _USUAL_FORMATION).isdecimal():
        raise InputError(f"A portfolio's --formation is a number of bars; got {formation!r}.")
    return _USUAL_FORMATION if formation is None else int(str(formation))


def _sleeves(request: TradeRequest) -> list[tuple[str, ...]]:
    trade = request.trade
    sleeves = [_symbols(each) for each in ([trade] if isinstance(trade, str) else trade or ())]
    if sleeves and request.symbols:
        raise InputError(
            "Give --trade for sleeves of your own, or symbols to select from; not both."
        )
    return sleeves


def portfolio_legs(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> tuple[list[PriceSeries], list[tuple[str, ...]]]:
    """The prices, and any named sleeves."""
    if sleeves := _sleeves(request):
        return _named(sleeves, request.data, settings, progress)
    data = SAMPLE if request.data is None and not request.symbols else request.data
    return by_period(load(request.symbols, data, settings.data, progress)), []


def portfolio_of(
    request: TradeRequest, settings: Settings, out: Folder, progress: Progress | None
) -> Portfolio:
    symbols, data, methods, params, _, formation = request
    legs_of = [len(symbols) for symbols in _sleeves(request)] or [2]
    combined = combinations_of(methods, max(legs_of) > 1, min(legs_of) == 1, settings, params)
    legs, sleeves = portfolio_legs(request, settings, progress)
    if sleeves:
        found = named_portfolio(legs, sleeves, combined)
    else:
        data = SAMPLE if data is None and not symbols else data
        found = selected_portfolio(legs, _bars(formation), combined, settings, out, progress)
    idle = ("formation", *SELECTION, *JOB) if sleeves else ()
    scope = Scope("this portfolio", idle, reason="--trade names the sleeves, so none is selected")
    notes = [*found.notes, *check_options([] if formation is None else ["formation"], [scope])]
    notes += option_notes(found.backtests, settings, params, scope)
    benchmark = None
    if name := settings.portfolio.benchmark:
        loaded = [leg for leg in legs if leg.symbol.casefold() == name.casefold()]
        benchmark = (loaded or load([name], data, settings.data, progress))[0]
    return replace(found, notes=notes, benchmark=benchmark)
