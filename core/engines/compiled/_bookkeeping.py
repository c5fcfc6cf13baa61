"""Books from the compiled account: its totals, told fill by fill by the same formulas."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kalmanbt.account import borrow_fee
from kalmanbt.engines.books import Books, Entries, Placed
from kalmanbt.engines.compiled._account import AccountInputs, Balance, trading_cost
from kalmanbt.engines.compiled._netting import NettedRun
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.settings import COMPILED, AccountSettings


def _fills_and_fees(terms: AccountInputs, balance: Balance, targets: Floats) -> Entries:
    """In the order in which Backtrader books them: see `order_sizes`."""
    early = int(terms.filled_at_last_close)
    bars, legs = np.divmod(np.flatnonzero(targets[1:] != targets[:-1]), targets.shape[1])
    old, new = targets[bars, legs], targets[bars + 1, legs]
    reverses = old * new < 0
    bars, legs = (np.r_[each, each[reverses]] for each in (bars + 1, legs))
    shares = np.r_[np.where(reverses, -old, new - old), new[reverses]]
    quotes = terms.fills[legs, bars - early]
    value = np.abs(shares) * quotes, shares * quotes
    slipped = trading_cost(0.0, balance.slippage, *value)
    commission = trading_cost(balance.cost, balance.slippage, *value) - slipped
    fills = np.array(
        [bars - early, legs, shares, quotes + slipped / shares, commission, slipped, 0 * shares]
    )
    overnight = targets[early : len(targets) - 1 + early] if balance.borrow else targets[:0]
    nights, shorts = np.nonzero(overnight < 0)
    fees = np.zeros((len(fills), len(nights)))
    fees[0], fees[1] = nights + 1, shorts
    held = overnight[nights, shorts], terms.closes[shorts, nights]
    fees[-1] = borrow_fee(*held, balance.borrow, terms.days[nights + 1])
    # By the bar of booking; within it sales, purchases and fees, or the fees first.
    places = np.r_[4 * bars + 1 + (shares > 0), 4 * (nights + 1) + 3 * early]
    both = np.hstack([fills, fees])
    both = both[:, np.argsort(places * targets.shape[1] + both[1].astype(int), kind="stable")]
    return Entries([*both, np.ones(len(places)), np.zeros(len(places))])


def _switch_cost(balance: Balance, leg: int, shares: float, price: float) -> float:
    return float(trading_cost(balance.cost, balance.slippage, abs(shares) * price, 0.0))


def books_of(market: Market, account: AccountSettings, run: NettedRun, first_bar: int) -> Books:
    last, balance = run.last_bar, Balance.of(account)
    held, equity = run.targets[last], run.equity[: last + 1]
    entries = _fills_and_fees(AccountInputs.of(account, market), balance, run.targets[: last + 1])
    marks = (held * market.close[:, last]).tolist()
    steps = np.diff([held, *run.wanted[[last - 1, last]]], axis=0) if equity[-1] > 0 else ()
    pending = [
        Placed(bar, leg, shares, "Market", ())
        for bar, step in enumerate(steps, last - 1)
        for leg, shares in enumerate(step.tolist())
        if shares
    ]
    books = books_from_entries(account, first_bar, equity, entries, marks, [1.0] * len(marks))
    return replace(
        books, pending=pending, switch_cost=partial(_switch_cost, balance), engine=COMPILED
    )


def books_from_entries(
    account: AccountSettings,
    first_bar: int,
    equity: Floats,
    entries: Entries,
    marks: Sequence[float],
    multipliers: Sequence[float],
) -> Books:
    """Of an account with no deposits. What its entries do not explain is interest."""
    rest = equity[-1] - account.cash - sum(marks) + entries.outlay.sum()
    curves, earned = (equity, equity, 0 * equity), float(rest) if account.has_interest else 0.0
    return Books(account, first_bar, *curves, entries, marks, multipliers, interest=earned)
