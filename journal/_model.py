"""The model: the backtest that a journal follows, run on the journal's stored prices."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kalmanbt import InputError, join_names
from kalmanbt.account import target_shares
from kalmanbt.engines.books import Books, describe_order
from kalmanbt.engines.compiled import Decision, DecisionHistory
from kalmanbt.feeds import Market, Progress, format_moment
from kalmanbt.jobs import digest
from kalmanbt.journal._cashbook import Cashbook
from kalmanbt.journal._facts import SizedPosition
from kalmanbt.journal._quotes import Quotes
from kalmanbt.reports import MARKET_ORDER_KINDS, wanted_shares
from kalmanbt.research.backtests import Backtest, SleeveBacktest, open_ended_books
from kalmanbt.research.following import FollowedBacktest
from kalmanbt.settings import AccountSettings

_WHY_NOT_COMPILED = "one run is quicker than compiling"


def code_hash(backtest: Backtest) -> str:
    """Hash the user's code in a backtest, so that an edit shows. With no such code, it is empty."""
    return digest([code.fingerprint for code in backtest.user_code]) if backtest.user_code else ""


def _decisions_of_strategy(market: Market, books: Books) -> DecisionHistory:
    """Read a `bt.Strategy`'s books as the equity and decisions that a run of sleeves would give.

    Each symbol that it holds, or has ordered at the market, is a position of its own. Each fill
    counts as a decision.
    """
    if set(books.multipliers) != {1.0}:
        raise InputError("A journal holds shares, and this strategy trades contracts.")

    last = len(market) - 1
    equity = float(books.equity[-1])
    wanted = wanted_shares(market, books)[1].tolist() if equity > 0 else []
    positions = []
    for leg, shares in enumerate(wanted):
        if shares:
            stake = shares * float(market.close[leg, last]) / equity
            positions.append(Decision(last, (leg,), stake, (1.0,), (shares,)))
    fills = (entry for entry in books.entries if entry.shares)
    decisions = [(fill.bar, fill.leg, np.sign(fill.shares)) for fill in fills]

    notes = list(books.notes)
    conditional = (order for order in books.pending if order.order_type not in MARKET_ORDER_KINDS)
    if orders := join_names(describe_order(order, market) for order in conditional):
        notes.append(
            f"The model has orders standing: {orders}. The journal follows them at the market, "
            "on the evening after they fill."
        )
    return DecisionHistory(
        books.equity, positions, np.array(decisions, np.int64).reshape(-1, 3), notes
    )


@dataclass(frozen=True)
class Model:
    """The backtest that a journal follows, after it has been run up to the latest bar.

    `followed` has the backtest and its market, `account` the terms that it ran on, and `run` its
    equity and decisions. `is_repeatable` is False if two runs of the user's code differed. `books`
    are a `bt.Strategy`'s, and None for sleeves, which can be followed without them.
    """

    followed: FollowedBacktest
    account: AccountSettings
    run: DecisionHistory
    is_repeatable: bool
    books: Books | None = None

    @classmethod
    def of(cls, followed: FollowedBacktest, progress: Progress) -> "Model":
        """Run the backtest. One with the user's code runs twice, to see that it repeats itself."""
        market = followed.market
        backtest = followed.backtest
        if not isinstance(backtest, SleeveBacktest):
            books, is_repeatable = open_ended_books(backtest, market, progress)
            run = _decisions_of_strategy(market, books)
            return cls(followed, books.account, run, is_repeatable, books)

        for code in backtest.user_code:
            code.stepper.refusal = _WHY_NOT_COMPILED
        is_repeatable = True
        with backtest.blaming():
            run = backtest.compiled_sleeves(market).decision_history(backtest.account)
            if backtest.user_code:
                rerun = backtest.compiled_sleeves(market).decision_history(backtest.account)
                is_same_equity = np.array_equal(run.equity, rerun.equity)
                is_repeatable = is_same_equity and run.open_positions == rerun.open_positions
        return cls(followed, backtest.account, run, is_repeatable)

    @property
    def name(self) -> str:
        """The model's name in a report's title, as in "kalman on KO/PEP"."""
        return f"{self.followed.backtest.name} on {self.followed.market.name}"

    @property
    def is_ruined(self) -> bool:
        """Whether the model has lost all its equity."""
        return bool(self.run.equity[-1] <= 0)

    def decisions_hash(self, bar: int) -> str:
        """Hash the date and direction of every decision before `bar`.

        If this changes later, the model has rewritten its past. Journals store the hash, so the
        text that is hashed must stay exactly as it is.
        """
        market = self.followed.market
        # Each row has a decision's bar, its first leg and its sign.
        decisions = self.run.directions
        decisions = decisions[decisions[:, 0] < bar]

        by_symbol = {}
        for leg, symbol in enumerate(market.symbols):
            rows = decisions[decisions[:, 1] == leg]
            if len(rows):
                days = market.day_numbers[rows[:, 0]].tolist()
                signs = rows[:, 2].tolist()
                by_symbol[symbol] = sorted(zip(days, signs, strict=True))
        return hashlib.sha256(repr(sorted(by_symbol.items())).encode()).hexdigest()

    def leverage(self) -> float:
        """Return the model's gross exposure at the last close, as a multiple of its equity."""
        market = self.followed.market
        shares = np.zeros(len(market.symbols))
        for decision in self.run.open_positions:
            shares[list(decision.legs)] += decision.shares
        return float(np.abs(shares) @ market.close[:, -1] / self.run.equity[-1])

    def size_positions(
        self,
        quotes: Quotes,
        cashbook: Cashbook,
        earlier: Mapping[str, SizedPosition],
        has_diverged: bool,
        whole_shares: bool,
    ) -> dict[str, SizedPosition]:
        """Size the model's open positions on the journal's equity, at real closes.

        Each is sized once. It then keeps the shares that it had on an `earlier` evening, where it
        is found by its key: its symbols, and the date of its decision. Keys are stored.

        A `bt.Strategy` chooses its own shares, which take the date's place in the key. They are
        scaled to the journal's equity only once the account `has_diverged` from the model's.
        """
        if self.is_ruined:
            return {}

        market = quotes.market
        positions: dict[str, SizedPosition] = {}
        for bar, legs, stake, weights, model_shares in self.run.open_positions:
            date = format_moment(market.index[bar])
            equity = max(float(cashbook.equity[bar]), 0.0)
            closes = tuple(quotes.close[list(legs), bar].tolist())
            if self.books is None:
                key = f"{market.name_of(legs)} {date}"
                shares = target_shares(stake * equity, weights, closes, whole_shares)
            else:
                key = f"{market.name_of(legs)} {model_shares[0]:.9g}"
                if not has_diverged:
                    equity = float(self.run.equity[bar])
                shares = target_shares(stake * equity, weights, closes, False)
                if model_shares[0].is_integer():
                    shares = tuple(np.round(shares).tolist())
                if whole_shares:  # Rounding first keeps 99.999... from becoming 99.
                    shares = tuple(np.trunc(np.round(shares, 9)).tolist())

            while key in positions:  # The same sleeve may be named twice.
                key += "'"
            symbols = (market.symbols[leg] for leg in legs)
            positions[key] = earlier.get(key) or SizedPosition(
                date=date, shares=dict(zip(symbols, map(float, shares), strict=True))
            )
        return positions
