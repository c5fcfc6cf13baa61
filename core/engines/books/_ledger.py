"""From the broker's entries to round trips, whose profits sum to the account's."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from kalmanbt.engines.books._attribution import SleeveBooks
from kalmanbt.engines.books._books import Books, Entry
from kalmanbt.feeds import Market


@dataclass
class _Trip:
    name: str
    side: str
    entry: int
    exit: int | None = None
    profit: float = 0.0
    costs: float = 0.0

    def book(self, entry: Entry, shares: float, part: float) -> None:
        """Take `shares` at the entry's price, and this part of its fees."""
        self.profit -= shares * entry.price * entry.multiplier + part * (
            entry.commission + entry.borrow
        )
        self.costs += part * (entry.commission + entry.slippage + entry.borrow)


def _trips(
    market: Market, legs: Sequence[int], events: Iterable[list[Entry]], marks: Sequence[float]
) -> list[_Trip]:
    """A trip lasts while the first of `legs` stays on one side."""
    name = market.name_of(legs)
    held = dict.fromkeys(legs, 0.0)
    trips: list[_Trip] = []
    for event in events:
        before = dict(held)
        for entry in event:
            total = held[entry.leg] + entry.shares
            held[entry.leg] = 0.0 if abs(total) <= 1e-9 * abs(entry.shares) else total
        was, now = before[legs[0]], held[legs[0]]
        ending = trips[-1] if was and was * now <= 0 else None
        if ending:
            ending.exit = event[-1].bar
        if now and was * now <= 0:
            trips.append(_Trip(name, "long" if now > 0 else "short", event[0].bar))
        elif not trips and event[0].shares:  # The hedge was filled, and the first leg still waits.
            trips.append(_Trip(name, "short" if event[0].shares > 0 else "long", event[0].bar))
        if owner := ending or (trips[-1] if trips else None):
            owner.profit += sum(entry.extra for entry in event)
        for entry in event:
            if ending and now:  # A reversal: the old trip takes its part of each fill.
                moved = held[entry.leg] - before[entry.leg]
                share = abs(before[entry.leg]) / (
                    abs(before[entry.leg]) + abs(held[entry.leg]) or 1
                )
                closing = -before[entry.leg] * entry.shares / moved if moved else 0.0
                ending.book(entry, closing, share)
                trips[-1].book(entry, entry.shares - closing, 1 - share)
            elif trips:
                trips[-1].book(entry, entry.shares, 1.0)
    if any(held.values()):
        trips[-1].profit += sum(marks[leg] for leg in legs)
    return trips


def _merged(trips: list[_Trip]) -> list[_Trip]:
    """Trips in different symbols that open and close together are one trade, as a pair's are."""
    merged: dict[tuple[int, int | None], _Trip] = {}
    for trip in trips:
        kept = merged.setdefault((trip.entry, trip.exit), trip)
        if kept is not trip:
            kept.name += "" if kept.name == trip.name else f"/{trip.name}"
            kept.profit += trip.profit
            kept.costs += trip.costs
    return sorted(merged.values(), key=lambda trip: trip.entry)


def _events(entries: Iterable[Entry]) -> Iterable[list[Entry]]:
    return (list(group) for _, group in groupby(entries, lambda e: (e.bar, not e.shares)))


def _sleeve_trips(market: Market, books: Books, sleeves: Sequence[SleeveBooks]) -> list[_Trip]:
    trips, closes = [], market.close[:, len(books.equity) - 1]
    for sleeve, events in sleeves:
        entries = [entry for event in events for entry in event]
        shares = np.bincount([e.leg for e in entries], [e.shares for e in entries], len(closes))
        trips += _trips(market, sleeve.legs, events, (shares * closes).tolist())
    return sorted(trips, key=lambda trip: trip.entry)


def trades_table(market: Market, books: Books, sleeves: Sequence[SleeveBooks]) -> pd.DataFrame:
    """To a strategy of ours, all legs are one position. An open trade is marked at the end."""
    legs, entries, last = range(len(market.symbols)), books.entries, len(books.equity) - 1
    if books.recording is not None and books.recording.sleeves is not None:
        trips = _sleeve_trips(market, books, sleeves)
    elif books.recording is not None:
        trips = _trips(market, legs, _events(entries), books.marks)
    else:
        each = (
            _trips(market, [leg], ([e] for e in entries if e.leg == leg), books.marks)
            for leg in legs
        )
        trips = _merged([trip for own in each for trip in own])
    starts = [trip.entry for trip in trips]
    ends = [last if trip.exit is None else trip.exit for trip in trips]
    closed = pd.Series([trip.exit is not None for trip in trips], dtype=bool).to_numpy()
    profit = pd.Series([trip.profit for trip in trips], dtype=float)
    return pd.DataFrame(
        {
            "symbols": pd.Series([trip.name for trip in trips], dtype=str),
            "side": pd.Series([trip.side for trip in trips], dtype=str),
            "entry": market.index[starts],
            "exit": market.index[ends].where(closed),
            "bars": pd.Series(ends, dtype=int) - pd.Series(starts, dtype=int),
            "profit": profit,
            "return": profit / books.equity[starts],
            "costs": pd.Series([trip.costs for trip in trips], dtype=float),
        }
    )


def fills_table(market: Market, entries: Sequence[Entry]) -> pd.DataFrame:
    fills = pd.DataFrame([e for e in entries if e.shares], columns=Entry._fields)
    named = {
        "date": market.index[fills["bar"].to_numpy(int)],
        "symbol": pd.Series([market.symbols[leg] for leg in fills["leg"]], dtype=str),
    }
    return pd.DataFrame(named).join(
        fills[["shares", "price", "commission", "slippage"]].astype(float)
    )
