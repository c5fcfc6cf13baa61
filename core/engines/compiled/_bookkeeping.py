"""Write the books of a compiled run, whose loop keeps only totals, fill by fill.

Each fill and fee is worked out again from the holdings, by the same formulas.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kalmanbt.account import borrow_fee
from kalmanbt.engines.books import Books, Entries, PlacedOrder
from kalmanbt.engines.compiled._account import AccountInputs, Balance, trading_cost
from kalmanbt.engines.compiled._netting import NettedRun
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Ints
from kalmanbt.settings import COMPILED, AccountSettings

# The ledger is built as a table with a row for each field of `Entry` up to `borrow`.
_BAR_ROW = 0
_LEG_ROW = 1
_BORROW_ROW = 6

# The stages of one bar, in the order in which they are booked.
_FEES_BEFORE_FILLS = 0
_SALES = 1
_PURCHASES = 2
_FEES_AFTER_FILLS = 3
_STAGES = 4


def _fills(account: AccountInputs, balance: Balance, holdings: Floats) -> tuple[Floats, Ints]:
    """Price each change in the (bar, leg) holdings. Return a (field, fill) table and sort keys."""
    bars, legs = np.divmod(np.flatnonzero(holdings[1:] != holdings[:-1]), holdings.shape[1])
    old = holdings[bars, legs]
    new = holdings[bars + 1, legs]

    # A reversal is two fills: one closes, and one opens. The opening ones are appended.
    reverses = old * new < 0
    booked_bars = np.r_[bars, bars[reverses]] + 1
    legs = np.r_[legs, legs[reverses]]
    shares = np.r_[np.where(reverses, -old, new - old), new[reverses]]

    # A fill at the close is booked one bar after its price.
    bars = booked_bars - int(account.filled_at_last_close)
    quotes = account.fills[legs, bars]
    gross = np.abs(shares) * quotes
    net = shares * quotes
    slippage = trading_cost(0.0, balance.slippage, gross, net)
    commission = trading_cost(balance.cost, balance.slippage, gross, net) - slippage

    prices = quotes + slippage / shares
    table = np.array([bars, legs, shares, prices, commission, slippage, 0 * shares])
    return table, _STAGES * booked_bars + np.where(shares > 0, _PURCHASES, _SALES)


def _borrow_fees(account: AccountInputs, balance: Balance, holdings: Floats) -> tuple[Floats, Ints]:
    """Charge each night of each short position. Return a (field, fee) table and sort keys."""
    # Row n of `overnight` is what is held from bar n to the next.
    if not balance.borrow:
        overnight = holdings[:0]
    elif account.filled_at_last_close:
        overnight = holdings[1:]
    else:
        overnight = holdings[:-1]
    nights, legs = np.nonzero(overnight < 0)
    bars = nights + 1

    table = np.zeros((_BORROW_ROW + 1, len(nights)))
    table[_BAR_ROW] = bars
    table[_LEG_ROW] = legs
    table[_BORROW_ROW] = borrow_fee(
        overnight[nights, legs], account.closes[legs, nights], balance.borrow, account.days[bars]
    )
    stage = _FEES_AFTER_FILLS if account.filled_at_last_close else _FEES_BEFORE_FILLS
    return table, _STAGES * bars + stage


def _ledger(account: AccountInputs, balance: Balance, holdings: Floats) -> Entries:
    """List the fills and borrow fees of these holdings, in the order that Backtrader books them.

    That is by bar, then by stage (see `order_sizes`), and then by leg.
    """
    fills, fill_keys = _fills(account, balance, holdings)
    fees, fee_keys = _borrow_fees(account, balance, holdings)
    table = np.hstack([fills, fees])
    keys = np.r_[fill_keys, fee_keys] * holdings.shape[1] + table[_LEG_ROW].astype(int)
    table = table[:, np.argsort(keys, kind="stable")]

    multipliers = np.ones(len(keys))
    extras = np.zeros(len(keys))
    return Entries([*table, multipliers, extras])


def _switch_cost(balance: Balance, leg: int, shares: float, price: float) -> float:
    """Return the commission and slippage of one fill, for `Books.switch_cost`."""
    return float(trading_cost(balance.cost, balance.slippage, abs(shares) * price, 0.0))


def _pending_orders(run: NettedRun) -> list[PlacedOrder]:
    """List the orders of the last two bars that were not filled. A ruined account has none."""
    last = run.last_bar
    if not run.equity[last] > 0:
        return []

    orders = np.diff([run.holdings[last], run.wanted[last - 1], run.wanted[last]], axis=0)
    return [
        PlacedOrder(bar, leg, shares, "Market", ())
        for bar, shares_by_leg in enumerate(orders, last - 1)
        for leg, shares in enumerate(shares_by_leg.tolist())
        if shares
    ]


def books_of(market: Market, account: AccountSettings, run: NettedRun, first_bar: int) -> Books:
    """Write the books of a compiled run: its equity, fills, fees and pending orders."""
    last = run.last_bar
    balance = Balance.of(account)
    entries = _ledger(AccountInputs.of(account, market), balance, run.holdings[: last + 1])
    marks = (run.holdings[last] * market.close[:, last]).tolist()
    multipliers = [1.0] * len(marks)

    equity = run.equity[: last + 1]
    return replace(
        books_from_entries(account, first_bar, equity, entries, marks, multipliers),
        pending=_pending_orders(run),
        switch_cost=partial(_switch_cost, balance),
        engine=COMPILED,
    )


def books_from_entries(
    account: AccountSettings,
    first_bar: int,
    equity: Floats,
    entries: Entries,
    marks: Sequence[float],
    multipliers: Sequence[float],
) -> Books:
    """Make the `Books` of an account with no deposits, from its equity curve and its ledger.

    If the account has interest rates, any profit that the ledger does not explain is its interest.
    """
    unexplained = equity[-1] - account.cash - sum(marks) + entries.outlay.sum()
    return Books(
        account=account,
        first_bar=first_bar,
        equity=equity,
        growth=equity,
        flows=0 * equity,
        entries=entries,
        marks=marks,
        multipliers=multipliers,
        interest=float(unexplained) if account.has_interest else 0.0,
    )
