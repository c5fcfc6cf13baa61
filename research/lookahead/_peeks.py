"""Re-run a strategy with later bars altered, and compare the orders that came before them.

A *cut* is the last bar that is left as it was. An honest strategy gives the same orders up to the
cut, whatever comes after it.
"""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.engines.books import PlacedOrder, describe_order
from kalmanbt.feeds import Market, Progress, format_moment
from kalmanbt.reports.pages import LookaheadCheck, Wraparound
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.lookahead._alterations import alter_after_bar, alter_after_open
from kalmanbt.research.lookahead._leaks import suspect_inputs
from kalmanbt.research.lookahead._wraparound import clamp_reads_to_first_bar

_OTHER_INPUTS_NOTE = (
    "check cannot see how your other columns and feeds were made, and finds only a blatant leak in "
    "them. Make sure that each value was known on its own bar."
)
# Orders whose sizes and prices differ by less than this share are the same.
_ORDER_TOLERANCE = 1e-9


def _orders(
    backtest: Backtest, market: Market, last_bar: int | None, notes: list[str] | None = None
) -> tuple[list[PlacedOrder], Exception | None]:
    """Run a backtest up to `last_bar` with the global random seeds fixed, and return its orders.

    With them comes the error if the strategy read past the end of the data, or else None. The run's
    notes are added to `notes`, if that is given.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(0)
    np.random.seed(0)

    placed: list[PlacedOrder] = []
    try:
        with backtest.blaming():
            session = backtest.session(market, last_bar)
            placed = session.broker.placed
            books = session.run(keeps_orders=True)
            if notes is not None:
                notes += (f"{backtest.name}: {note}" for note in books.notes)
    except (IndexError, InputError) as error:
        read_past_end = isinstance(error.__cause__ or error, IndexError)
        if not (read_past_end and placed):
            raise
        return placed, error
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
    return placed, None


def _choose_cuts(orders: Sequence[PlacedOrder], bars: int, count: int) -> list[int]:
    """Choose up to `count` bars after which to alter the prices.

    Two thirds are bars with an order, where a peek would show. The others are evenly spaced.
    """
    evenly_spaced_count = count // 3
    order_bars = sorted({order.bar for order in orders if order.bar < bars - 1}) or [0]
    positions = np.linspace(0, len(order_bars) - 1, count - evenly_spaced_count)
    at_orders = {order_bars[round(position)] for position in positions}
    evenly_spaced = np.linspace(0, bars - 2, evenly_spaced_count + 2)[1:-1].round().astype(int)
    return sorted(at_orders | set(evenly_spaced.tolist()))


def _is_same_order(first: PlacedOrder, second: PlacedOrder) -> bool:
    """Whether two orders are the same, but for rounding in their sizes and prices."""
    numbers = np.array([[order.shares, *order.prices] for order in (first, second)], dtype=float)
    is_close = np.allclose(numbers[0], numbers[1], rtol=_ORDER_TOLERANCE, atol=0, equal_nan=True)
    return (first.bar, first.leg, first.order_type) == (
        second.bar,
        second.leg,
        second.order_type,
    ) and is_close


def _first_difference(before: Sequence[PlacedOrder], after: Sequence[PlacedOrder]) -> int | None:
    """Return the first bar on which two lists of orders differ, or None if they are the same."""
    for old, new in zip(before, after, strict=False):
        if old != new and not _is_same_order(old, new):
            return min(old.bar, new.bar)
    extra = [*before[len(after) :], *after[len(before) :]]
    return extra[0].bar if extra else None


def _changes_orders(backtest: Backtest, market: Market, original: Sequence[PlacedOrder]) -> bool:
    """Whether a whole run on this market gives other orders than the `original` ones."""
    orders, _ = _orders(backtest, market, None)
    return _first_difference(original, orders) is not None


class _Trial(NamedTuple):
    """One test for a peek, which alters the bars after `cut`.

    With `at_open`, it also alters what is not yet known at the open of that bar.
    """

    cut: int
    at_open: bool

    def settled_orders(self, orders: Sequence[PlacedOrder]) -> list[PlacedOrder]:
        """Keep the orders that were decided before anything that this trial alters."""
        return [
            order
            for order in orders
            if order.bar < self.cut
            or (order.bar == self.cut and (order.can_fill_same_bar or not self.at_open))
        ]


def _plan_trials(orders: Sequence[PlacedOrder], bars: int, count: int) -> list[_Trial]:
    """List the trials in order of time, with some at the open if orders can fill within a bar."""
    trials = [_Trial(cut, at_open=False) for cut in _choose_cuts(orders, bars, count)]
    if early_orders := [order for order in orders if order.can_fill_same_bar]:
        trials += [_Trial(cut, at_open=True) for cut in _choose_cuts(early_orders, bars, count)]
    return sorted(trials, key=lambda trial: (trial.cut, not trial.at_open))


def _describe_orders(orders: Sequence[PlacedOrder], bar: int, market: Market) -> str:
    """Put the orders that were given on one bar into words."""
    return (
        ", ".join(describe_order(order, market) for order in orders if order.bar == bar)
        or "no order"
    )


def _find_differences(
    backtest: Backtest,
    market: Market,
    original: Sequence[PlacedOrder],
    count: int,
    progress: Progress,
) -> pd.DataFrame:
    """Run trials until one changes an earlier order, and tabulate each of its alterations that did.

    The table is empty if no trial changes any of the `original` orders.
    """
    rows: list[tuple[object, ...]] = []
    trials = _plan_trials(original, len(market), count)
    each_field = not backtest.compiles  # Our own strategies read nothing but closes.

    for done, trial in enumerate(trials, 1):
        cut = trial.cut
        before = trial.settled_orders(original)
        if trial.at_open:
            alterations = alter_after_open(market, cut)
        else:
            alterations = alter_after_bar(market, cut, each_field)

        for field, altered_market in alterations:
            after = trial.settled_orders(_orders(backtest, altered_market, cut)[0])
            bar = _first_difference(before, after)
            if bar is None:
                continue
            date = format_moment(market.index[bar])
            cut_date = format_moment(market.index[cut])
            old_orders = _describe_orders(before, bar, market)
            new_orders = _describe_orders(after, bar, market)
            rows.append((bar, date, cut_date, old_orders, new_orders, field, trial.at_open))

        progress("Altering later bars", done, len(trials))
        if rows:
            break

    columns = ["bar", "date", "altered_after", "original", "altered", "field", "at_open"]
    return pd.DataFrame(rows, columns=columns).sort_values("bar", kind="stable", ignore_index=True)


def find_lookahead(
    backtest: Backtest, market: Market, count: int, progress: Progress
) -> LookaheadCheck:
    """Test whether a backtest's orders depend on the future, by altering it after `count` bars.

    Those bars are spread over the history. A `bt.Strategy` is also tested for reading a column or
    feed that already holds the future.
    """
    name = backtest.name
    notes: list[str] = []
    original, overrun = _orders(backtest, market, None, notes)
    if not original:
        raise InputError(f"{name} placed no orders on {market.name}, so there is nothing to check.")
    if _changes_orders(backtest, market, original):
        raise InputError(
            f"{name} gives different orders on the same data. Seed it, then check again."
        )

    differences = _find_differences(backtest, market, original, count, progress)
    if overrun and differences.empty:
        raise InputError(f"{name} read past the end of the data. {overrun}") from overrun

    # The peek may be only a read before the first bar. Prevent those, and see if any other is left.
    wraparound = None
    if not differences.empty:
        with clamp_reads_to_first_bar() as places:
            clamped_orders, _ = _orders(backtest, market, None)
            if places:
                remaining = _find_differences(backtest, market, clamped_orders, count, progress)
                wraparound = Wraparound(places[0], remaining.empty)
                if not remaining.empty:
                    differences = remaining

    leaks = []
    if not backtest.compiles:
        traded_legs = sorted({order.leg for order in original})
        for leak, shuffled in suspect_inputs(market, traded_legs):
            if _changes_orders(backtest, shuffled, original):
                leaks.append(leak)
        if any(market.other_columns) or len(traded_legs) < len(market.symbols):
            notes.append(_OTHER_INPUTS_NOTE)

    order_count = sum(order.order_type != "Cancel" for order in original)
    cut_count = len(_choose_cuts(original, len(market), count))
    return LookaheadCheck(
        name, market, order_count, cut_count, differences, wraparound, notes, leaks
    )
