"""Re-run a strategy with later bars altered, and compare the orders that came before them."""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.engines.books import Placed, spelled
from kalmanbt.feeds import Market, Progress, stamp
from kalmanbt.reports.pages import Check, Wraparound
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.lookahead._alterations import after_bar, after_open
from kalmanbt.research.lookahead._leaks import suspects
from kalmanbt.research.lookahead._wraparound import held_at_first_bar

_OTHER_INPUTS = (
    "check cannot see how your other columns and feeds were made, and finds only a blatant leak in "
    "them. Make sure that each value was known on its own bar."
)


def _orders(
    backtest: Backtest, market: Market, last_bar: int | None, notes: list[str] | None = None
) -> tuple[list[Placed], Exception | None]:
    """The orders up to `last_bar`, and the error if the strategy read past the end of the data."""
    states = random.getstate(), np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    placed: list[Placed] = []
    try:
        with backtest.blaming():
            session = backtest.session(market, last_bar)
            placed = session.broker.placed
            books = session.run(keeps_orders=True)
            if notes is not None:
                notes += (f"{backtest.name}: {note}" for note in books.notes)
    except (IndexError, InputError) as error:
        if not (isinstance(error.__cause__ or error, IndexError) and placed):
            raise
        return placed, error
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
    return placed, None


def _cuts(orders: Sequence[Placed], bars: int, count: int) -> list[int]:
    """Mostly bars with an order, where a peek would show, and some spread over the rest."""
    busy = sorted({order.bar for order in orders if order.bar < bars - 1}) or [0]
    at_orders = {busy[round(at)] for at in np.linspace(0, len(busy) - 1, count - count // 3)}
    spread = np.linspace(0, bars - 2, count // 3 + 2)[1:-1].round().astype(int)
    return sorted(at_orders | set(spread.tolist()))


def _first_difference(before: Sequence[Placed], after: Sequence[Placed]) -> int | None:
    def same(a: Placed, b: Placed) -> bool:
        numbers = np.array([[o.shares, *o.prices] for o in (a, b)], dtype=float)
        close = np.allclose(numbers[0], numbers[1], rtol=1e-9, atol=0, equal_nan=True)
        return (a.bar, a.leg, a.kind) == (b.bar, b.leg, b.kind) and close

    for a, b in zip(before, after, strict=False):
        if a != b and not same(a, b):
            return min(a.bar, b.bar)
    extra = [*before[len(after) :], *after[len(before) :]]
    return extra[0].bar if extra else None


class _Trial(NamedTuple):
    """Bars after `cut` are altered; or with `at_open`, all that follows that bar's open."""

    cut: int
    at_open: bool

    def settled(self, orders: Sequence[Placed]) -> list[Placed]:
        """The orders that were decided before anything that is altered."""
        return [
            o
            for o in orders
            if o.bar < self.cut or (o.bar == self.cut and (o.early or not self.at_open))
        ]


def _trials(orders: Sequence[Placed], bars: int, count: int) -> list[_Trial]:
    early = [order for order in orders if order.early]
    trials = [_Trial(cut, False) for cut in _cuts(orders, bars, count)]
    trials += [_Trial(cut, True) for cut in (_cuts(early, bars, count) if early else ())]
    return sorted(trials, key=lambda trial: (trial.cut, not trial.at_open))


def _differences(
    backtest: Backtest, market: Market, original: Sequence[Placed], count: int, progress: Progress
) -> pd.DataFrame:
    """Those of the earliest trial that has any."""
    rows: list[tuple[object, ...]] = []
    trials = _trials(original, len(market), count)
    # Our own strategies read nothing but closes.
    each_field = not backtest.compiles
    for done, trial in enumerate(trials, 1):
        cut, before = trial.cut, trial.settled(original)
        every = after_open(market, cut) if trial.at_open else after_bar(market, cut, each_field)
        for what, altered in every:
            after = trial.settled(_orders(backtest, altered, cut)[0])
            if (bar := _first_difference(before, after)) is not None:
                texts = (
                    ", ".join(spelled(o, market) for o in orders if o.bar == bar) or "no order"
                    for orders in (before, after)
                )
                dates = stamp(market.index[bar]), stamp(market.index[cut])
                rows.append((bar, *dates, *texts, what, trial.at_open))
        progress("Altering later bars", done, len(trials))
        if rows:
            break
    columns = ["bar", "date", "altered_after", "original", "altered", "field", "at_open"]
    return pd.DataFrame(rows, columns=columns).sort_values("bar", kind="stable", ignore_index=True)


def look_for_peeks(backtest: Backtest, market: Market, count: int, progress: Progress) -> Check:
    name, notes = backtest.name, list[str]()
    original, overrun = _orders(backtest, market, None, notes)
    if not original:
        raise InputError(f"{name} placed no orders on {market.name}, so there is nothing to check.")
    if _first_difference(original, _orders(backtest, market, None)[0]) is not None:
        raise InputError(
            f"{name} gives different orders on the same data. Seed it, then check again."
        )
    table, wraps = _differences(backtest, market, original, count, progress), None
    if overrun and table.empty:
        raise InputError(f"{name} read past the end of the data. {overrun}") from overrun
    if not table.empty:
        with held_at_first_bar() as places:
            held = _orders(backtest, market, None)[0]
            if places:
                others = _differences(backtest, market, held, count, progress)
                table = table if others.empty else others
                wraps = Wraparound(places[0], others.empty)
    orders = sum(order.kind != "Cancel" for order in original)
    cuts = len(_cuts(original, len(market), count))
    traded = sorted({order.leg for order in original})
    leaks = [
        leak
        for leak, shuffled in (() if backtest.compiles else suspects(market, traded))
        if _first_difference(original, _orders(backtest, shuffled, None)[0]) is not None
    ]
    if not backtest.compiles and (any(market.other_columns) or len(traded) < len(market.symbols)):
        notes.append(_OTHER_INPUTS)
    return Check(name, market, orders, cuts, table, wraps, notes, leaks)
