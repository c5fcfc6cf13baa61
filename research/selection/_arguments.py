"""Turn the arguments of `portfolio` into its prices and backtests."""

from collections.abc import Sequence
from dataclasses import replace

from kalmanbt import InputError
from kalmanbt.feeds import Data, PriceSeries, Progress, relabel_by_period, require_distinct
from kalmanbt.filters import MOST_LEGS
from kalmanbt.research.backtests import option_notes
from kalmanbt.research.inputs import Folder, LoadedPrices, TradeRequest, load
from kalmanbt.research.selection._portfolio import Portfolio, named_portfolio, selected_portfolio
from kalmanbt.research.selection._portfolio_methods import method_combinations
from kalmanbt.settings import JOB, SAMPLE, SELECTION, Scope, Settings, check_options

_DEFAULT_FORMATION_BARS = 504


def _parse_sleeve(sleeve: str | Sequence[str]) -> tuple[str, ...]:
    """Read one value of --trade, such as "KO,PEP", as the symbols of a sleeve."""
    items = sleeve.split(",") if isinstance(sleeve, str) else sleeve
    symbols = tuple(str(item).strip() for item in items)
    are_distinct = len({symbol.casefold() for symbol in symbols}) == len(symbols)
    if not (all(symbols) and are_distinct and 1 <= len(symbols) <= MOST_LEGS):
        raise InputError(
            f"--trade takes one to {MOST_LEGS} different symbols, such as KO,PEP; got {sleeve!r}."
        )
    return symbols


def _named_sleeves(request: TradeRequest) -> list[tuple[str, ...]]:
    """List the symbols of each sleeve that --trade names. There are none if pairs are selected."""
    trades = [request.trade] if isinstance(request.trade, str) else request.trade
    sleeves = [_parse_sleeve(trade) for trade in trades or ()]
    if sleeves and request.symbols:
        raise InputError(
            "Give --trade for sleeves of your own, or symbols to select from; not both."
        )
    return sleeves


def _parse_formation(formation: object) -> int:
    """Read a portfolio's --formation, which unlike a scan's must be a number of bars."""
    if not str(formation or _DEFAULT_FORMATION_BARS).isdecimal():
        raise InputError(f"A portfolio's --formation is a number of bars; got {formation!r}.")
    return _DEFAULT_FORMATION_BARS if formation is None else int(str(formation))


def _load_named_sleeves(
    sleeves: Sequence[tuple[str, ...]],
    data: "Data | LoadedPrices",
    settings: Settings,
    progress: Progress | None,
) -> tuple[list[PriceSeries], list[tuple[str, ...]]]:
    """Load the prices of the sleeves' symbols. Return them, and each sleeve's symbols as loaded.

    The user may have typed a symbol in another case, or given the path of its file.
    """
    names = list(dict.fromkeys(name for sleeve in sleeves for name in sleeve))
    prices = load(names, data, settings.data, progress)
    if len(prices) != len(names):
        raise InputError(
            "A file in --trade holds several symbols. Give it as --data, and name them."
        )
    by_name = dict(zip(names, prices, strict=True))

    # Names that differ only in case share one leg. Any other two for one symbol are refused.
    by_symbol = {leg.symbol: leg for leg in reversed(prices)}
    legs = relabel_by_period(list(reversed(by_symbol.values())))
    by_folded_name = {name.casefold(): leg for name, leg in by_name.items()}
    require_distinct(list(by_folded_name.values()))

    return legs, [tuple(by_name[name].symbol for name in sleeve) for sleeve in sleeves]


def _data_or_sample(request: TradeRequest) -> "Data | LoadedPrices":
    """Return the source to select pairs from, which is the sample if the user gave no prices."""
    return SAMPLE if request.data is None and not request.symbols else request.data


def load_portfolio_legs(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> tuple[list[PriceSeries], list[tuple[str, ...]]]:
    """Load a portfolio's prices, and return them with the symbols of any sleeves in --trade."""
    if sleeves := _named_sleeves(request):
        return _load_named_sleeves(sleeves, request.data, settings, progress)
    legs = load(request.symbols, _data_or_sample(request), settings.data, progress)
    return relabel_by_period(legs), []


def build_portfolio(
    request: TradeRequest, settings: Settings, out: Folder, progress: Progress | None
) -> Portfolio:
    """Load a portfolio's prices, name or select its sleeves, and build a backtest for each method.

    `out` is the folder that keeps the finished blocks of a selection, so that it can be resumed.
    """
    # Without --trade, every sleeve is a pair.
    leg_counts = [len(symbols) for symbols in _named_sleeves(request)] or [2]
    has_hedges = max(leg_counts) > 1
    has_trends = min(leg_counts) == 1
    methods = method_combinations(request.methods, has_hedges, has_trends, settings, request.params)

    legs, sleeves = load_portfolio_legs(request, settings, progress)
    if sleeves:
        data = request.data
        portfolio = named_portfolio(legs, sleeves, methods)
    else:
        data = _data_or_sample(request)
        formation = _parse_formation(request.formation)
        portfolio = selected_portfolio(legs, formation, methods, settings, out, progress)

    ignored = ("formation", *SELECTION, *JOB) if sleeves else ()
    reason = "--trade names the sleeves, so none is selected"
    scope = Scope("this portfolio", ignored, reason=reason)
    notes = list(portfolio.notes)
    if request.formation is not None:
        notes += check_options(["formation"], [scope])
    notes += option_notes(portfolio.backtests, settings, request.params, scope)

    benchmark = None
    if name := settings.portfolio.benchmark:
        matches = [leg for leg in legs if leg.symbol.casefold() == name.casefold()]
        if not matches:
            matches = load([name], data, settings.data, progress)
        benchmark = matches[0]
    return replace(portfolio, notes=notes, benchmark=benchmark)
