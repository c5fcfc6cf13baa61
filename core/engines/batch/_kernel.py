"""The fused pass: filter, score, rule, account and metrics for up to LANES runs side by side."""

from typing import Any, NamedTuple

from kalmanbt._arrays import Floats, Ints
from kalmanbt._jit import dispatched, formula, kernel
from kalmanbt.engines.batch._account import Account, Bar, Pair, account_step
from kalmanbt.engines.batch._lanes import LANES, cell, load, store
from kalmanbt.filters._stream import filter_step
from kalmanbt.rules._signals import rule_step
from kalmanbt.rules._sizing import target_shares
from kalmanbt.rules._spread import gap, leg_weights, spread
from kalmanbt.rules._zscore import score_step

# The row at which each part of a run starts in its group's buffer. A reading is the traded value
# and the two leg weights; SPREAD is a running total and the signal that it was last summed with.
FILTER, READING, SCORE, _Z, RULE, ACCOUNT, SPREAD, ROWS = 0, 18, 21, 29, 30, 39, 53, 55


class PairReader(NamedTuple):
    tracks_spread: bool = True

    def step(self, outputs: Any, y: float, x: float) -> tuple[float, float, float]:
        first, second = leg_weights(outputs[1])
        return spread(y, x, outputs[0], outputs[1]), first, second


class TrendReader(NamedTuple):
    tracks_spread: bool = False

    def step(self, outputs: Any, y: float, x: float) -> tuple[float, float, float]:
        return gap(y, outputs[0]), 1.0, 0.0


@dispatched
def _read(reader: Any, outputs: Any, y: float, x: float) -> Any:
    return reader.step(outputs, y, x)


class Tape(NamedTuple):
    """The market, as (leg, bar) arrays, and the settings that all runs of a call share."""

    observed: Floats
    closes: Floats
    fills: Floats
    days: Floats
    marks: Ints
    first_bar: int
    delay: int
    filled_at_last_close: bool
    whole_shares: bool
    rehedge: bool


class Groups(NamedTuple):
    """The runs, LANES to a group. Each array has a row for each group.

    `filter_of` is the lane whose filter a lane reads, and never lies to its right.
    """

    lanes: Floats
    filter_of: Ints
    sizes: Ints
    marks: Floats


class Scratch(NamedTuple):
    """`values` and `orders` are rings over bars; `memory` has a row for each filter."""

    values: Floats
    orders: Floats
    memory: Floats


class Kinds(NamedTuple):
    """An example of each state, from whose types Numba picks the steps."""

    reader: Any
    filter: Any
    score: Any
    rule: Any
    account: Account


@formula
def _legs(prices: Floats, bar: int) -> Pair:
    return prices[0, bar], prices[1, bar]


@formula
def _filter(
    kinds: Kinds, lanes: Floats, memory: Floats, filter_of: Ints, count: int, seen: Pair
) -> None:
    filters = min(filter_of[count - 1] + 1, LANES)
    for lane in range(filters):
        state = load(lanes, cell(FILTER, lane), kinds.filter)
        state, outputs = filter_step(state, memory[lane], seen[0], seen[1])
        store(lanes, cell(FILTER, lane), state)
        store(lanes, cell(READING, lane), _read(kinds.reader, outputs, seen[0], seen[1]))
    if filters < count:  # From the right, so that no reading is overwritten before it is shared.
        for lane in range(count - 1, 0, -1):
            store(
                lanes,
                cell(READING, lane),
                load(lanes, cell(READING, filter_of[lane]), (0.0, 0.0, 0.0)),
            )


@formula
def _score(
    kinds: Kinds, lanes: Floats, values: Floats, count: int, bar: int, one_window: bool
) -> None:
    wrap = len(values) // LANES - 2  # The ring's size is a power of two, with one row to spare.
    leaving = ((bar - int(lanes[cell(SCORE, 0)])) & wrap) * LANES
    if not one_window:
        leaving = (wrap + 1) * LANES
        for lane in range(count):
            slot = (bar - int(lanes[cell(SCORE, lane)])) & wrap
            store(values, leaving + lane, load(values, slot * LANES + lane, (0.0,)))
    for lane in range(count):
        value, state = lanes[cell(READING, lane)], load(lanes, cell(SCORE, lane), kinds.score)
        state, z = score_step(state, value, load(values, leaving + lane, (0.0,))[0])
        store(values, (bar & wrap) * LANES + lane, (value,))
        store(lanes, cell(SCORE, lane), state)
        lanes[cell(_Z, lane)] = z


@formula
def _order_row(tape: Tape, bar: int) -> int:
    """Where the targets decided at a bar are kept until they fill."""
    return 2 * (bar % (tape.delay + 2))


@formula
def _settle(kinds: Kinds, lanes: Floats, orders: Floats, tape: Tape, count: int, bar: int) -> None:
    due = _order_row(tape, bar - 1 - tape.delay)
    closes, last_closes = _legs(tape.closes, bar), _legs(tape.closes, bar - 1)
    now = Bar(
        _legs(tape.fills, bar), closes, last_closes, tape.days[bar], tape.filled_at_last_close
    )
    for lane in range(count):
        account = load(lanes, cell(ACCOUNT, lane), kinds.account)
        account = account_step(account, load(orders, cell(due, lane), (0.0, 0.0)), now)
        store(lanes, cell(ACCOUNT, lane), account)


@formula
def _decide(kinds: Kinds, lanes: Floats, orders: Floats, tape: Tape, count: int, bar: int) -> None:
    closes, live = _legs(tape.closes, bar), bar >= tape.first_bar
    last_row, row = _order_row(tape, bar - 1), _order_row(tape, bar)
    for lane in range(count):
        equity = load(lanes, cell(ACCOUNT, lane), kinds.account).equity
        value, first, second = load(lanes, cell(READING, lane), (0.0, 0.0, 0.0))
        before = load(lanes, cell(RULE, lane), kinds.rule)
        rule = rule_step(before, lanes[cell(_Z, lane)], equity, live)
        store(lanes, cell(RULE, lane), rule)
        kept = load(orders, cell(last_row, lane), (0.0, 0.0))
        fresh = target_shares(rule.signal * equity, (first, second), closes, tape.whole_shares)
        resize = (rule.signal != before.signal) | tape.rehedge
        store(orders, cell(row, lane), fresh if resize else kept)
        # Summed by parts: the spread return is this total plus the last signal x value.
        total, held = load(lanes, cell(SPREAD, lane), (0.0, 0.0))
        signal = rule.signal if equity > 0 else 0.0
        store(lanes, cell(SPREAD, lane), (total + (held - signal) * value, signal))


@formula
def _run_group(kinds: Kinds, tape: Tape, groups: Groups, group: int, scratch: Scratch) -> None:
    """Take one group through every bar. Its lanes are left in their final state.

    At each of `tape.marks` it keeps the sum of returns, the sum of their squares, and equity.
    """
    lanes, count = groups.lanes[group], min(groups.sizes[group], LANES)
    one_window, mark = True, 0
    for lane in range(count):
        one_window &= lanes[cell(SCORE, lane)] == lanes[cell(SCORE, 0)]
    for bar in range(tape.closes.shape[1]):
        _filter(
            kinds, lanes, scratch.memory, groups.filter_of[group], count, _legs(tape.observed, bar)
        )
        _score(kinds, lanes, scratch.values, count, bar, one_window)
        if bar > tape.first_bar:
            _settle(kinds, lanes, scratch.orders, tape, count, bar)
        if bar >= tape.first_bar or not kinds.reader.tracks_spread:
            _decide(kinds, lanes, scratch.orders, tape, count, bar)
        while mark < len(tape.marks) and tape.marks[mark] == bar:
            for lane in range(count):
                account = load(lanes, cell(ACCOUNT, lane), kinds.account)
                kept = (account.total, account.squares, account.equity)
                store(groups.marks[group], cell(3 * mark, lane), kept)
            mark += 1


@kernel
def run_groups(kinds: Kinds, tape: Tape, groups: Groups, scratch: Scratch) -> None:
    for group in range(len(groups.sizes)):
        scratch.orders.fill(0.0)
        scratch.memory.fill(0.0)
        _run_group(kinds, tape, groups, group, scratch)
