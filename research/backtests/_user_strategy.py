"""A user's `bt.Strategy` as a backtest."""

import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import backtrader as bt

from kalmanbt import InputError
from kalmanbt.engines.event import AccountBroker, Session, Setup
from kalmanbt.feeds import Market
from kalmanbt.research.backtests._backtest import Backtest
from kalmanbt.settings import COMPILED, SIZING, Scope, Settings, StrategySettings, check_options
from kalmanbt.strategies import TradedStrategy, init_keywords
from kalmanbt.user_code import ClassInFile, UserClass, guard_advice, keyword_defaults, mentioned

_UTC_NOTE = "The strategy's clock is UTC. If that is not the market's, give --timezone."
_SETUP_NOTE = "setup() is not called. To be given the Cerebro, name its argument cerebro."
_SIZER_NOTE = "--sizer has no effect: every order gives its own size."


def is_strategy(spec: object) -> bool:
    return inspect.isclass(spec) and issubclass(spec, bt.Strategy) and spec is not bt.Strategy


def _is_hook(setup: Setup, strategy: type) -> bool:
    """Whether a function of one argument is meant for our Cerebro, or for the user's own ends."""
    used = mentioned([setup])
    on_cerebro = used & {"broker", *dir(bt.Cerebro)} - {"Cerebro", "run"}
    return bool(on_cerebro) and "Cerebro" not in used and "setup" not in mentioned([strategy])


def _setup_beside(code: UserClass) -> tuple[Setup | None, list[str]]:
    """The function `setup(cerebro)`, or a note that one of that name is left alone."""
    source = code.source
    in_file = source.module if isinstance(source, ClassInFile) else None
    setup = getattr(in_file or sys.modules.get(code.kind.__module__), "setup", None)
    if not inspect.isfunction(setup):
        return None, []
    needed = [n for n in inspect.signature(setup).parameters if n not in keyword_defaults(setup)]
    is_near = in_file is not None and setup.__module__ == in_file.__name__ and len(needed) == 1
    if needed == ["cerebro"] or (is_near and _is_hook(setup, code.kind)):
        return setup, []
    return None, [_SETUP_NOTE] if is_near else []


class _Watched(bt.Sizer):
    """A sizer that leaves a note with the broker, and takes it back once it is asked."""

    def set(self, strategy: bt.Strategy, broker: AccountBroker) -> None:
        super().set(strategy, broker)
        broker.notes.append(_SIZER_NOTE)

    def getsizing(self, data: bt.DataBase, isbuy: bool) -> object:
        with suppress(ValueError):
            self.broker.notes.remove(_SIZER_NOTE)
        return super().getsizing(data, isbuy)


_SIZERS = {
    "percent": (type("Percent", (bt.sizers.PercentSizer, _Watched), {}), "percents"),
    "fixed": (type("Fixed", (bt.sizers.FixedSize, _Watched), {}), "stake"),
}


@dataclass(frozen=True)
class StrategyBacktest(Backtest):
    """Only Backtrader can run it. `setup` is kept here only for a class that has no file."""

    code: UserClass
    settings: StrategySettings
    setup: Setup | None = None

    @classmethod
    def of(cls, source: object, settings: Settings, params: Mapping[str, object]) -> Self:
        """Its parameters are its `params` and the keywords of its `__init__`."""
        strategy: type[bt.Strategy] = UserClass(source).kind
        keywords = keyword_defaults(strategy.__init__)
        defaults = keywords | dict(strategy.params._getitems())
        if issubclass(strategy, TradedStrategy):
            defaults |= {n: keywords[n] for n in init_keywords(strategy) & keywords.keys()}
        code = UserClass(source, defaults).bound(params)
        setup = None if isinstance(source, ClassInFile) else _setup_beside(code)[0]
        return cls(settings.account, strategy.__name__, code, settings.strategy, setup).by(
            settings.running.engine
        )

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return (self.code,)

    @property
    def options(self) -> dict[str, object]:
        return super().options | {n: getattr(self.settings, n) for n in self.settings.chosen}

    @property
    def identity(self) -> object:
        return super().identity, sorted(self.account.given)

    def scopes(self) -> Iterator[Scope]:
        yield from super().scopes()
        if self.engine == COMPILED:
            yield Scope(self.name, ["engine"], reason="a bt.Strategy always uses Backtrader")

    def changed(self, values: Mapping[str, object]) -> Self:
        ours = {name: value for name, value in values.items() if name not in self.user_params}
        if "calendar" in ours:
            raise InputError("--calendar cannot be in a --grid: all runs share their bars.")
        settings = self.settings.changed(ours)
        return replace(super().changed(values), code=self.code.bound(values), settings=settings)

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        market.require_bars(traded, f"{traded} to trade")
        if not issubclass(self.code.kind, TradedStrategy):
            reason = "does not apply: your strategy sizes its own orders"
            check_options(self.account.chosen, [Scope(self.name, SIZING, (), reason, refuses=True)])
        elif market.present is not None or self.settings.sizer:
            raise InputError(f"{self.name} takes no --sizer, and needs its legs on one calendar.")
        source, offsets, notes = self.code.source, market.utc_offsets, _setup_beside(self.code)[1]
        if isinstance(source, ClassInFile) and (advice := guard_advice(source.path, source.text)):
            notes.append(advice)
        if market.index.tz is not None and (offsets is None or not offsets.any()):
            notes.append(_UTC_NOTE)
        alone = Scope(
            self.name, [] if market.symbols[1:] else ["calendar"], (), "it has one symbol"
        )
        notes += check_options(self.settings.chosen, [alone])
        return notes + super().require(market, traded)

    def _set_up(self, cerebro: bt.Cerebro) -> None:
        if setup := self.setup or _setup_beside(self.code)[0]:
            setup(cerebro)
        if self.settings.sizer:
            kind, _, size = self.settings.sizer.partition(":")
            sizer, keyword = _SIZERS[kind]
            cerebro.sizers.clear()
            cerebro.addsizer(sizer, **{keyword: float(size)})

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        return self._open(market, self.code.kind, self.code.arguments, last_bar, self._set_up)
