"""A `bt.Strategy` up to the latest bar, as it would run if the prices went on."""

import io
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np

from kalmanbt.engines.books import Books, spelled
from kalmanbt.feeds import Market, Progress
from kalmanbt.research.backtests._backtest import Backtest

# More than a strategy that closes "a few bars before the end" is likely to look for.
_BARS_TO_COME = 10


def open_ended_books(backtest: Backtest, market: Market, progress: Progress) -> tuple[Books, bool]:
    """Its books, and whether a second run repeated them.

    The other run goes one bar further, at the last close. That shows the orders that it gives just
    before the next open, and those that the broker will refuse.
    """
    longer, last = market.extended(_BARS_TO_COME), len(market) - 1
    with backtest.blaming():
        with redirect_stdout(io.StringIO()):
            further = backtest.session(longer, last + 1)
            beyond = further.run(backtest.name, progress, keeps_orders=True)
        session = backtest.session(longer, last)
        books = session.run(backtest.name, progress, keeps_orders=True)
    placed = further.broker.placed
    repeats = repr(session.broker.placed) == repr([o for o in placed if o.bar <= last])
    repeats &= np.array_equal(books.equity, beyond.equity[: len(books.equity)], equal_nan=True)
    early = [o for o in placed if o.bar > last and o.early and o.kind != "Cancel"]
    refused = [o for o in (*books.pending, *early) if o in beyond.refused]
    pending = [
        o._replace(bar=min(o.bar, last)) for o in (*books.pending, *early) if o not in refused
    ]
    notes = [f"its order to {spelled(o, market)} is left out: it lacks the cash." for o in refused]
    if early:
        notes.append("it orders at the next open, which is taken to be at the last close.")
    return replace(books, pending=pending, notes=[*books.notes, *notes]), bool(repeats)
