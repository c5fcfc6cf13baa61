"""An account that follows the holdings of other runs, one after another, as in a walk-forward.

It prices nothing itself: its fills and fees are those of the runs that it follows, scaled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanbt.engines.books import DUST, Books, Entries, Entry, holdings
from kalmanbt.engines.compiled._account import AccountInputs, cash_balances
from kalmanbt.engines.compiled._bookkeeping import books_from_entries
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats


def _equity_curve(
    market: Market, entries: Sequence[Entry], like: Books, cash: float, first_bar: int
) -> Floats:
    """Return each bar's equity for an account that starts with `cash` and books these entries.

    `like` gives the interest rates and the multipliers.
    """
    spent = np.bincount(
        [entry.bar for entry in entries], [entry.outlay for entry in entries], len(market)
    )
    values = holdings(market, Entries.of(entries)) * market.close.T * np.array(like.multipliers)
    account = AccountInputs.of(like.account, market)
    balances = cash_balances(account, cash, spent.astype(float), first_bar)
    return np.asarray(balances + values.sum(axis=1))


def _scale_entry(entry: Entry, scale: float) -> Entry:
    """Multiply an entry's shares and its amounts of cash by `scale`, at the same price."""
    amounts = ("shares", "commission", "slippage", "borrow", "extra")
    return entry._replace(**{name: scale * getattr(entry, name) for name in amounts})


def follow_leaders(
    market: Market, leaders: Sequence[tuple[int, Books | None]], like: Books
) -> Books:
    """Return the books of an account that copies each of several runs, the leaders, in turn.

    At each leader's bar, it trades to that leader's holdings in proportion to equity, and then
    copies its fills. So a stop or limit order fills at the leader's own price. Where the leader is
    None, the account is flat. Unless orders fill at the close, a switch waits for the next bar's
    close. `like` gives the account's settings and the cost of a switch.
    """
    assert like.switch_cost is not None
    cash = like.account.cash
    multipliers = np.array(like.multipliers)
    first_bar = leaders[0][0]
    last_bar = len(market) - 1
    wait = 0 if like.account.fill == "close" else 1
    starts = [min(bar + wait, last_bar) for bar, _ in leaders]
    stops = [*starts[1:], last_bar]

    entries: list[Entry] = []
    for start, stop, (_, leader) in zip(starts, stops, leaders, strict=True):
        equity = _equity_curve(market, entries, like, cash, first_bar)[start]
        held = holdings(market, Entries.of(entries))

        leader_entries: list[Entry] = []
        leader_equity = 0.0
        if leader:
            leader_entries = list(leader.entries)
            leader_equity = _equity_curve(
                market, leader_entries, like, leader.equity[0], leader.first_bar
            )[start]
        scale = equity / leader_equity if min(equity, leader_equity) > 0 else 0.0

        # Switch to the leader's holdings, and then copy its entries until the next switch.
        wanted = scale * holdings(market, Entries.of(leader_entries))[start]
        for leg, shares in enumerate(wanted - held[start]):
            if abs(shares) > DUST * abs(wanted[leg]):
                price = market.close[leg, start]
                cost = like.switch_cost(leg, shares, price)
                entries.append(Entry(start, leg, shares, price, cost, multiplier=multipliers[leg]))
        if scale:
            entries += [
                _scale_entry(entry, scale) for entry in leader_entries if start < entry.bar <= stop
            ]

    curve = _equity_curve(market, entries, like, cash, first_bar)
    curve[: first_bar + 1] = cash  # The first fills' costs show on the next bar, as elsewhere.

    # The books end at ruin.
    end = int(np.argmax(curve <= 0)) if (curve <= 0).any() else last_bar
    ledger = Entries.of(entry for entry in entries if entry.bar <= end)
    marks = holdings(market, ledger)[end] * market.close[:, end] * multipliers
    books = books_from_entries(
        like.account, first_bar, curve[: end + 1], ledger, marks.tolist(), like.multipliers
    )
    return replace(books, switch_cost=like.switch_cost, notes=like.notes)
