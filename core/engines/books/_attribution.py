"""Share a portfolio's netted fills and fees among its sleeves, so that their profits sum to its."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kalmanbt.account import booking_bars
from kalmanbt.engines.books._books import Books, Entry
from kalmanbt.engines.books._recording import SleeveOrders
from kalmanbt.feeds import Market

Place = tuple[int, int]  # A bar and a leg.
# A sleeve's entries come in events: the fills of one order, or one night's fees.
SleeveBooks = tuple[SleeveOrders, list[list[Entry]]]


def _moves(
    market: Market, sleeves: Sequence[SleeveOrders], books: Books
) -> dict[Place, list[tuple[int, float, int]]]:
    """At the bar whose price it got: each sleeve, the shares bought, and its order's first bar."""
    booked, moves = booking_bars(books.account, market), defaultdict(list)
    early, last = books.account.fill == "close", len(books.equity) - 1
    for number, sleeve in enumerate(sleeves):
        held, rows = [0.0] * len(sleeve.legs), [booked[leg % len(booked)] for leg in sleeve.legs]
        for bar, shares in sleeve.orders:
            due = [int(row[bar]) for row in rows]
            for leg, at, new, old in zip(sleeve.legs, due, shares, held, strict=True):
                if new != old and at <= last:
                    moves[at - early, leg].append((number, new - old, min(due) - early))
            held = list(shares)
    return moves


def books_by_sleeve(market: Market, books: Books) -> list[SleeveBooks]:
    """Sleeves that trade with each other do so at the quote. Costs go by the size of each order."""
    if books.recording is None or not (sleeves := books.recording.sleeves):
        return []
    moves = _moves(market, sleeves, books)
    own: list[dict[tuple[int, bool], list[Entry]]] = [defaultdict(list) for _ in sleeves]
    booked: dict[Place, list[Entry]] = defaultdict(list)
    for entry in books.entries:
        booked[entry.bar, entry.leg].append(entry)
    held: dict[int, dict[int, float]] = defaultdict(dict)
    for bar, leg in sorted(moves.keys() | booked.keys()):
        entries, orders = booked.get((bar, leg), []), moves.get((bar, leg), [])
        # A fee is for the night before, so it goes to those who were short until this bar.
        shorts = {number: shares for number, shares in held[leg].items() if shares < 0}
        if fee := sum(entry.borrow for entry in entries):
            for number, shares in shorts.items():
                part = shares / sum(shorts.values())
                own[number][bar, False].append(Entry(bar, leg, 0.0, 0.0, borrow=fee * part))
        opens = books.account.fill == "next-open" and market.open[leg, bar] > 0
        quote = (market.open if opens else market.close)[leg, bar]
        commission = sum(e.commission for e in entries)
        slippage = sum(e.slippage for e in entries)
        for number, shares, began in orders:
            part = abs(shares) / sum(abs(size) for _, size, _ in orders)
            price = quote + slippage * part / shares
            entry = Entry(bar, leg, shares, price, commission * part, slippage * part)
            own[number][began, True].append(entry)
            total = held[leg].pop(number, 0.0) + shares
            held[leg] |= {number: total} if abs(total) > 1e-9 * abs(shares) else {}
    in_order = ([events[key] for key in sorted(events)] for events in own)
    return list(zip(sleeves, in_order, strict=True))


def _history(market: Market, terms: Sequence[SleeveBooks]) -> pd.DataFrame:
    """Of one sleeve, over each of its terms and the fills that end them."""
    entries = [entry for _, events in terms for event in events for entry in event]
    booked = np.array([entry.bar for entry in entries], int)
    decided = [sleeve.lines["bar"].astype(int) for sleeve, _ in terms]
    bars, legs = np.unique(np.concatenate([booked, *decided])), list(terms[0][0].legs)
    lines = {name: np.full(len(bars), np.nan) for name in terms[0][0].lines if name != "bar"}
    for (sleeve, _), own in zip(terms, decided, strict=True):
        for name, values in lines.items():
            values[bars.searchsorted(own)] = sleeve.lines[name]
    bought, spent = np.zeros((len(legs), len(bars))), np.zeros(len(bars))
    for entry, at in zip(entries, bars.searchsorted(booked).tolist(), strict=True):
        bought[legs.index(entry.leg), at] += entry.shares
        spent[at] += entry.outlay
    worth = (bought.cumsum(axis=1) * market.close[legs][:, bars]).sum(axis=0)
    history = pd.DataFrame(lines | {"profit": worth - spent.cumsum()}, market.index[bars])
    history.attrs["symbols"] = [market.symbols[leg] for leg in legs]
    return history


def sleeve_histories(market: Market, sleeves: Sequence[SleeveBooks]) -> dict[str, pd.DataFrame]:
    terms: dict[str, list[SleeveBooks]] = defaultdict(list)
    for sleeve, entries in sleeves:
        terms[market.name_of(sleeve.legs)].append((sleeve, entries))
    return {name: _history(market, own) for name, own in terms.items()}
