"""Run a `bt.Strategy` up to the latest bar, as it would run if the prices went on."""

import io
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np

from kalmanbt.engines.books import Books, describe_order
from kalmanbt.feeds import Market, Progress
from kalmanbt.research.backtests._backtest import Backtest

# More than a strategy that closes "a few bars before the end" is likely to look for.
_BARS_TO_COME = 10


def open_ended_books(backtest: Backtest, market: Market, progress: Progress) -> tuple[Books, bool]:
    """Run a strategy to the latest bar, without letting it see that the prices end there.

    Return its books, with the orders that are pending, and whether a second run repeated them. The
    second run goes one bar further, at the last close. That shows the orders that the strategy
    gives just before the next open, and those that the broker will refuse.
    """
    extended = market.with_flat_bars(_BARS_TO_COME)
    last_bar = len(market) - 1
    with backtest.blaming():
        with redirect_stdout(io.StringIO()):
            longer_session = backtest.session(extended, last_bar + 1)
            longer_books = longer_session.run(backtest.name, progress, keeps_orders=True)
        session = backtest.session(extended, last_bar)
        books = session.run(backtest.name, progress, keeps_orders=True)

    longer_orders = longer_session.broker.placed
    orders_so_far = [order for order in longer_orders if order.bar <= last_bar]
    same_orders = repr(session.broker.placed) == repr(orders_so_far)
    equity_so_far = longer_books.equity[: len(books.equity)]
    same_equity = np.array_equal(books.equity, equity_so_far, equal_nan=True)

    at_next_open = [
        order
        for order in longer_orders
        if order.bar > last_bar and order.can_fill_same_bar and order.order_type != "Cancel"
    ]
    waiting = [*books.pending, *at_next_open]
    refused = [order for order in waiting if order in longer_books.refused]
    pending = [
        order._replace(bar=min(order.bar, last_bar)) for order in waiting if order not in refused
    ]

    # The result puts the strategy's name in front of each of these notes.
    notes = [
        f"its order to {describe_order(order, market)} is left out: it lacks the cash."
        for order in refused
    ]
    if at_next_open:
        notes.append("it orders at the next open, which is taken to be at the last close.")
    books = replace(books, pending=pending, notes=[*books.notes, *notes])
    return books, same_orders and bool(same_equity)
