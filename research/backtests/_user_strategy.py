"""The backtest of a user's `bt.Strategy`, with its `setup(cerebro)` hook and its sizer."""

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
from kalmanbt.user_code import (
    ClassInFile,
    UserClass,
    keyword_defaults,
    main_guard_advice,
    names_used_by,
)

_UTC_NOTE = "The strategy's clock is UTC. If that is not the market's, give --timezone."
_SETUP_NOTE = "setup() is not called. To be given the Cerebro, name its argument cerebro."
_SIZER_NOTE = "--sizer has no effect: every order gives its own size."


def is_strategy(spec: object) -> bool:
    """Whether `spec` is a subclass of `bt.Strategy`, other than that class itself."""
    return inspect.isclass(spec) and issubclass(spec, bt.Strategy) and spec is not bt.Strategy


def _configures_cerebro(setup: Setup, strategy: type) -> bool:
    """Guess whether a `setup` function of one argument is meant to be given our Cerebro.

    It is if it uses a Cerebro's attributes, makes no Cerebro of its own, and is not a helper that
    the strategy calls.
    """
    names_used = names_used_by([setup])
    cerebro_attributes = {"broker", *dir(bt.Cerebro)} - {"Cerebro", "run"}
    return (
        bool(names_used & cerebro_attributes)
        and "Cerebro" not in names_used
        and "setup" not in names_used_by([strategy])
    )


def _find_setup(code: UserClass) -> tuple[Setup | None, list[str]]:
    """Find the hook `setup(cerebro)` in a strategy's module, and return it or None, with notes.

    There is a note if the file has a `setup` of one argument that is not taken for the hook.
    """
    source = code.source
    file_module = source.module if isinstance(source, ClassInFile) else None
    module = file_module or sys.modules.get(code.user_class.__module__)
    setup = getattr(module, "setup", None)
    if not inspect.isfunction(setup):
        return None, []

    parameters = inspect.signature(setup).parameters
    required = [name for name in parameters if name not in keyword_defaults(setup)]
    if required == ["cerebro"]:
        return setup, []

    is_defined_in_file = file_module is not None and setup.__module__ == file_module.__name__
    if not is_defined_in_file or len(required) != 1:
        return None, []
    if _configures_cerebro(setup, code.user_class):
        return setup, []
    return None, [_SETUP_NOTE]


class _WarnsIfUnused(bt.Sizer):
    """A base for sizers that leaves a note in the result if no order ever asks for a size."""

    def set(self, strategy: bt.Strategy, broker: AccountBroker) -> None:
        super().set(strategy, broker)
        broker.notes.append(_SIZER_NOTE)

    def getsizing(self, data: bt.DataBase, isbuy: bool) -> object:
        """Size an order, and withdraw the note that says that the sizer is unused."""
        with suppress(ValueError):
            self.broker.notes.remove(_SIZER_NOTE)
        return super().getsizing(data, isbuy)


# For each NAME in --sizer NAME:SIZE, the sizer's class and the parameter that takes the size.
_SIZERS = {
    "percent": (type("Percent", (bt.sizers.PercentSizer, _WarnsIfUnused), {}), "percents"),
    "fixed": (type("Fixed", (bt.sizers.FixedSize, _WarnsIfUnused), {}), "stake"),
}


@dataclass(frozen=True)
class StrategyBacktest(Backtest):
    """A backtest of a user's `bt.Strategy`, which only Backtrader can run.

    `code` is the class with its parameters' values. `setup` is the user's hook for the Cerebro. It
    is kept here only for a class that has no file, and is otherwise looked up in that file.
    """

    code: UserClass
    settings: StrategySettings
    setup: Setup | None = None

    @classmethod
    def of(cls, source: object, settings: Settings, params: Mapping[str, object]) -> Self:
        """Build the backtest of a strategy class, with those of the `params` that it accepts.

        A strategy accepts its Backtrader `params` and the keywords of its `__init__`.
        """
        strategy: type[bt.Strategy] = UserClass(source).user_class
        keywords = keyword_defaults(strategy.__init__)
        defaults = keywords | dict(strategy.params._getitems())
        if issubclass(strategy, TradedStrategy):
            # The user's keyword wins over a parameter of that name which we added to its base.
            defaults |= {name: keywords[name] for name in init_keywords(strategy) & keywords.keys()}

        code = UserClass(source, defaults).with_params(params)
        setup = None
        if not isinstance(source, ClassInFile):
            setup, _ = _find_setup(code)
        backtest = cls(settings.account, strategy.__name__, code, settings.strategy, setup)
        return backtest.with_engine(settings.running.engine)

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return (self.code,)

    @property
    def options(self) -> dict[str, object]:
        chosen = {name: getattr(self.settings, name) for name in self.settings.chosen}
        return super().options | chosen

    @property
    def identity(self) -> object:
        # An option that the user gave wins over what the strategy sets, even at its default value.
        return super().identity, sorted(self.account.given)

    def scopes(self) -> Iterator[Scope]:
        yield from super().scopes()
        if self.engine == COMPILED:
            yield Scope(self.name, ["engine"], reason="a bt.Strategy always uses Backtrader")

    def changed(self, values: Mapping[str, object]) -> Self:
        """Return a copy with new values for some of the strategy's parameters or our options."""
        options = {name: value for name, value in values.items() if name not in self.user_params}
        if "calendar" in options:
            raise InputError("--calendar cannot be in a --grid: all runs share their bars.")
        settings = self.settings.changed(options)
        return replace(
            super().changed(values), code=self.code.with_params(values), settings=settings
        )

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        """Refuse a market or options that the strategy cannot take, and return any warnings."""
        market.require_bars(traded, f"{traded} to trade")
        if not issubclass(self.code.user_class, TradedStrategy):
            reason = "does not apply: your strategy sizes its own orders"
            check_options(self.account.chosen, [Scope(self.name, SIZING, (), reason, refuses=True)])
        elif market.present is not None or self.settings.sizer:
            raise InputError(f"{self.name} takes no --sizer, and needs its legs on one calendar.")

        _, notes = _find_setup(self.code)
        source = self.code.source
        if isinstance(source, ClassInFile):
            advice = main_guard_advice(source.path, source.text)
            if advice:
                notes.append(advice)

        offsets = market.utc_offsets
        if market.index.tz is not None and (offsets is None or not offsets.any()):
            notes.append(_UTC_NOTE)

        ignored = [] if len(market.symbols) > 1 else ["calendar"]
        scope = Scope(self.name, ignored, reason="it has one symbol")
        notes += check_options(self.settings.chosen, [scope])
        return notes + super().require(market, traded)

    def _configure_cerebro(self, cerebro: bt.Cerebro) -> None:
        """Call the user's `setup` hook, then let any --sizer replace the sizers that it added."""
        setup = self.setup
        if not setup:
            setup, _ = _find_setup(self.code)
        if setup:
            setup(cerebro)

        if self.settings.sizer:
            name, _, size = self.settings.sizer.partition(":")
            sizer, keyword = _SIZERS[name]
            cerebro.sizers.clear()
            cerebro.addsizer(sizer, **{keyword: float(size)})

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        code = self.code
        return self._open_session(
            market, code.user_class, code.arguments, last_bar, self._configure_cerebro
        )
