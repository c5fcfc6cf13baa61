"""Backtests of one sleeve or of a portfolio of sleeves, on either engine."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from kalmanbt import InputError
from kalmanbt.account import booking_bars, starting_bar
from kalmanbt.analytics import LegGroup
from kalmanbt.engines import Result, Sleeve, Term
from kalmanbt.engines.books import Books
from kalmanbt.engines.compiled import (
    CompiledSleeves,
    Variation,
    build_batch,
    fillable_bars,
    run_batch,
)
from kalmanbt.engines.event import Session
from kalmanbt.feeds import Market, Progress, no_progress
from kalmanbt.indicators import Hedge, Trend
from kalmanbt.numerics import Bools
from kalmanbt.research.backtests._backtest import Backtest, Measure
from kalmanbt.settings import COMPILED, Scope
from kalmanbt.strategies import BasketStrategy, CrossoverStrategy, PortfolioStrategy
from kalmanbt.user_code import UserClass


@dataclass(frozen=True)
class SleeveBacktest(Backtest):
    """A backtest of one sleeve, which trades all the market's symbols with all the equity.

    `sleeves` holds that one sleeve. Only the subclass for portfolios has more, or more `slots`.
    """

    sleeves: tuple[Sleeve, ...]
    slots: int = 1
    compiles: ClassVar[bool] = True

    @property
    def sleeve(self) -> Sleeve | None:
        return self.sleeves[0]

    @property
    def _representative_sleeves(self) -> list[Sleeve]:
        """One trend sleeve and one hedged sleeve, of those that the backtest has.

        The other sleeves of each kind have the same method and rule, on other legs.
        """
        by_hedged = {sleeve.method.style.hedged: sleeve for sleeve in self.sleeves}
        return [by_hedged[hedged] for hedged in sorted(by_hedged)]

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return tuple(code for sleeve in self._representative_sleeves for code in sleeve.user_code)

    @property
    def options(self) -> dict[str, object]:
        """The built-in options of the sleeves and of the account, with their values."""
        options: dict[str, object] = {}
        for sleeve in self._representative_sleeves:
            options |= sleeve.options
        return options | super().options

    def scopes(self) -> Iterator[Scope]:
        return (scope for sleeve in self.sleeves for scope in sleeve.scopes())

    def traded_groups(self, market: Market) -> list[LegGroup]:
        """List each sleeve's legs, with the dates between which it trains and trades on them."""
        groups = ((tuple(sleeve.legs_in(market)), sleeve.term) for sleeve in self.sleeves)
        return [LegGroup(legs, term.since, term.closes) for legs, term in dict.fromkeys(groups)]

    def changed(self, values: Mapping[str, object]) -> Self:
        sleeves = tuple(sleeve.changed(values) for sleeve in self.sleeves)
        return replace(super().changed(values), sleeves=sleeves)

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        """Refuse a market or settings that the sleeve cannot run on, and return any warnings."""
        sleeve = self.sleeves[0]
        notes = sleeve.require(market, traded) + super().require(market, traded)
        sleeve.rule.check(levels=not in_grid)
        return notes + self.engine_notes(len(market))

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        """Set up Backtrader with the sleeve's strategy: a basket's, or a trend's crossover."""
        [sleeve] = self.sleeves
        method = sleeve.method
        rule = sleeve.rule

        indicator_params: dict[str, object] = {"method": method}
        if method.style.hedged or method.trains:
            indicator_params["train"] = sleeve.first_bar
        arguments = {name: getattr(rule.settings, name) for name in method.style.options}

        if method.style.hedged:
            arguments["hedge"] = Hedge
            arguments["hedge_params"] = indicator_params
            arguments["rule"] = rule.code or rule.settings.rule
            return self._open_session(market, BasketStrategy, arguments, last_bar)

        arguments["warmup"] = sleeve.first_bar
        arguments["rule"] = rule.code
        arguments["trend"] = Trend
        arguments["trend_params"] = indicator_params
        return self._open_session(market, CrossoverStrategy, arguments, last_bar)

    def compiled_sleeves(self, market: Market) -> CompiledSleeves:
        """Score the sleeves on the market, ready for the compiled engine to run on any terms."""
        return CompiledSleeves(self.sleeves, self.slots, market, starting_bar(self.account, market))

    def books(self, market: Market, progress: Progress = no_progress) -> Books:
        """Trade the sleeves on the chosen engine, and return the raw fills, fees and equity."""
        if self.engine != COMPILED:
            return super().books(market, progress)
        with self.blaming():
            return self.compiled_sleeves(market).books(self.account)

    def measurer(self, market: Market, variation: Variation) -> Measure:
        batch = build_batch(self.sleeves[0], market, variation, starting_bar(self.account, market))
        return partial(run_batch, market, batch)


@dataclass(frozen=True)
class PortfolioBacktest(SleeveBacktest):
    """A backtest of sleeves that each trade their own symbols, in one of the account's `slots`."""

    @property
    def sleeve(self) -> None:
        return None

    @property
    def options(self) -> dict[str, object]:
        """The built-in options in force, with `filter` naming the method of any trend sleeves."""
        options = super().options
        for sleeve in self._representative_sleeves:
            if not sleeve.method.style.hedged:
                options["filter"] = sleeve.method.name
        return options

    def with_sleeves(self, specs: Iterable[tuple[tuple[str, ...], Term]], slots: int) -> Self:
        """Return a copy with a sleeve for each (symbols, term) in `specs`, and this many `slots`.

        A `Term` has the dates between which a sleeve trains and trades, and a slot is one equal
        share of the equity. A single symbol gets this backtest's trend method, and several get its
        hedge method.
        """
        by_hedged = {sleeve.method.style.hedged: sleeve for sleeve in self.sleeves}
        sleeves = []
        for symbols, term in specs:
            hedged = len(symbols) > 1
            sleeves.append(replace(by_hedged[hedged], symbols=symbols, term=term))
        return replace(self, sleeves=tuple(sleeves), slots=slots)

    def idle_bars(self, market: Market) -> int:
        """Count the bars before any sleeve has a price for all of its legs."""
        shared = (market.shared_bars(sleeve.legs_in(market)) for sleeve in self.sleeves)
        return min(int(bars[0]) for bars in shared if len(bars))

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        """Refuse a market on which no sleeve can trade, and warn of each that has too few bars."""
        if self.account.fill == "next-open":
            market.require_opens()

        notes = []
        for sleeve in self.sleeves:
            if sleeve.term.opens is not None:  # A selected pair trains on its formation bars.
                continue
            sleeve.method.require(len(sleeve.symbols), sleeve.first_bar)
            bars = len(market.shared_bars(sleeve.legs_in(market)))
            if bars < sleeve.first_bar + traded:
                notes.append(
                    f"{sleeve.name} has {bars:,} bars, too few to prepare on "
                    f"{sleeve.first_bar:,} and trade. Its share stays in cash."
                )

        if len(notes) == len(self.sleeves):
            remedy = "Give more history or shorter windows."
            raise InputError(f"No sleeve can trade. {notes[0]} {remedy}")
        return notes + self.engine_notes(len(market) * self.slots)

    def _needed_bars(self, market: Market) -> Bools:
        """Mark the bars that each leg's feed must deliver to Backtrader, as (leg, bar).

        A feed runs while its sleeves do, and until their closing orders are booked.
        """
        needed = np.zeros(market.close.shape, bool)
        booked_on = booking_bars(self.account, market)
        for sleeve in self.sleeves:
            first, end = np.searchsorted(market.clock, [sleeve.term.since, sleeve.term.closes])
            closing_bar = min(end, len(market) - 1)
            for leg in sleeve.legs_in(market):
                row = leg % len(booked_on)  # There may be one row for all the legs.
                needed[leg, first : booked_on[row, closing_bar] + 1] = True
        needed[0] = True  # The first feed keeps the time.
        needed[:, -1] = True
        return needed

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        """Set up Backtrader with a feed for each symbol, which runs while its sleeves do.

        Over a gap in its prices a feed repeats its last close. Its `priced` and `fillable` lines
        tell the strategy which bars are real, and on which an order can be filled.
        """
        market = self.mark_fillable(market)
        needed = self._needed_bars(market)

        priced = np.asarray(market.present, float)
        fillable = np.ones(priced.shape) if market.fillable is None else 1.0 * market.fillable
        flags = tuple(
            {"priced": leg_priced, "fillable": leg_fillable}
            for leg_priced, leg_fillable in zip(priced, fillable, strict=True)
        )
        opens = np.where(market.open > 0, market.open, market.close)
        feeds = replace(market, present=needed, other_columns=flags, open=opens)

        arguments = {"sleeves": self.sleeves, "slots": self.slots}
        return self._open_session(feeds, PortfolioStrategy, arguments, last_bar)

    def mark_fillable(self, market: Market) -> Market:
        return replace(market, fillable=fillable_bars(market, self.sleeves))

    def compiled_sleeves(self, market: Market) -> CompiledSleeves:
        return super().compiled_sleeves(self.mark_fillable(market))

    def result(self, market: Market, books: Books) -> Result:
        return super().result(self.mark_fillable(market), books)

    def measurer(self, market: Market, variation: Variation) -> Measure:
        scored = self.compiled_sleeves(market)
        return lambda account, _levels, marks, since: scored.measure(account, marks, since)
