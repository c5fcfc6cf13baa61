"""Group a ledger's entries into round trips, whose profits sum to the account's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.engines.books._attribution import SleeveBooks
from kalmanbt.engines.books._books import Books, Entries, running_shares
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints

_STILL_OPEN = -1
# A profit that is this small a part of the equity is rounding error.
_ROUNDING = 1e-13


class _Trips(NamedTuple):
    """Round trips, as an array for each field.

    `name` has the symbols traded. `entry` and `exit` are bars, and the exit of a trip that has not
    ended is _STILL_OPEN. `profit` is in cash, after the `costs`.
    """

    name: np.ndarray[tuple[int, ...], np.dtype[np.object_]]
    is_long: Bools
    entry: Ints
    exit: Ints
    profit: Floats
    costs: Floats

    @classmethod
    def concatenate(cls, parts: Sequence["_Trips"]) -> "_Trips":
        """Join any number of sets of trips into one, in the order of their entry bars."""
        empty = cls(
            name=np.zeros(0, object),
            is_long=np.zeros(0, bool),
            entry=np.zeros(0, int),
            exit=np.zeros(0, int),
            profit=np.zeros(0),
            costs=np.zeros(0),
        )
        trips = cls._make(np.concatenate(columns) for columns in zip(empty, *parts, strict=True))
        order = np.argsort(trips.entry, kind="stable")
        return cls._make(column[order] for column in trips)


def _round_trips(
    market: Market, legs: Sequence[int], entries: Entries, events: Ints, marks: Sequence[float]
) -> _Trips:
    """Split the entries of one position into trips. A trip lasts while `legs[0]` keeps its side.

    An event is a set of entries that happen together. `events` has each entry's event, numbered
    from 0 up. `marks` has the value of each symbol's holding at the end, for a trip that is open.
    """
    if not entries.shares.any():
        return _Trips.concatenate([])

    # The shares held before and after each event, with a column for each of `legs`.
    column_of = np.argmax(np.arange(len(market.symbols))[:, np.newaxis] == np.asarray(legs), axis=1)
    column = column_of[entries.leg]
    after = running_shares(events, column, entries.shares, (int(events[-1]) + 1, len(legs)))
    before = np.vstack([np.zeros(len(legs)), after[:-1]])

    # The events that close a trip, and those that open one. A reversal does both.
    first_leg_before = before[:, 0]
    first_leg_after = after[:, 0]
    closes = (first_leg_before != 0) & (first_leg_before * first_leg_after <= 0)
    opens = (first_leg_after != 0) & (first_leg_before * first_leg_after <= 0)
    is_long = first_leg_after > 0
    first_fill = np.flatnonzero(entries.shares)[0]
    first_event = events[first_fill]
    if not opens[first_event]:  # The hedge was filled while the first leg still waits.
        opens[first_event] = True
        is_long[first_event] = entries.shares[first_fill] < 0

    # A trip enters on the first bar of its opening event, and exits on the last of its closing one.
    latest_trip = opens.cumsum() - 1
    count = int(opens.sum())
    event_starts = np.flatnonzero(np.diff(events, prepend=-1))
    event_ends = np.r_[event_starts[1:], len(events)] - 1
    exits = np.full(count, _STILL_OPEN)
    exits[(latest_trip - opens)[closes]] = entries.bar[event_ends[closes]]

    # In a reversal the old trip takes its part of each fill's shares and fees.
    old = before[events, column]
    new = after[events, column]
    reverses = (closes & opens)[events]
    closing_shares = np.divide(
        -old * entries.shares, new - old, out=0 * old, where=reverses & (new != old)
    )
    closing_part = np.divide(
        abs(old), abs(old) + abs(new), out=0 * old, where=reverses & (old != 0)
    )
    trip_bin = latest_trip[events] + 1  # Bin 0 takes the entries from before the first trip.

    def sum_by_trip(closing: Floats, whole: Floats) -> Floats:
        """Sum the entries' `whole` amounts by trip.

        Of an entry that reverses a position, the `closing` part goes to the trip that it ends.
        """
        sums = np.bincount(trip_bin, whole - closing, count + 1)
        closing_sums = np.bincount(trip_bin - reverses, closing, count + 1)
        return np.asarray(sums + closing_sums, float)[1:]

    unit_value = entries.price * entries.multiplier
    fees = entries.commission + entries.borrow
    closing_outlay = closing_shares * unit_value + closing_part * fees - reverses * entries.extra
    profit = -sum_by_trip(closing_outlay, entries.shares * unit_value + fees - entries.extra)
    profit[-1] += sum(marks[leg] for leg in legs) if after[-1].any() else 0.0
    return _Trips(
        name=np.array([market.name_of(legs)], object).repeat(count),
        is_long=is_long[opens],
        entry=entries.bar[event_starts[opens]],
        exit=exits,
        profit=profit,
        costs=sum_by_trip(closing_part * entries.costs, entries.costs),
    )


def _merge_simultaneous(trips: _Trips) -> _Trips:
    """Merge trips that open and close on the same bars into one trade, as a pair's legs are."""
    first_by_bars: dict[tuple[int, int], int] = {}
    for trip, bars in enumerate(zip(trips.entry.tolist(), trips.exit.tolist(), strict=True)):
        first = first_by_bars.setdefault(bars, trip)
        if first != trip:
            if trips.name[first] != trips.name[trip]:
                trips.name[first] += f"/{trips.name[trip]}"
            trips.profit[first] += trips.profit[trip]
            trips.costs[first] += trips.costs[trip]

    kept = list(first_by_bars.values())
    return _Trips._make(column[kept] for column in trips)


def _portfolio_trips(market: Market, books: Books, sleeves: Sequence[SleeveBooks]) -> _Trips:
    """Find the round trips of each of a portfolio's sleeves, from its share of the fills."""
    last_closes = market.close[:, len(books.equity) - 1]
    trips = []
    for sleeve, events in sleeves:
        entries = Entries.of(entry for event in events for entry in event)
        marks = np.bincount(entries.leg, entries.shares, len(last_closes)) * last_closes
        event_numbers = np.repeat(np.arange(len(events)), [len(event) for event in events])
        trips.append(_round_trips(market, sleeve.legs, entries, event_numbers, marks.tolist()))
    return _Trips.concatenate(trips)


def _lone_sleeve_trips(market: Market, books: Books) -> _Trips:
    """Find the round trips of a strategy that trades all legs as one position."""
    entries = books.entries
    # A bar's fills are one event, and its fees another.
    event_keys = 2 * entries.bar + (entries.shares == 0)
    events = (np.diff(event_keys, prepend=event_keys[:1]) != 0).cumsum()
    return _round_trips(market, range(len(market.symbols)), entries, events, books.marks)


def _trips_by_symbol(market: Market, books: Books) -> _Trips:
    """Find a plain Backtrader strategy's round trips, symbol by symbol.

    Trips that open and close on the same bars are merged into one trade.
    """
    trips = []
    for leg in range(len(market.symbols)):
        entries = books.entries[books.entries.leg == leg]
        trips.append(_round_trips(market, [leg], entries, np.arange(len(entries)), books.marks))
    return _merge_simultaneous(_Trips.concatenate(trips))


def trades_table(market: Market, books: Books, sleeves: Sequence[SleeveBooks]) -> pd.DataFrame:
    """Build `Result.trades`, with a row for each round trip. An open one is marked at the end."""
    if books.recording is None:
        trips = _trips_by_symbol(market, books)
    elif books.recording.sleeves is None:
        trips = _lone_sleeve_trips(market, books)
    else:
        trips = _portfolio_trips(market, books, sleeves)

    last_bar = len(books.equity) - 1
    ends = np.where(trips.exit == _STILL_OPEN, last_bar, trips.exit)
    # Rounding must not make a win of a trade that left at the price at which it entered.
    equity = books.equity[trips.entry]
    profit = np.where(np.abs(trips.profit) > _ROUNDING * np.abs(equity), trips.profit, 0.0)
    return pd.DataFrame(
        {
            "symbols": pd.Series(trips.name, dtype=str),
            "side": _text_column(("short", "long"), trips.is_long.astype(int)),
            "entry": market.index[trips.entry],
            "exit": market.index[ends].where(trips.exit != _STILL_OPEN),
            "bars": ends - trips.entry,
            "profit": profit,
            "return": pd.Series(profit) / equity,
            "costs": trips.costs,
        }
    )


def _text_column(labels: Sequence[str], codes: Ints) -> pd.Series:
    """Make a column of text, with `labels[code]` for each code."""
    return pd.Series(pd.array(labels, dtype=str).take(codes), dtype=str)


def fills_table(market: Market, entries: Entries) -> pd.DataFrame:
    """Build `Result.fills`, with a row for each entry that traded shares."""
    fills = entries[entries.shares != 0]
    return pd.DataFrame(
        {
            "date": market.index[fills.bar],
            "symbol": _text_column(market.symbols, fills.leg),
            "shares": fills.shares,
            "price": fills.price,
            "commission": fills.commission,
            "slippage": fills.slippage,
        }
    )
