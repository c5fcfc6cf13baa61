"""From the broker's entries to round trips, whose profits sum to the account's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.engines.books._attribution import SleeveBooks
from kalmanbt.engines.books._books import Books, Entries, running_shares
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints

_OPEN = -1


class _Trips(NamedTuple):
    """An array for each field. One that is still open has the `exit` _OPEN."""

    name: np.ndarray[tuple[int, ...], np.dtype[np.object_]]
    is_long: Bools
    entry: Ints
    exit: Ints
    profit: Floats
    costs: Floats

    @classmethod
    def joined(cls, parts: Sequence["_Trips"]) -> "_Trips":
        """By their entries."""
        none = cls(
            np.zeros(0, object), np.zeros(0, bool), *np.zeros((2, 0), int), *np.zeros((2, 0))
        )
        fields = [np.concatenate(each) for each in zip(none, *parts, strict=True)]
        order = np.argsort(fields[2], kind="stable")
        return cls._make(each[order] for each in fields)


def _trips(
    market: Market, legs: Sequence[int], entries: Entries, events: Ints, marks: Sequence[float]
) -> _Trips:
    """A trip lasts while the first of `legs` stays on one side.

    `events` numbers the entries that happen together, from 0 up.
    """
    if not entries.shares.any():
        return _Trips.joined([])
    column_of = np.argmax(np.arange(len(market.symbols))[:, np.newaxis] == np.asarray(legs), axis=1)
    column = column_of[entries.leg]
    after = running_shares(events, column, entries.shares, (int(events[-1]) + 1, len(legs)))
    before = np.vstack([np.zeros(len(legs)), after[:-1]])
    was, now = before[:, 0], after[:, 0]
    ends, opens, is_long = (was != 0) & (was * now <= 0), (now != 0) & (was * now <= 0), now > 0
    if not opens[first := events[at := entries.shares.nonzero()[0][0]]]:
        # The hedge was filled, and the first leg still waits.
        opens[first], is_long[first] = True, entries.shares[at] < 0
    current, count = opens.cumsum() - 1, int(opens.sum())
    firsts = np.flatnonzero(np.diff(events, prepend=-1))
    exits = np.full(count, _OPEN)
    exits[(current - opens)[ends]] = entries.bar[np.r_[firsts[1:], len(events)] - 1][ends]

    # In a reversal the old trip takes its part of each fill.
    old, new, reverses = before[events, column], after[events, column], (ends & opens)[events]
    closing = np.divide(
        -old * entries.shares, new - old, out=0 * old, where=reverses & (new != old)
    )
    part = np.divide(abs(old), abs(old) + abs(new), out=0 * old, where=reverses & (old != 0))
    trip, unit = current[events] + 1, entries.price * entries.multiplier
    fees = entries.commission + entries.borrow

    def totals(earlier: Floats, whole: Floats) -> Floats:
        """Those before the first trip belong to none."""
        sums = np.bincount(trip, whole - earlier, count + 1)
        return np.asarray(sums + np.bincount(trip - reverses, earlier, count + 1), float)[1:]

    spent = closing * unit + part * fees - reverses * entries.extra
    profit = -totals(spent, entries.shares * unit + fees - entries.extra)
    profit[-1] += sum(marks[leg] for leg in legs) if after[-1].any() else 0.0
    names, costs = (
        np.array([market.name_of(legs)], object).repeat(count),
        totals(part * entries.costs, entries.costs),
    )
    return _Trips(names, is_long[opens], entries.bar[firsts[opens]], exits, profit, costs)


def _merged(trips: _Trips) -> _Trips:
    """Trips in different symbols that open and close together are one trade, as a pair's are."""
    kept: dict[tuple[int, int], int] = {}
    for at, dates in enumerate(zip(trips.entry.tolist(), trips.exit.tolist(), strict=True)):
        if (first := kept.setdefault(dates, at)) != at:
            trips.name[first] += "" if trips.name[first] == trips.name[at] else f"/{trips.name[at]}"
            trips.profit[first] += trips.profit[at]
            trips.costs[first] += trips.costs[at]
    return _Trips._make(each[list(kept.values())] for each in trips)


def _sleeve_trips(market: Market, books: Books, sleeves: Sequence[SleeveBooks]) -> _Trips:
    trips, closes = [], market.close[:, len(books.equity) - 1]
    for sleeve, events in sleeves:
        entries = Entries.of(entry for event in events for entry in event)
        marks = np.bincount(entries.leg, entries.shares, len(closes)) * closes
        numbers = np.repeat(np.arange(len(events)), [len(event) for event in events])
        trips.append(_trips(market, sleeve.legs, entries, numbers, marks.tolist()))
    return _Trips.joined(trips)


def trades_table(market: Market, books: Books, sleeves: Sequence[SleeveBooks]) -> pd.DataFrame:
    """To a strategy of ours, all legs are one position. An open trade is marked at the end."""
    legs, entries, last = range(len(market.symbols)), books.entries, len(books.equity) - 1
    if books.recording is not None and books.recording.sleeves is not None:
        trips = _sleeve_trips(market, books, sleeves)
    elif books.recording is not None:
        kinds = 2 * entries.bar + (entries.shares == 0)
        events = (np.diff(kinds, prepend=kinds[:1]) != 0).cumsum()
        trips = _trips(market, legs, entries, events, books.marks)
    else:
        each = ((leg, entries[entries.leg == leg]) for leg in legs)
        own = [_trips(market, [leg], e, np.arange(len(e)), books.marks) for leg, e in each]
        trips = _merged(_Trips.joined(own))
    ends = np.where(trips.exit == _OPEN, last, trips.exit)
    # Rounding must not make a win of a trade that left at the price at which it entered.
    equity = books.equity[trips.entry]
    profit = np.where(np.abs(trips.profit) > 1e-13 * np.abs(equity), trips.profit, 0.0)
    return pd.DataFrame(
        {
            "symbols": pd.Series(trips.name, dtype=str),
            "side": _texts(("short", "long"), trips.is_long.astype(int)),
            "entry": market.index[trips.entry],
            "exit": market.index[ends].where(trips.exit != _OPEN),
            "bars": ends - trips.entry,
            "profit": profit,
            "return": pd.Series(profit) / equity,
            "costs": trips.costs,
        }
    )


def _texts(names: Sequence[str], picks: Ints) -> pd.Series:
    return pd.Series(pd.array(names, dtype=str).take(picks), dtype=str)


def fills_table(market: Market, entries: Entries) -> pd.DataFrame:
    fills = entries[entries.shares != 0]
    named = {"date": market.index[fills.bar], "symbol": _texts(market.symbols, fills.leg)}
    amounts = ("shares", "price", "commission", "slippage")
    return pd.DataFrame(named | {name: getattr(fills, name) for name in amounts})
