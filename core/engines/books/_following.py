"""An account that follows the holdings of other runs, one after another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanbt.engines._financing import Rates
from kalmanbt.engines.books._books import Books, Entry
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.rules import interest


def holdings(market: Market, entries: Sequence[Entry]) -> Floats:
    """Shares after each bar's fills, as (bar, leg)."""
    bought = np.zeros((len(market), len(market.symbols)))
    for entry in entries:
        bought[entry.bar, entry.leg] += entry.shares
    held = bought.cumsum(axis=0)
    dust = np.abs(held) <= 1e-9 * np.maximum.accumulate(np.abs(bought))
    return np.where(dust, 0.0, held)


def _equity(
    market: Market, entries: Sequence[Entry], like: Books, cash: float, first_bar: int
) -> Floats:
    spent = np.zeros(len(market))
    for e in entries:
        spent[e.bar] += e.outlay
    balances = cash - spent.cumsum()
    if rates := Rates.of(like.account, market):
        for bar in range(first_bar + 1, len(market)):
            before = balances[bar - 1]
            balances[bar] = (
                before + interest(before, rates.earned[bar], rates.paid[bar]) - spent[bar]
            )
    values = holdings(market, entries) * market.close.T * np.array(like.multipliers)
    return np.asarray(balances + values.sum(axis=1))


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
        equity, held = _equity(market, entries, like, cash, first)[start], holdings(market, entries)
        own = leader.entries if leader else []
        theirs = (
            _equity(market, own, like, leader.equity[0], leader.first_bar)[start] if leader else 0.0
        )
        scale = equity / theirs if min(equity, theirs) > 0 else 0.0
        wanted = scale * holdings(market, own)[start]
        for leg, shares in enumerate(wanted - held[start]):
            if abs(shares) > 1e-9 * abs(wanted[leg]):
                price = market.close[leg, start]
                cost = like.switch_cost(leg, shares, price)
                entries.append(Entry(start, leg, shares, price, cost, multiplier=multipliers[leg]))
        entries += [_scaled(entry, scale) for entry in own if start < entry.bar <= stop and scale]
    curve = _equity(market, entries, like, cash, first)
    curve[: first + 1] = cash  # The first fills' costs show on the next bar, as elsewhere.
    end = int(np.argmax(curve <= 0)) if (curve <= 0).any() else last
    entries = [entry for entry in entries if entry.bar <= end]
    marks = holdings(market, entries)[end] * market.close[:, end] * multipliers
    curve = curve[: end + 1]
    fresh = Books(
        like.account,
        first,
        curve,
        curve,
        0 * curve,
        entries,
        marks,
        like.multipliers,
        like.switch_cost,
    )
    unfinanced = replace(like, account=replace(like.account, cash_rate=0.0, margin_bps=0.0))
    earned = curve[-1] - _equity(market, entries, unfinanced, cash, first)[end]
    return replace(fresh, notes=like.notes, interest=float(earned))
