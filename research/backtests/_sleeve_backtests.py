"""Backtests of sleeves, one or many, on either engine."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from kalmanbt import InputError
from kalmanbt.account import booking_bars, starting_bar
from kalmanbt.analytics import Together
from kalmanbt.engines import Result, Sleeve, Term
from kalmanbt.engines.books import Books
from kalmanbt.engines.compiled import CompiledSleeves, Variation, fillable_bars, prepare, run_batch
from kalmanbt.engines.event import Session
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.indicators import Hedge, Trend
from kalmanbt.research.backtests._backtest import Backtest, Measure
from kalmanbt.settings import COMPILED, Scope
from kalmanbt.strategies import BasketStrategy, CrossoverStrategy, PortfolioStrategy
from kalmanbt.user_code import UserClass


@dataclass(frozen=True)
class SleeveBacktest(Backtest):
    """A sleeve that trades the whole market, with all the equity."""

    sleeves: tuple[Sleeve, ...]
    slots: int = 1
    compiles: ClassVar[bool] = True

    @property
    def sleeve(self) -> Sleeve | None:
        return self.sleeves[0]

    @property
    def _kinds(self) -> list[Sleeve]:
        """A trend sleeve and a hedged one, if there are such. Others differ only in their legs."""
        kinds = {sleeve.method.style.hedged: sleeve for sleeve in self.sleeves}
        return [kinds[hedged] for hedged in sorted(kinds)]

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return tuple(code for sleeve in self._kinds for code in sleeve.user_code)

    @property
    def options(self) -> dict[str, object]:
        return {n: v for sleeve in self._kinds for n, v in sleeve.options.items()} | super().options

    def scopes(self) -> Iterator[Scope]:
        return (scope for sleeve in self.sleeves for scope in sleeve.scopes())

    def traded(self, market: Market) -> list[Together]:
        terms = ((tuple(each.legs_in(market)), each.term) for each in self.sleeves)
        return [Together(legs, term.since, term.closes) for legs, term in dict.fromkeys(terms)]

    def changed(self, values: Mapping[str, object]) -> Self:
        sleeves = tuple(sleeve.changed(values) for sleeve in self.sleeves)
        return replace(super().changed(values), sleeves=sleeves)

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        notes = self.sleeves[0].require(market, traded) + super().require(market, traded)
        self.sleeves[0].rule.check(levels=not in_grid)
        return notes + self.engine_notes(len(market))

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        [sleeve] = self.sleeves
        method, rule = sleeve.method, sleeve.rule
        training = {"train": sleeve.first_bar} if method.style.hedged or method.trains else {}
        arguments: dict[str, object] = {n: getattr(rule.settings, n) for n in method.style.options}
        if not method.style.hedged:
            arguments |= {"warmup": sleeve.first_bar, "rule": rule.code}
            arguments |= {"trend": Trend, "trend_params": {"method": method, **training}}
            return self._open(market, CrossoverStrategy, arguments, last_bar)
        arguments |= {"hedge": Hedge, "hedge_params": {"method": method, **training}}
        arguments["rule"] = rule.code or rule.settings.rule
        return self._open(market, BasketStrategy, arguments, last_bar)

    def compiled(self, market: Market) -> CompiledSleeves:
        return CompiledSleeves(self.sleeves, self.slots, market, starting_bar(self.account, market))

    def books(self, market: Market, progress: Progress = quiet) -> Books:
        if self.engine != COMPILED:
            return super().books(market, progress)
        with self.blaming():
            return self.compiled(market).books(self.account)

    def prepared(self, market: Market, variation: Variation) -> Measure:
        batch = prepare(self.sleeves[0], market, variation, starting_bar(self.account, market))
        return lambda account, levels, *bars: run_batch(market, batch, account, levels, *bars)


@dataclass(frozen=True)
class PortfolioBacktest(SleeveBacktest):
    """Sleeves that name their own symbols, each with one of the account's `slots`."""

    @property
    def sleeve(self) -> None:
        return None

    @property
    def options(self) -> dict[str, object]:
        trends = [s.method.name for s in self._kinds if not s.method.style.hedged]
        return super().options | ({"filter": trends[0]} if trends else {})

    def holding(self, members: Iterable[tuple[tuple[str, ...], Term]], slots: int) -> Self:
        """The same methods, on these symbols for these terms."""
        kinds = {sleeve.method.style.hedged: sleeve for sleeve in self.sleeves}
        sleeves = (replace(kinds[len(legs) > 1], symbols=legs, term=term) for legs, term in members)
        return replace(self, sleeves=tuple(sleeves), slots=slots)

    def idle_bars(self, market: Market) -> int:
        shared = (market.shared_bars(sleeve.legs_in(market)) for sleeve in self.sleeves)
        return min(int(bars[0]) for bars in shared if len(bars))

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        """Refuse what no sleeve could run, and name those whose prices are too few."""
        if self.account.fill == "next-open":
            market.require_opens()
        notes = []
        for sleeve in (sleeve for sleeve in self.sleeves if sleeve.term.opens is None):
            sleeve.method.require(len(sleeve.symbols), sleeve.first_bar)
            if (
                bars := len(market.shared_bars(sleeve.legs_in(market)))
            ) < sleeve.first_bar + traded:
                notes.append(
                    f"{sleeve.name} has {bars:,} bars, too few to prepare on "
                    f"{sleeve.first_bar:,} and trade. Its share stays in cash."
                )
        if len(notes) == len(self.sleeves):
            remedy = "Give more history or shorter windows."
            raise InputError(f"No sleeve can trade. {notes[0]} {remedy}")
        return notes + self.engine_notes(len(market) * self.slots)

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        """A feed runs while its sleeves do. It carries its close over gaps, and flags them."""
        market, needed = self.fillable(market), np.zeros(market.close.shape, bool)
        booked = booking_bars(self.account, market)
        for sleeve in self.sleeves:
            first, end = np.searchsorted(market.clock, [sleeve.term.since, sleeve.term.closes])
            for leg in sleeve.legs_in(market):
                needed[leg, first : booked[leg % len(booked), min(end, len(market) - 1)] + 1] = True
        needed[0] = needed[:, -1] = True  # The first feed keeps the time.
        priced = np.asarray(market.present, float)
        fillable = np.ones(priced.shape) if market.fillable is None else 1.0 * market.fillable
        flags = tuple({"priced": p, "fillable": f} for p, f in zip(priced, fillable, strict=True))
        opens = np.where(market.open > 0, market.open, market.close)
        carried = replace(market, present=needed, other_columns=flags, open=opens)
        arguments = {"sleeves": self.sleeves, "slots": self.slots}
        return self._open(carried, PortfolioStrategy, arguments, last_bar)

    def fillable(self, market: Market) -> Market:
        return replace(market, fillable=fillable_bars(market, self.sleeves))

    def compiled(self, market: Market) -> CompiledSleeves:
        return super().compiled(self.fillable(market))

    def result(self, market: Market, books: Books) -> Result:
        return super().result(self.fillable(market), books)

    def prepared(self, market: Market, variation: Variation) -> Measure:
        scored = self.compiled(market)
        return lambda account, _, marks, since: scored.measure(account, marks, since)
