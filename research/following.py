"""The one backtest that `signal` and the journal follow, from arguments and stored settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from kalmanbt import InputError, listing
from kalmanbt.feeds import Data, Market, PriceSeries, Progress, require_distinct, sources_of
from kalmanbt.research.backtests import (
    Backtest,
    SleeveBacktest,
    legs_of,
    market_and_backtests,
    option_notes,
)
from kalmanbt.research.inputs import (
    DEFAULT_TREND,
    METHOD_NAMES,
    Loaded,
    TradeRequest,
    is_given,
    merged,
    settings_of,
)
from kalmanbt.research.selection import narrowed, portfolio_legs, portfolio_of
from kalmanbt.research.verdict import unit_warning
from kalmanbt.settings import SAMPLE, Arguments, EvidenceSettings, Settings

_FOLLOWED = (None, "signal", "compare", "trend", "run", "portfolio")
# Marks the settings.toml of a signal that was for a portfolio.
IS_PORTFOLIO = "portfolio"


def carried_on(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
    """The settings of a backtest, without those that would keep it from the latest bar."""
    if stored.command not in _FOLLOWED:
        raise InputError(
            f"This takes the settings of compare, trend, run or portfolio, not {stored.command}."
        )
    dropped = {*EvidenceSettings.options(), "benchmark"}
    dropped |= set() if stored.command in (None, "signal") else {"end"}
    renamed = dict.fromkeys(("strategy", *METHOD_NAMES), "method")
    stored = replace(
        stored,
        values={renamed.get(n, n): v for n, v in stored.values.items() if n not in dropped},
        unsaved=tuple(renamed.get(name, name) for name in stored.unsaved),
    )
    values = merged(stored, given)
    if stored.command == "portfolio" or values.get(IS_PORTFOLIO):
        values[IS_PORTFOLIO], earlier = True, stored.values_from(Path()).get("method")
        if earlier and is_given(given.get("method")):
            values["method"] = narrowed(earlier, given["method"])
    sources = sources_of(cast(Data, values.get("data")))
    on_sample = all(isinstance(source, str) and source == SAMPLE for source in sources)
    if stored.command == "trend" and on_sample and "symbols" not in values:
        values |= {"symbols": list(DEFAULT_TREND), "data": SAMPLE}
    return values


def request_and_settings(
    values: Mapping[str, object], stored: Arguments | None
) -> tuple[TradeRequest, Settings]:
    is_portfolio = stored is not None and bool(values.get(IS_PORTFOLIO))
    names = ["data", "method", "params", "trade", "formation"]
    request = TradeRequest._make([values.get("symbols", ()), *map(values.get, names)])
    taken = {"symbols", "holdings", "map", *([*names, IS_PORTFOLIO] if is_portfolio else names[:3])}
    chosen = {name: value for name, value in values.items() if name not in taken}
    settings = settings_of("portfolio" if is_portfolio else "signal", chosen)
    has_files = settings.data.has_other_files or values.get("holdings") is not None
    latest = replace(settings.data, latest=True, has_other_files=has_files)
    return request, replace(settings, data=latest, evidence=EvidenceSettings("off"))


def loaded(
    request: TradeRequest, settings: Settings, stored: Arguments | None, progress: Progress | None
) -> tuple[list[PriceSeries], list[tuple[str, ...]]]:
    """The prices, and a portfolio's named sleeves as the prices spell them."""
    if settings.command == "portfolio":
        return portfolio_legs(request, settings, progress)
    legs = legs_of(request, settings, progress)
    if stored and stored.command == "trend" and len(legs) > 1:
        raise InputError("trend gave each symbol an account of its own. Name the one to follow.")
    require_distinct(legs)
    return legs, []


class Subject(NamedTuple):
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
    ) -> "Subject":
        by_symbol = {leg.symbol: leg for leg in legs}
        request = request._replace(symbols=(), data=Loaded(by_symbol), trade=sleeves)
        backtests: Sequence[Backtest]
        if settings.command == "portfolio":
            held = portfolio_of(request, settings, None, progress)
            market, backtests = held.market, held.backtests
            notes = [*held.notes, *unit_warning(backtests)]
        else:
            market, backtests = market_and_backtests(request, settings, progress)
            notes = option_notes(backtests, settings, request.params)
        if len(backtests) > 1:
            raise InputError(
                f"An account follows one method or strategy, and there are {len(backtests)}: "
                f"{listing(backtest.name for backtest in backtests)}. Choose with --method."
            )
        # Whole shares apply to the position shown, whoever sized the backtest's.
        backtest = backtests[0] if backtests[0].compiles else backtests[0].on(whole_shares=False)
        return cls(market, backtest, by_symbol, backtest.require(market, traded=1) + notes)

    @property
    def live_legs(self) -> list[int]:
        """All but those of selected pairs whose term ended before the last bar."""
        market, backtest = self.market, self.backtest
        if not isinstance(backtest, SleeveBacktest):
            return list(range(len(market.symbols)))
        live = (sleeve for sleeve in backtest.sleeves if sleeve.term.closes >= market.clock[-1])
        return sorted({leg for sleeve in live for leg in sleeve.legs_in(market)})

    @property
    def live_prices(self) -> list[PriceSeries]:
        """Those that should end together, which feeds of different frequencies need not."""
        if len({frequency.name for frequency in self.market.own_frequencies}) > 1:
            return []
        return [self.legs[self.market.symbols[leg]] for leg in self.live_legs]
