"""Build the one backtest that `signal` and the journal follow, from arguments or saved settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self, cast

from kalmanbt import InputError, join_names
from kalmanbt.feeds import Data, Market, PriceSeries, Progress, list_sources, require_distinct
from kalmanbt.research.backtests import (
    Backtest,
    SleeveBacktest,
    load_legs,
    market_and_backtests,
    option_notes,
)
from kalmanbt.research.inputs import (
    DEFAULT_TREND,
    METHOD_NAMES,
    LoadedPrices,
    TradeRequest,
    build_settings,
    is_given,
    merge_arguments,
)
from kalmanbt.research.selection import build_portfolio, load_portfolio_legs, override_methods
from kalmanbt.research.verdict import unit_warning
from kalmanbt.settings import SAMPLE, Arguments, EvidenceSettings, Settings

# The commands whose saved settings can be followed. None is a settings file that names no command.
_FOLLOWABLE_COMMANDS = (None, "signal", "compare", "trend", "run", "portfolio")
# Marks the settings.toml of a signal that was for a portfolio.
IS_PORTFOLIO = "portfolio"


def arguments_to_follow(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
    """Adapt a backtest's saved arguments for following it live, with the `given` ones on top.

    Its end date is dropped, so that it reaches the latest bar. So are the options of its verdict
    and its benchmark. Whatever the command called its methods or strategy becomes `method`.
    """
    if stored.command not in _FOLLOWABLE_COMMANDS:
        raise InputError(
            f"This takes the settings of compare, trend, run or portfolio, not {stored.command}."
        )

    dropped = {*EvidenceSettings.options(), "benchmark"}
    if stored.command not in (None, "signal"):
        dropped.add("end")
    new_names = dict.fromkeys(("strategy", *METHOD_NAMES), "method")
    kept = {
        new_names.get(name, name): value
        for name, value in stored.values.items()
        if name not in dropped
    }
    unsaved = tuple(new_names.get(name, name) for name in stored.unsaved)
    stored = replace(stored, values=kept, unsaved=unsaved)
    values = merge_arguments(stored, given)

    if stored.command == "portfolio" or values.get(IS_PORTFOLIO):
        values[IS_PORTFOLIO] = True
        stored_methods = stored.values_from(Path()).get("method")
        if stored_methods and is_given(given.get("method")):
            values["method"] = override_methods(stored_methods, given["method"])

    # With no symbols, `trend` traded the sample's index, where `signal` might trade its pair.
    sources = list_sources(cast(Data, values.get("data")))
    on_sample = all(isinstance(source, str) and source == SAMPLE for source in sources)
    if stored.command == "trend" and on_sample and "symbols" not in values:
        values |= {"symbols": list(DEFAULT_TREND), "data": SAMPLE}
    return values


def request_and_settings(
    values: Mapping[str, object], stored: Arguments | None
) -> tuple[TradeRequest, Settings]:
    """Split the arguments of `signal` or a journal into what to trade and the settings for it.

    The settings ask for the latest prices, and for no verdict. Only saved settings, `stored`, can
    describe a portfolio.
    """
    request_names = ("data", "method", "params", "trade", "formation")
    request = TradeRequest._make([values.get("symbols", ()), *map(values.get, request_names)])

    is_portfolio = stored is not None and bool(values.get(IS_PORTFOLIO))
    not_options = {"symbols", "holdings", "map", "data", "method", "params"}
    if is_portfolio:
        not_options |= {"trade", "formation", IS_PORTFOLIO}
    options = {name: value for name, value in values.items() if name not in not_options}
    settings = build_settings("portfolio" if is_portfolio else "signal", options)

    has_other_files = settings.data.has_other_files or values.get("holdings") is not None
    data_settings = replace(settings.data, latest=True, has_other_files=has_other_files)
    return request, replace(settings, data=data_settings, evidence=EvidenceSettings("off"))


def load_followed_prices(
    request: TradeRequest, settings: Settings, stored: Arguments | None, progress: Progress | None
) -> tuple[list[PriceSeries], list[tuple[str, ...]]]:
    """Load the prices for `signal` or a journal, and list the symbols of each sleeve in --trade.

    The listed symbols are written as in the loaded prices. Only a portfolio has such sleeves, so
    for any other backtest the list is empty.
    """
    if settings.command == "portfolio":
        return load_portfolio_legs(request, settings, progress)

    legs = load_legs(request, settings, progress)
    if stored and stored.command == "trend" and len(legs) > 1:
        raise InputError("trend gave each symbol an account of its own. Name the one to follow.")
    require_distinct(legs)
    return legs, []


class FollowedBacktest(NamedTuple):
    """The backtest that a real account follows, with the market that it runs on.

    `legs` are the price series by symbol, before they were lined up. `notes` are for the report.
    """

    market: Market
    backtest: Backtest
    legs: Mapping[str, PriceSeries]
    notes: list[str]

    @classmethod
    def of(
        cls,
        request: TradeRequest,
        settings: Settings,
        legs: Sequence[PriceSeries],
        sleeves: Sequence[Sequence[str]],
        progress: Progress | None,
    ) -> Self:
        """Build the request's one backtest, on prices that are already loaded.

        `sleeves` are the symbols of a portfolio's named sleeves. Several methods are an error.
        """
        by_symbol = {leg.symbol: leg for leg in legs}
        request = request._replace(symbols=(), data=LoadedPrices(by_symbol), trade=sleeves)

        backtests: Sequence[Backtest]
        if settings.command == "portfolio":
            portfolio = build_portfolio(request, settings, None, progress)
            market = portfolio.market
            backtests = portfolio.backtests
            notes = [*portfolio.notes, *unit_warning(backtests)]
        else:
            market, backtests = market_and_backtests(request, settings, progress)
            notes = option_notes(backtests, settings, request.params)
        if len(backtests) > 1:
            raise InputError(
                f"An account follows one method or strategy, and there are {len(backtests)}: "
                f"{join_names(backtest.name for backtest in backtests)}. Choose with --method."
            )

        backtest = backtests[0]
        if not backtest.compiles:
            # A bt.Strategy sizes its own orders. Whole shares apply only to the position shown.
            backtest = backtest.with_terms(whole_shares=False)
        return cls(market, backtest, by_symbol, backtest.require(market, traded=1) + notes)

    @property
    def live_legs(self) -> list[int]:
        """The indexes of the legs that can still be traded on the last bar.

        That is all of them, except those that are only in selected pairs whose term has ended.
        """
        market = self.market
        if not isinstance(self.backtest, SleeveBacktest):
            return list(range(len(market.symbols)))
        sleeves = self.backtest.sleeves
        live = (sleeve for sleeve in sleeves if sleeve.term.closes >= market.clock[-1])
        return sorted({leg for sleeve in live for leg in sleeve.legs_in(market)})

    @property
    def live_prices(self) -> list[PriceSeries]:
        """The price series of the legs that are still traded, which should all end on one bar.

        The list is empty if the feeds have different frequencies, which need not end together.
        """
        if len({frequency.name for frequency in self.market.leg_frequencies}) > 1:
            return []
        return [self.legs[self.market.symbols[leg]] for leg in self.live_legs]
