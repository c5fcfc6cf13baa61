"""Share a portfolio's netted fills and fees among its sleeves, so that their profits sum to its."""

from collections import defaultdict
from collections.abc import Sequence

from kalmanbt.engines._result import SleeveOrders
from kalmanbt.engines.event._books import Books, Entry
from kalmanbt.feeds._market import Market

Place = tuple[int, int]  # A bar and a leg.


def _moves(sleeves: Sequence[SleeveOrders], books: Books) -> dict[Place, list[tuple[int, float]]]:
    """The shares that each sleeve bought, at the bar whose price it got."""
    account, moves = books.account, defaultdict(list)
    wait, last = account.delay + 1, len(books.equity) - 1
    for number, sleeve in enumerate(sleeves):
        held = [0.0] * len(sleeve.legs)
        for bar, shares in (order for order in sleeve.orders if order[0] + wait <= last):
            for leg, new, old in zip(sleeve.legs, shares, held, strict=True):
                if new != old:
                    moves[bar + wait * (account.fill != "close"), leg].append((number, new - old))
            held = list(shares)
    return moves


def entries_by_sleeve(
    market: Market, books: Books, sleeves: Sequence[SleeveOrders]
) -> list[list[Entry]]:
    """Sleeves that trade with each other do so at the quote. Costs go by the size of each order."""
    moves, own = _moves(sleeves, books), [list[Entry]() for _ in sleeves]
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
                own[number].append(Entry(bar, leg, 0.0, 0.0, borrow=fee * part))
        opens = books.account.fill == "next-open" and market.open[leg, bar] > 0
        quote = (market.open if opens else market.close)[leg, bar]
        commission, slippage = (
            sum(e.commission for e in entries),
            sum(e.slippage for e in entries),
        )
        for number, shares in orders:
            part = abs(shares) / sum(abs(size) for _, size in orders)
            price = quote + slippage * part / shares
            own[number].append(Entry(bar, leg, shares, price, commission * part, slippage * part))
            total = held[leg].pop(number, 0.0) + shares
            held[leg] |= {number: total} if abs(total) > 1e-9 * abs(shares) else {}
    return [sorted(entries, key=lambda entry: (entry.bar, bool(entry.shares))) for entries in own]
