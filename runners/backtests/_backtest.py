"""A sleeve or a user's strategy, with an account: all that is needed to backtest it."""

import gc
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Self

from kalmanbt.engines import (
    NO_MARKS,
    Batch,
    Books,
    Result,
    Runs,
    Session,
    Setup,
    Sleeve,
    Variation,
    open_session,
    prepare,
    result_of,
    run_batch,
    starting_bar,
)
from kalmanbt.feeds import Market, Progress, quiet, stamp
from kalmanbt.indicators import Hedge, Trend
from kalmanbt.numerics import Ints
from kalmanbt.settings import PAIR_RULE, AccountSettings
from kalmanbt.strategies import (
    BasketStrategy,
    CrossoverStrategy,
    OrderingStrategy,
    Script,
    ScriptedStrategy,
)
from kalmanbt.user_code import UserClass

SIZING = ("whole_shares", "leverage", "vol_target")
_LONG_HISTORY = 100_000


def session_of(
    market: Market,
    strategy: type,
    arguments: Mapping[str, object],
    account: AccountSettings,
    last_bar: int | None = None,
    setup: Setup | None = None,
) -> Session:
    signalled = issubclass(strategy, OrderingStrategy)
    if signalled:
        chosen = (n for n in SIZING if getattr(account, n) != getattr(AccountSettings, n))
        arguments = {**arguments, **{name: getattr(account, name) for name in chosen}}
        arguments |= {"bars_a_year": market.nominal_bars_a_year}
    return open_session(
        market, strategy, arguments, account, signalled=signalled, last_bar=last_bar, setup=setup
    )


def follow_script(
    name: str, market: Market, account: AccountSettings, script: Script, progress: Progress = quiet
) -> Result:
    """Backtest signals that were worked out beforehand."""
    session = session_of(market, ScriptedStrategy, {"script": script}, account)
    return result_of(market, session.run(name, progress), name, account.values())


@dataclass(frozen=True)
class Recipe:
    account: AccountSettings

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def first_bar(self) -> int:
        return 0

    def first_traded(self, market: Market) -> int:
        return max(self.first_bar, starting_bar(self.account, market))

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        raise NotImplementedError

    @property
    def user_params(self) -> dict[str, object]:
        """These hide any built-in option of the same name from `params` and `changed`."""
        return {name: value for code in self.user_code for name, value in code.params.items()}

    @property
    def options(self) -> dict[str, object]:
        """The built-in options in force."""
        return self.account.values()

    @property
    def params(self) -> dict[str, object]:
        own = self.user_params
        return own | self.options | own

    @property
    def identity(self) -> object:
        """What must not change if a job is to resume."""
        rates = self.account.rates and self.account.rates.fingerprint
        return self.name, self.options, rates, [code.identity for code in self.user_code]

    def on(self, **terms: object) -> Self:
        """With another account, and never another value for a user's parameter of that name."""
        return replace(self, account=self.account.changed(terms))

    def changed(self, values: Mapping[str, object]) -> Self:
        hidden = self.user_params
        return self.on(**{name: value for name, value in values.items() if name not in hidden})

    def require(self, market: Market, traded: int = 2) -> list[str]:
        """Refuse what cannot be run with `traded` bars to trade on, and return any warnings."""
        if self.account.fill == "next-open":
            market.require_opens()
        start = starting_bar(self.account, market)
        if start:
            market.require_bars(start + traded, f"{start} before --trade-from, {traded} to trade")
        if self.account.trade_from and start < self.first_bar < len(market):
            begins = stamp(market.index[self.first_bar])
            return [f"Trading begins on {begins}: --trade-from leaves too few bars to prepare on."]
        return []

    def require_single(self, market: Market, traded: int = 2) -> list[str]:
        """Also refuse what only a grid may hold."""
        return self.require(market, traded)

    def blaming(self) -> AbstractContextManager[None]:
        return nullcontext()

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        raise NotImplementedError

    def books(self, market: Market, progress: Progress = quiet) -> Books:
        """Through Backtrader, with any code of the user's in plain Python."""
        with self.blaming():
            return self.session(market).run(self.name, progress)

    def result(self, market: Market, books: Books) -> Result:
        return result_of(market, books, self.name, replace(self, account=books.account).params)

    def backtest(self, market: Market, progress: Progress = quiet) -> Result:
        result = self.result(market, self.books(market, progress))
        if len(market) > _LONG_HISTORY:  # A Cerebro is full of cycles, which nothing else frees.
            gc.collect()
        return result

    def measure(
        self,
        market: Market,
        marks: Ints = NO_MARKS,
        since: int = 0,
        variation: Variation | None = None,
    ) -> Runs:
        """On the quicker engine that can do it. Only a sleeve can be varied within one call."""
        return Runs.of(self.backtest(market), market, marks, since)


@dataclass(frozen=True)
class SleeveRecipe(Recipe):
    sleeve: Sleeve

    @property
    def name(self) -> str:
        return self.sleeve.method.name

    @property
    def first_bar(self) -> int:
        return self.sleeve.first_bar

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return self.sleeve.user_code

    @property
    def options(self) -> dict[str, object]:
        return self.sleeve.options | super().options

    def changed(self, values: Mapping[str, object]) -> Self:
        return replace(super().changed(values), sleeve=self.sleeve.changed(values))

    def require(self, market: Market, traded: int = 2) -> list[str]:
        return self.sleeve.require(market, traded) + super().require(market, traded)

    def require_single(self, market: Market, traded: int = 2) -> list[str]:
        notes = self.require(market, traded)
        self.sleeve.rule.check_levels()
        return notes

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        method, plan = self.sleeve.method, self.sleeve.rule
        arguments: dict[str, object]
        if method.style.hedged:
            arguments = {name: getattr(plan.settings, name) for name in PAIR_RULE}
            arguments |= {
                "hedge": Hedge,
                "hedge_params": {"method": method, "train": self.first_bar},
            }
        else:
            arguments = {"warmup": self.first_bar, "long_only": plan.settings.long_only}
            arguments |= {"trend": Trend, "trend_params": {"method": method}}
        arguments |= {"rule": plan.code} if plan.code else {}
        strategy = BasketStrategy if method.style.hedged else CrossoverStrategy
        return session_of(market, strategy, arguments, self.account, last_bar)

    def measure(
        self,
        market: Market,
        marks: Ints = NO_MARKS,
        since: int = 0,
        variation: Variation | None = None,
    ) -> Runs:
        return run_batch(market, self.prepared(market, variation), self.account, marks, since)

    def prepared(self, market: Market, variation: Variation | None = None) -> Batch:
        return prepare(self.sleeve, market, variation, starting_bar(self.account, market))
