"""`Backtest`, the interface that every command goes through: a way of trading, in an account."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from kalmanbt.account import starting_bar
from kalmanbt.analytics import LegGroup
from kalmanbt.engines import NO_MARKS, Result, Runs, Sleeve, method_scopes
from kalmanbt.engines.books import Books, build_result
from kalmanbt.engines.compiled import ONE_RUN, Variation, scripted_books
from kalmanbt.engines.event import Session, Setup, open_session
from kalmanbt.feeds import Market, Progress, format_moment, no_progress
from kalmanbt.filters import MOST_LEGS
from kalmanbt.numerics import Columns, Ints
from kalmanbt.settings import COMPILED, AccountSettings, Scope
from kalmanbt.strategies import (
    Script,
    ScriptedStrategy,
    TradedStrategy,
    with_sizing,
)
from kalmanbt.user_code import UserClass

# Runs a prepared backtest for its metrics. It takes the account, the numeric options that differ
# from run to run, the bars at which to record running sums, and the bar to measure from.
Measure = Callable[[AccountSettings, Columns, Ints, int], Runs]

# Above this many bars, the garbage of a Backtrader run is collected at once.
_COLLECT_ABOVE_BARS = 100_000
# Bars, times slots, from which Backtrader takes over a second.
_WORTH_COMPILING = 25_000
_COMPILED_IS_QUICKER = (
    "--engine compiled gives the same result, and on this many bars is far quicker."
)


@dataclass(frozen=True)
class Backtest:
    """A way of trading and the terms of its account, ready to be run on any market.

    `run` gives one whole result, and `measure` only the metrics, of one run or many. A subclass
    says what is traded, by the `session` that it opens in Backtrader. One that `compiles` can use
    the compiled engine too. `name` labels the result, and `engine` is the user's choice of engine,
    if they made one.
    """

    account: AccountSettings
    name: str
    engine: str | None = field(default=None, kw_only=True)
    compiles: ClassVar[bool] = False

    @property
    def sleeve(self) -> Sleeve | None:
        """The sleeve that has the account to itself, or None for any other kind of backtest."""
        return None

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        """The user's classes that this backtest runs: estimators, rules or a strategy."""
        return ()

    @property
    def user_params(self) -> dict[str, object]:
        """The parameters of the user's classes. Each hides any built-in option of its name."""
        return {name: value for code in self.user_code for name, value in code.params.items()}

    @property
    def options(self) -> dict[str, object]:
        """The built-in options that apply to this backtest, with their values."""
        return self.account.values()

    @property
    def params(self) -> dict[str, object]:
        """All of the backtest's settings: the user's parameters, then the built-in options."""
        user_params = self.user_params
        # The first copy puts the user's names first, and the second makes their values win.
        return user_params | self.options | user_params

    @property
    def identity(self) -> object:
        """What must be unchanged for an interrupted job to resume: the settings and user's code."""
        code_identities = [code.identity for code in self.user_code]
        return self.name, self.options, self.account.rates, code_identities

    def scopes(self) -> Iterator[Scope]:
        """Declare which options this backtest uses, so that the user is told of those it skips."""
        return method_scopes(self.name, self.options, self.user_params)

    def with_engine(self, engine: str | None) -> Self:
        """Return a copy of the backtest that runs on `engine`."""
        return replace(self, engine=engine)

    def engine_notes(self, bars: int) -> list[str]:
        """Suggest the compiled engine for a long run, unless the user has chosen an engine."""
        if self.compiles and not self.engine and bars >= _WORTH_COMPILING:
            return [_COMPILED_IS_QUICKER]
        return []

    def with_terms(self, **terms: object) -> Self:
        """Return a copy with these account options changed, such as `cost_bps` or `fill`.

        A parameter of the user's that has the same name keeps its value.
        """
        return replace(self, account=self.account.changed(terms))

    def changed(self, values: Mapping[str, object]) -> Self:
        """Return a copy with new values for some settings, as at one point of a grid.

        A name that is both a parameter of the user's and a built-in option sets only the parameter.
        """
        user_params = self.user_params
        options = {name: value for name, value in values.items() if name not in user_params}
        return self.with_terms(**options)

    def first_tradable_bar(self, market: Market) -> int:
        """Return the first bar that may be traded, given --trade-from and any training.

        Training counts only if the backtest has a single sleeve.
        """
        first_trained = self.sleeve.first_bar if self.sleeve else 0
        return max(first_trained, starting_bar(self.account, market))

    def traded_groups(self, market: Market) -> list[LegGroup]:
        """List the groups of legs that the backtest may hold against each other.

        A `bt.Strategy` has to be run to find out. If it trades more legs than a basket can hold,
        each leg is a group of its own.
        """
        legs = tuple(sorted({entry.leg for entry in self.books(market).entries}))
        if 0 < len(legs) <= MOST_LEGS:
            return [LegGroup(legs)]
        return [LegGroup((leg,)) for leg in legs]

    def mark_fillable(self, market: Market) -> Market:
        """Return the market, marked with the bars on which each leg's orders can be filled."""
        return replace(market, fillable=market.present)

    def idle_bars(self, market: Market) -> int:
        """Count the bars at the start of the market that the backtest never sees."""
        return 0

    def require(self, market: Market, traded: int = 2, in_grid: bool = False) -> list[str]:
        """Refuse a market or settings that cannot be run, and return any warnings.

        At least `traded` bars must be left to trade on. `in_grid` relaxes the check of the rule's
        levels, for a backtest that is one point of a grid.
        """
        if self.account.fill == "next-open":
            market.require_opens()

        start = starting_bar(self.account, market)
        first_bar = self.first_tradable_bar(market)
        if start:
            market.require_bars(start + traded, f"{start} before --trade-from, {traded} to trade")
        if self.account.trade_from and start < first_bar < len(market):
            date = format_moment(market.index[first_bar])
            return [f"Trading begins on {date}: --trade-from leaves too few bars to prepare on."]
        return []

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Within this block, report an error in the user's code with its file and line."""
        with ExitStack() as stack:
            for code in self.user_code:
                stack.enter_context(code.locate_errors())
            yield

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        """Set up a Backtrader run on the market, which stops after `last_bar` if that is given."""
        raise NotImplementedError

    def _open_session(
        self,
        market: Market,
        strategy: type,
        arguments: Mapping[str, object],
        last_bar: int | None,
        setup: Setup | None = None,
    ) -> Session:
        """Set up Backtrader for a strategy class. A subclass of ours gets the account's sizing."""
        trades_signals = issubclass(strategy, TradedStrategy)
        if trades_signals:
            arguments = with_sizing(strategy, arguments, self.account, market)
        return open_session(
            market, strategy, arguments, self.account, trades_signals, last_bar, setup
        )

    def books(self, market: Market, progress: Progress = no_progress) -> Books:
        """Run the backtest, and return its raw fills, fees and equity."""
        hint = " (--engine compiled is quicker)" if self.engine_notes(len(market)) else ""
        with self.blaming():
            session = self.session(market)
            return session.run(self.name, lambda task, *counts: progress(task + hint, *counts))

    def result(self, market: Market, books: Books) -> Result:
        """Read a run's books into a `Result`, with the account terms that the run really used."""
        params = replace(self, account=books.account).params
        return build_result(market, books, self.name, params)

    def run(self, market: Market, progress: Progress = no_progress) -> Result:
        """Run the backtest, and return its whole result: bars, trades, fills and metrics."""
        result = self.result(market, self.books(market, progress))
        # A Cerebro is full of cycles, which nothing else frees.
        if len(market) > _COLLECT_ABOVE_BARS and result.engine != COMPILED:
            gc.collect()
        return result

    def measurer(self, market: Market, variation: Variation) -> Measure:
        """Return a function that computes the backtest's metrics, at any fees and fills.

        A subclass that `compiles` uses the compiled engine, and does here, once, the work that fees
        and fills cannot affect. Only a backtest of a single sleeve can have a `variation` of
        several runs.
        """

        def measure(account: AccountSettings, levels: Columns, marks: Ints, since: int) -> Runs:
            result = replace(self, account=account).run(market)
            return Runs.of(result, market, marks, since)

        return measure

    def measure(
        self, market: Market, marks: Ints = NO_MARKS, since: int = 0, variation: Variation = ONE_RUN
    ) -> Runs:
        """Run the backtest for its metrics alone, once for each run of the `variation`.

        Returns are measured from bar `since`, and their running sums are kept at the bars `marks`.
        """
        return self.measurer(market, variation)(self.account, variation.levels, marks, since)


@dataclass(frozen=True)
class ScriptedBacktest(Backtest):
    """A backtest of signals worked out beforehand, as for buy and hold or a walk-forward."""

    script: Script

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        return self._open_session(market, ScriptedStrategy, {"script": self.script}, last_bar)

    def books(self, market: Market, progress: Progress = no_progress) -> Books:
        """Trade the script on the chosen engine, and return the raw fills, fees and equity."""
        if self.engine != COMPILED:
            return super().books(market, progress)
        script = self.script
        return scripted_books(
            market, self.account, script.signal, script.weights, script.resize_at, script.first_bar
        )
