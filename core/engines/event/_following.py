"""An account that follows the holdings of other runs, one after another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt.engines.event._books import Books, Entry
from kalmanbt.feeds._market import Market


def holdings(market: Market, entries: Sequence[Entry]) -> Floats:
    """Shares after each bar's fills, as (bar, leg)."""
    bought = np.zeros((len(market), len(market.symbols)))
    for entry in entries:
        bought[entry.bar, entry.leg] += entry.shares
    held = bought.cumsum(axis=0)
    dust = np.abs(held) <= 1e-9 * np.maximum.accumulate(np.abs(bought))
    return np.where(dust, 0.0, held)


def _equity(market: Market, entries: Sequence[Entry], cash: float, multipliers: Floats) -> Floats:
    spent = np.zeros(len(market))
    for e in entries:
        spent[e.bar] += e.shares * e.price * e.multiplier + e.commission + e.borrow - e.extra
    values = holdings(market, entries) * market.close.T * multipliers
    return np.asarray(cash - spent.cumsum() + values.sum(axis=1))


def _scaled(entry: Entry, scale: float) -> Entry:
    amounts = ("shares", "commission", "slippage", "borrow", "extra")
    return entry._replace(**{name: scale * getattr(entry, name) for name in amounts})


def follow(market: Market, leaders: Sequence[tuple[int, Books | None]], like: Books) -> Books:
    """At each leader's bar, trade to its holdings in proportion to equity, and then copy its fills.

    So a stop or limit order fills at the leader's own price. With no leader the account is flat.
    Unless orders fill at the close, the change waits for the next bar's. `like` gives the terms.
    """
    cash, late = like.account.cash, like.account.fill != "close"
    multipliers, last = np.array(like.multipliers), len(market) - 1
    entries: list[Entry] = []
    starts = [min(bar + late, last) for bar, _ in leaders]
    for start, stop, (_, leader) in zip(starts, [*starts[1:], last], leaders, strict=True):
        equity, held = _equity(market, entries, cash, multipliers)[start], holdings(market, entries)
        own = leader.entries if leader else []
        theirs = _equity(market, own, leader.equity[0] if leader else 0.0, multipliers)[start]
        scale = equity / theirs if min(equity, theirs) > 0 else 0.0
        wanted = scale * holdings(market, own)[start]
        for leg, shares in enumerate(wanted - held[start]):
            if abs(shares) > 1e-9 * abs(wanted[leg]):
                price = market.close[leg, start]
                cost = like.switch_cost(leg, shares, price)
                entries.append(Entry(start, leg, shares, price, cost, multiplier=multipliers[leg]))
        entries += [_scaled(entry, scale) for entry in own if start < entry.bar <= stop and scale]
    curve = _equity(market, entries, cash, multipliers)
    curve[: leaders[0][0] + 1] = cash  # The first fills' costs show on the next bar, as elsewhere.
    end = int(np.argmax(curve <= 0)) if (curve <= 0).any() else last
    entries = [entry for entry in entries if entry.bar <= end]
    marks = holdings(market, entries)[end] * market.close[:, end] * multipliers
    curve = curve[: end + 1]
    fresh = Books(
        like.account,
        leaders[0][0],
        curve,
        curve,
        0 * curve,
        entries,
        marks,
        like.multipliers,
        like.switch_cost,
    )
    return replace(fresh, notes=like.notes)
