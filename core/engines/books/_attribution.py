"""Share a portfolio's netted fills and fees among its sleeves, so that their profits add up."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kalmanbt.account import booking_bars
from kalmanbt.engines.books._books import DUST, Books, Entry
from kalmanbt.engines.books._recording import SleeveOrders
from kalmanbt.feeds import Market

_BarAndLeg = tuple[int, int]
# A sleeve's number, the shares that it bought, and the first bar on which that order had a fill.
_SleeveFill = tuple[int, float, int]
# A sleeve and its entries, which come in events: the fills of one order, or one night's fees.
SleeveBooks = tuple[SleeveOrders, list[list[Entry]]]


def _sleeve_fills(
    market: Market, sleeves: Sequence[SleeveOrders], books: Books
) -> dict[_BarAndLeg, list[_SleeveFill]]:
    """List each sleeve's fills before netting, by the bar whose price they got and their leg."""
    booked = booking_bars(books.account, market)
    # A fill at the close is booked one bar after its price.
    lag = 1 if books.account.fill == "close" else 0
    last_bar = len(books.equity) - 1

    fills = defaultdict(list)
    for number, sleeve in enumerate(sleeves):
        held = [0.0] * len(sleeve.legs)
        booked_by_leg = [booked[leg % len(booked)] for leg in sleeve.legs]
        for bar, shares in sleeve.orders:
            due_bars = [int(row[bar]) for row in booked_by_leg]
            for leg, due, new, old in zip(sleeve.legs, due_bars, shares, held, strict=True):
                if new != old and due <= last_bar:
                    fills[due - lag, leg].append((number, new - old, min(due_bars) - lag))
            held = list(shares)
    return fills


def books_by_sleeve(market: Market, books: Books) -> list[SleeveBooks]:
    """Split a portfolio's ledger into one for each sleeve. For other runs the list is empty.

    Sleeves that trade with each other do so at the quote. Commission and slippage are shared by the
    size of each sleeve's order, and borrow fees by the size of its short.
    """
    if books.recording is None or not books.recording.sleeves:
        return []

    sleeves = books.recording.sleeves
    sleeve_fills = _sleeve_fills(market, sleeves, books)
    account_entries: dict[_BarAndLeg, list[Entry]] = defaultdict(list)
    for entry in books.entries:
        account_entries[entry.bar, entry.leg].append(entry)

    # Each sleeve's events by (first bar, is a fill), so that a bar's fees sort before its fills.
    events: list[dict[tuple[int, bool], list[Entry]]] = [defaultdict(list) for _ in sleeves]
    held: dict[int, dict[int, float]] = defaultdict(dict)  # By leg, and then by sleeve.
    for bar, leg in sorted(sleeve_fills.keys() | account_entries.keys()):
        entries = account_entries.get((bar, leg), [])
        fills = sleeve_fills.get((bar, leg), [])

        # A fee is for the night before, so it goes to those who were short until this bar.
        shorts = {number: shares for number, shares in held[leg].items() if shares < 0}
        if fee := sum(entry.borrow for entry in entries):
            for number, shares in shorts.items():
                part = shares / sum(shorts.values())
                events[number][bar, False].append(Entry(bar, leg, 0.0, 0.0, borrow=fee * part))

        fills_at_open = books.account.fill == "next-open" and market.open[leg, bar] > 0
        quote = market.open[leg, bar] if fills_at_open else market.close[leg, bar]
        commission = sum(entry.commission for entry in entries)
        slippage = sum(entry.slippage for entry in entries)
        for number, shares, first_bar in fills:
            part = abs(shares) / sum(abs(size) for _, size, _ in fills)
            price = quote + slippage * part / shares
            entry = Entry(bar, leg, shares, price, commission * part, slippage * part)
            events[number][first_bar, True].append(entry)

            position = held[leg].pop(number, 0.0) + shares
            if abs(position) > DUST * abs(shares):
                held[leg][number] = position

    sorted_events = ([by_key[key] for key in sorted(by_key)] for by_key in events)
    return list(zip(sleeves, sorted_events, strict=True))


def _sleeve_history(market: Market, terms: Sequence[SleeveBooks]) -> pd.DataFrame:
    """Tabulate a sleeve's lines and running profit, over all the periods for which it was selected.

    There is a row for each bar of those `terms`, and for each later bar with a fill that ends one.
    """
    first_term, _ = terms[0]
    legs = list(first_term.legs)
    entries = [entry for _, events in terms for event in events for entry in event]
    entry_bars = np.array([entry.bar for entry in entries], int)
    bars_by_term = [sleeve.lines["bar"].astype(int) for sleeve, _ in terms]
    bars = np.unique(np.concatenate([entry_bars, *bars_by_term]))

    lines = {name: np.full(len(bars), np.nan) for name in first_term.lines if name != "bar"}
    for (sleeve, _), term_bars in zip(terms, bars_by_term, strict=True):
        for name, values in lines.items():
            values[bars.searchsorted(term_bars)] = sleeve.lines[name]

    bought = np.zeros((len(legs), len(bars)))
    spent = np.zeros(len(bars))
    for entry, row in zip(entries, bars.searchsorted(entry_bars).tolist(), strict=True):
        bought[legs.index(entry.leg), row] += entry.shares
        spent[row] += entry.outlay
    worth = (bought.cumsum(axis=1) * market.close[legs][:, bars]).sum(axis=0)

    history = pd.DataFrame(lines | {"profit": worth - spent.cumsum()}, market.index[bars])
    history.attrs["symbols"] = [market.symbols[leg] for leg in legs]
    return history


def sleeve_histories(market: Market, sleeves: Sequence[SleeveBooks]) -> dict[str, pd.DataFrame]:
    """Build `Result.sleeves`, with one table for each name, however often it was selected."""
    terms_by_name: dict[str, list[SleeveBooks]] = defaultdict(list)
    for sleeve, events in sleeves:
        terms_by_name[market.name_of(sleeve.legs)].append((sleeve, events))
    return {name: _sleeve_history(market, terms) for name, terms in terms_by_name.items()}
