"""A user's `bt.Strategy` as a recipe."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

import backtrader as bt

from kalmanbt import InputError
from kalmanbt.engines import Session, Setup
from kalmanbt.feeds import Market
from kalmanbt.runners.backtests._backtest import SIZING, Recipe, session_of
from kalmanbt.settings import AccountSettings, Settings, StrategySettings, flag
from kalmanbt.strategies import OrderingStrategy
from kalmanbt.user_code import ClassInFile, UserClass, guard_advice, keyword_defaults

_UTC_NOTE = "The strategy's clock is UTC. If that is not the market's, give --timezone."


def is_strategy(spec: object) -> bool:
    return inspect.isclass(spec) and issubclass(spec, bt.Strategy) and spec is not bt.Strategy


def _setup_beside(code: UserClass) -> Setup | None:
    """A function `setup` of one argument. Outside a named file it has to be called `cerebro`."""
    source = code.source
    in_file = isinstance(source, ClassInFile)
    module = (
        source.module if isinstance(source, ClassInFile) else sys.modules.get(code.kind.__module__)
    )
    setup = getattr(module, "setup", None)
    if not inspect.isfunction(setup):
        return None
    parameters = inspect.signature(setup).parameters
    needed = [name for name in parameters if name not in keyword_defaults(setup)]
    is_own = in_file and setup.__module__ == getattr(module, "__name__", None)
    return setup if needed == ["cerebro"] or (is_own and len(needed) == 1) else None


@dataclass(frozen=True)
class StrategyRecipe(Recipe):
    """Only Backtrader can run it. `setup` is kept here only for a class that has no file."""

    code: UserClass
    settings: StrategySettings
    setup: Setup | None = None

    @classmethod
    def of(cls, source: object, settings: Settings, params: Mapping[str, object]) -> Self:
        """Its parameters are its `params` and the keywords of its `__init__`."""
        strategy: type[bt.Strategy] = UserClass(source).kind
        defaults = keyword_defaults(strategy.__init__) | dict(strategy.params._getitems())
        code = UserClass(source, defaults).bound(params)
        setup = None if isinstance(source, ClassInFile) else _setup_beside(code)
        return cls(settings.account, code, settings.strategy, setup)

    @property
    def name(self) -> str:
        return self.code.kind.__name__

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return (self.code,)

    @property
    def options(self) -> dict[str, object]:
        usual = StrategySettings().values()
        chosen = {name: v for name, v in self.settings.values().items() if v != usual[name]}
        return super().options | chosen

    @property
    def identity(self) -> object:
        return super().identity, sorted(self.account.given)

    def changed(self, values: Mapping[str, object]) -> Self:
        if "calendar" in values.keys() - self.user_params.keys():
            raise InputError("--calendar cannot be in a --grid: all runs share their bars.")
        settings = self.settings.changed(
            {k: v for k, v in values.items() if k not in self.user_params}
        )
        return replace(super().changed(values), code=self.code.bound(values), settings=settings)

    def require(self, market: Market, traded: int = 2) -> list[str]:
        market.require_bars(traded, f"{traded} to trade")
        is_ours = issubclass(self.code.kind, OrderingStrategy)
        for name in () if is_ours else SIZING:
            if getattr(self.account, name) != getattr(AccountSettings, name):
                raise InputError(
                    f"{flag(name)} does not apply: your strategy sizes its own orders."
                )
        if is_ours and (market.present is not None or self.settings.sizer):
            raise InputError(f"{self.name} takes no --sizer, and needs its legs on one calendar.")
        source, offsets = self.code.source, market.utc_offsets
        advice = guard_advice(source.path, source.text) if isinstance(source, ClassInFile) else ""
        in_utc = market.index.tz is not None and (offsets is None or not offsets.any())
        return [advice] * bool(advice) + [_UTC_NOTE] * in_utc + super().require(market, traded)

    def blaming(self) -> AbstractContextManager[None]:
        return self.code.blaming()

    def _set_up(self, cerebro: bt.Cerebro) -> None:
        if setup := self.setup or _setup_beside(self.code):
            setup(cerebro)
        if self.settings.sizer:
            kind, _, size = self.settings.sizer.partition(":")
            cerebro.sizers.clear()
            if kind == "percent":
                cerebro.addsizer(bt.sizers.PercentSizer, percents=float(size))
            else:
                cerebro.addsizer(bt.sizers.FixedSize, stake=float(size))

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        kind, params = self.code.kind, self.code.params
        return session_of(market, kind, params, self.account, last_bar, self._set_up)
