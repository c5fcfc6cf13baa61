"""The interface that every command goes through: a way of trading, in an account."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from kalmanbt.account import starting_bar
from kalmanbt.analytics import Together
from kalmanbt.engines import NO_MARKS, Result, Runs, Sleeve, method_scopes
from kalmanbt.engines.books import Books, result_of
from kalmanbt.engines.compiled import ONE_RUN, Variation, scripted_books
from kalmanbt.engines.event import Session, Setup, open_session
from kalmanbt.feeds import Market, Progress, quiet, stamp
from kalmanbt.filters import MOST_LEGS
from kalmanbt.numerics import Columns, Ints
from kalmanbt.settings import COMPILED, AccountSettings, Scope
from kalmanbt.strategies import (
    Script,
    ScriptedStrategy,
    TradedStrategy,
    sizing_params,
    users_own_params,
)
from kalmanbt.user_code import UserClass

# From an account, the levels that differ by run, the bars to mark, and the bar to measure from.
Measure = Callable[[AccountSettings, Columns, Ints, int], Runs]
_LONG_HISTORY = 100_000
# Bars, times slots, from which Backtrader takes over a second.
_WORTH_COMPILING = 25_000
_QUICKER = "--engine compiled gives the same result, and on this many bars is far quicker."


@dataclass(frozen=True)
class Backtest:
    """`run` gives one whole result, and `measure` only the metrics, of one run or many.

    A subclass says what is traded, by the `session` that it opens in Backtrader. One that
    `compiles` can use the compiled engine too. `engine` is the user's choice, if they made one.
    """

    account: AccountSettings
    name: str
    engine: str | None = field(default=None, kw_only=True)
    compiles: ClassVar[bool] = False

    @property
    def sleeve(self) -> Sleeve | None:
        """The sleeve that has the account to itself, if there is one."""
        return None

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return ()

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
        return self.name, self.options, self.account.rates, [c.identity for c in self.user_code]

    def scopes(self) -> Iterator[Scope]:
        return method_scopes(self.name, self.options, self.user_params)

    def by(self, engine: str | None) -> Self:
        return replace(self, engine=engine)

    def engine_notes(self, bars: int) -> list[str]:
        return [_QUICKER] if self.compiles and not self.engine and bars >= _WORTH_COMPILING else []

    def on(self, **terms: object) -> Self:
        """With another account, and never another value for a user's parameter of that name."""
        return replace(self, account=self.account.changed(terms))

    def changed(self, values: Mapping[str, object]) -> Self:
        hidden = self.user_params
        return self.on(**{name: value for name, value in values.items() if name not in hidden})

    def first_traded(self, market: Market) -> int:
        return max(self.sleeve.first_bar if self.sleeve else 0, starting_bar(self.account, market))

    def traded(self, market: Market) -> list[Together]:
        """The legs that it may hold against each other. A strategy has to be run to find out."""
        legs = tuple(sorted({entry.leg for entry in self.books(market).entries}))
        return [Together(own) for own in ([legs] if 0 < len(legs) <= MOST_LEGS else zip(legs))]

    def fillable(self, market: Market) -> Market:
        """With the bars on which each leg's orders can be filled."""
        return replace(market, fillable=market.present)

    def idle_bars(self, market: Market) -> int:
        """How many of the first bars it never sees."""
        return 0

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        """Refuse what cannot be run with `traded` bars to trade on, and return any warnings."""
        if self.account.fill == "next-open":
            market.require_opens()
        start, first = starting_bar(self.account, market), self.first_traded(market)
        if start:
            market.require_bars(start + traded, f"{start} before --trade-from, {traded} to trade")
        if self.account.trade_from and start < first < len(market):
            begins = stamp(market.index[first])
            return [f"Trading begins on {begins}: --trade-from leaves too few bars to prepare on."]
        return []

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Report a fault in the user's code as theirs, with its file and line."""
        with ExitStack() as stack:
            for code in self.user_code:
                stack.enter_context(code.blaming())
            yield

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        raise NotImplementedError

    def _open(
        self,
        market: Market,
        strategy: type,
        arguments: Mapping[str, object],
        last_bar: int | None,
        setup: Setup | None = None,
    ) -> Session:
        if signalled := issubclass(strategy, TradedStrategy):
            sizing = sizing_params(self.account, market)
            theirs = users_own_params(strategy, arguments)
            arguments = {**arguments, **{n: v for n, v in sizing.items() if n not in theirs}}
        return open_session(market, strategy, arguments, self.account, signalled, last_bar, setup)

    def books(self, market: Market, progress: Progress = quiet) -> Books:
        hint = " (--engine compiled is quicker)" if self.engine_notes(len(market)) else ""
        with self.blaming():
            session = self.session(market)
            return session.run(self.name, lambda task, *done: progress(task + hint, *done))

    def result(self, market: Market, books: Books) -> Result:
        return result_of(market, books, self.name, replace(self, account=books.account).params)

    def run(self, market: Market, progress: Progress = quiet) -> Result:
        result = self.result(market, self.books(market, progress))
        # A Cerebro is full of cycles, which nothing else frees.
        if len(market) > _LONG_HISTORY and result.engine != COMPILED:
            gc.collect()
        return result

    def prepared(self, market: Market, variation: Variation) -> Measure:
        """Ready for any fees and fills, on the quicker engine. Only a lone sleeve can vary."""
        return lambda account, _, marks, since: Runs.of(
            replace(self, account=account).run(market), market, marks, since
        )

    def measure(
        self, market: Market, marks: Ints = NO_MARKS, since: int = 0, variation: Variation = ONE_RUN
    ) -> Runs:
        return self.prepared(market, variation)(self.account, variation.levels, marks, since)


@dataclass(frozen=True)
class ScriptedBacktest(Backtest):
    """Follows signals that were worked out beforehand."""

    script: Script

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        return self._open(market, ScriptedStrategy, {"script": self.script}, last_bar)

    def books(self, market: Market, progress: Progress = quiet) -> Books:
        if self.engine != COMPILED:
            return super().books(market, progress)
        script = self.script
        return scripted_books(
            market, self.account, script.signal, script.weights, script.resize_at, script.first_bar
        )
