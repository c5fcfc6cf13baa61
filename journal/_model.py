"""The backtest that a journal follows, run on the stored prices, and its positions at our size."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kalmanbt import InputError, listing
from kalmanbt.account import target_shares
from kalmanbt.engines.books import Books, spelled
from kalmanbt.engines.compiled import Course, Decision
from kalmanbt.feeds import Market, Progress, stamp
from kalmanbt.jobs import digest
from kalmanbt.journal._cashbook import Cashbook
from kalmanbt.journal._facts import Sized
from kalmanbt.journal._quotes import Quotes
from kalmanbt.reports import CERTAIN, ordered_shares
from kalmanbt.research.backtests import Backtest, SleeveBacktest, open_ended_books
from kalmanbt.research.following import Subject
from kalmanbt.settings import AccountSettings

_NOT_WORTH_IT = "one run is quicker than compiling"


def code_hash(backtest: Backtest) -> str:
    return digest([code.fingerprint for code in backtest.user_code]) if backtest.user_code else ""


def _course_of_strategy(market: Market, books: Books) -> Course:
    """Each symbol that it holds, or has ordered at the market, is a position of its own."""
    if set(books.multipliers) != {1.0}:
        raise InputError("A journal holds shares, and this strategy trades contracts.")
    last, equity = len(market) - 1, float(books.equity[-1])
    wanted = ordered_shares(market, books)[1].tolist() if equity > 0 else []
    standing = [
        Decision(last, (leg,), shares * float(market.close[leg, last]) / equity, (1.0,), (shares,))
        for leg, shares in enumerate(wanted)
        if shares
    ]
    turns = [(e.bar, e.leg, np.sign(e.shares)) for e in books.entries if e.shares]
    notes = list(books.notes)
    if orders := listing(spelled(o, market) for o in books.pending if o.kind not in CERTAIN):
        notes.append(
            f"The model has orders standing: {orders}. The journal follows them at the market, "
            "on the evening after they fill."
        )
    return Course(books.equity, standing, np.array(turns, np.int64).reshape(-1, 3), notes)


@dataclass(frozen=True)
class Model:
    """`account` has the terms that applied. Only a `bt.Strategy` needs its `books` to be run."""

    subject: Subject
    account: AccountSettings
    course: Course
    repeats: bool
    books: Books | None = None

    @classmethod
    def of(cls, subject: Subject, progress: Progress) -> "Model":
        market, backtest = subject.market, subject.backtest
        if not isinstance(backtest, SleeveBacktest):
            books, repeats = open_ended_books(backtest, market, progress)
            return cls(subject, books.account, _course_of_strategy(market, books), repeats, books)
        for code in backtest.user_code:
            code.stepper.refusal = _NOT_WORTH_IT
        with backtest.blaming():
            runs = range(2 if backtest.user_code else 1)
            first, *again = (backtest.compiled(market).course(backtest.account) for _ in runs)
        repeats = all(
            np.array_equal(first.equity, other.equity) and first.standing == other.standing
            for other in again
        )
        return cls(subject, backtest.account, first, repeats)

    @property
    def is_ruined(self) -> bool:
        return bool(self.course.equity[-1] <= 0)

    def past(self, bar: int) -> str:
        """A hash of which way it turned before a bar, which no later price may change."""
        market, turns = self.subject.market, self.course.turns
        turns = turns[turns[:, 0] < bar]
        own = (turns[turns[:, 1] == leg] for leg in range(len(market.symbols)))
        by_symbol = {
            symbol: sorted(
                zip(market.day_numbers[rows[:, 0]].tolist(), rows[:, 2].tolist(), strict=True)
            )
            for symbol, rows in zip(market.symbols, own, strict=True)
            if len(rows)
        }
        return hashlib.sha256(repr(sorted(by_symbol.items())).encode()).hexdigest()

    def leverage(self) -> float:
        """Its own gross exposure, as a multiple of its equity."""
        market, shares = self.subject.market, np.zeros(len(self.subject.market.symbols))
        for decision in self.course.standing:
            shares[list(decision.legs)] += decision.shares
        return float(np.abs(shares) @ market.close[:, -1] / self.course.equity[-1])

    def positions(
        self,
        quotes: Quotes,
        book: Cashbook,
        earlier: Mapping[str, Sized],
        is_own_size: bool,
        whole: bool,
    ) -> dict[str, Sized]:
        """Each is sized once, and then keeps the shares that it had on an `earlier` evening.

        A `bt.Strategy` chooses its own size, which is scaled only once the account `is_own_size`.
        """
        market, found = quotes.market, {}
        for bar, legs, stake, weights, shares in [] if self.is_ruined else self.course.standing:
            date, equity = stamp(market.index[bar]), max(float(book.equity[bar]), 0.0)
            closes = tuple(quotes.close[list(legs), bar].tolist())
            if self.books is None:
                key, sized = date, target_shares(stake * equity, weights, closes, whole)
            else:
                equity = equity if is_own_size else float(self.course.equity[bar])
                key, sized = (
                    f"{shares[0]:.9g}",
                    target_shares(stake * equity, weights, closes, False),
                )
                sized = tuple(np.round(sized).tolist()) if shares[0].is_integer() else sized
                sized = tuple(np.trunc(np.round(sized, 9)).tolist()) if whole else sized
            symbols = (market.symbols[leg] for leg in legs)
            name = f"{market.name_of(legs)} {key}"
            while name in found:  # The same sleeve may be named twice.
                name += "'"
            found[name] = earlier.get(name) or Sized(
                date=date, shares=dict(zip(symbols, map(float, sized), strict=True))
            )
        return found
