"""An account that follows the holdings of other runs, one after another.

It prices nothing itself: its fills and fees are those of Backtrader's broker, scaled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanbt.engines.books import Books, Entries, Entry, holdings
from kalmanbt.engines.compiled._account import AccountInputs, cash_balances
from kalmanbt.engines.compiled._bookkeeping import books_from_entries
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats


def _equity(
    market: Market, entries: Sequence[Entry], like: Books, cash: float, first_bar: int
) -> Floats:
    spent = np.bincount([e.bar for e in entries], [e.outlay for e in entries], len(market))
    values = holdings(market, Entries.of(entries)) * market.close.T * np.array(like.multipliers)
    terms = AccountInputs.of(like.account, market)
    return np.asarray(
        cash_balances(terms, cash, spent.astype(float), first_bar) + values.sum(axis=1)
    )


def _scaled(entry: Entry, scale: float) -> Entry:
    amounts = ("shares", "commission", "slippage", "borrow", "extra")
    return entry._replace(**{name: scale * getattr(entry, name) for name in amounts})


def follow(market: Market, leaders: Sequence[tuple[int, Books | None]], like: Books) -> Books:
    """At each leader's bar, trade to its holdings in proportion to equity, and then copy its fills.

    So a stop or limit order fills at the leader's own price. With no leader the account is flat.
    Unless orders fill at the close, the change waits for the next bar's. `like` gives the terms.
    """
    assert like.switch_cost is not None
    cash, late = like.account.cash, like.account.fill != "close"
    multipliers, last = np.array(like.multipliers), len(market) - 1
    entries: list[Entry] = []
    first = leaders[0][0]
    starts = [min(bar + late, last) for bar, _ in leaders]
    for start, stop, (_, leader) in zip(starts, [*starts[1:], last], leaders, strict=True):
        equity, held = (
            _equity(market, entries, like, cash, first)[start],
            holdings(market, Entries.of(entries)),
        )
        own = list(leader.entries) if leader else []
        theirs = (
            _equity(market, own, like, leader.equity[0], leader.first_bar)[start] if leader else 0.0
        )
        scale = equity / theirs if min(equity, theirs) > 0 else 0.0
        wanted = scale * holdings(market, Entries.of(own))[start]
        for leg, shares in enumerate(wanted - held[start]):
            if abs(shares) > 1e-9 * abs(wanted[leg]):
                price = market.close[leg, start]
                cost = like.switch_cost(leg, shares, price)
                entries.append(Entry(start, leg, shares, price, cost, multiplier=multipliers[leg]))
        entries += [_scaled(entry, scale) for entry in own if start < entry.bar <= stop and scale]
    curve = _equity(market, entries, like, cash, first)
    curve[: first + 1] = cash  # The first fills' costs show on the next bar, as elsewhere.
    end = int(np.argmax(curve <= 0)) if (curve <= 0).any() else last
    kept = Entries.of(entry for entry in entries if entry.bar <= end)
    marks = holdings(market, kept)[end] * market.close[:, end] * multipliers
    books = books_from_entries(
        like.account, first, curve[: end + 1], kept, marks.tolist(), like.multipliers
    )
    return replace(books, switch_cost=like.switch_cost, notes=like.notes)
