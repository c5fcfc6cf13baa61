"""The fused pass: filter, score, rule, account and metrics for up to LANES runs side by side."""

from typing import NamedTuple

from kalmanbt._arrays import Floats, Ints
from kalmanbt._jit import formula, kernel
from kalmanbt._tuples import PerLeg, column
from kalmanbt.engines.batch._account import (
    Account,
    Bar,
    account_step,
    at_a_new_peak,
    overnight_cash,
)
from kalmanbt.engines.batch._lanes import LANES, cell, load, store
from kalmanbt.filters._stream import FilterState, filter_step
from kalmanbt.rules._signals import BuiltInRule, rule_step
from kalmanbt.rules._sizing import Sizing, interest, position_size, target_shares
from kalmanbt.rules._styles import Reader, read
from kalmanbt.rules._zscore import RawScore, RollingScore, score_step

# The row at which each part of a run starts in its group's buffer. SPREAD is a running total and
# the signal that it was last summed with. _SIZED is the signal last sized to
# a volatility. A READING is the traded value, then each leg's weight.
FILTER, SCORE, _Z, RULE, ACCOUNT, SPREAD, _SIZED, READING = 0, 18, 26, 27, 36, 48, 50, 51
_CASH = ACCOUNT + Account._fields.index("cash")


class Tape(NamedTuple):
    """The market, as (leg, bar) arrays, and the settings that all runs of a call share.

    The rule is stepped from `first_decision` on, and may trade from `first_bar` on. Drawdown
    is measured afresh from `since`.
    """

    seen: Floats
    closes: Floats
    fills: Floats
    days: Floats
    earned: Floats
    paid: Floats
    sizing: Sizing
    marks: Ints
    first_decision: int
    first_bar: int
    since: int
    delay: int
    charges: bool
    filled_at_last_close: bool
    whole_shares: bool
    rehedge: bool


class Groups(NamedTuple):
    """The runs, LANES to a group. Each array has a row for each group.

    `filter_of` is the lane whose filter a lane reads, and never lies to its right.
    """

    lanes: Floats
    filter_of: Ints
    first_filters: Ints
    sizes: Ints
    marks: Floats


class Scratch(NamedTuple):
    """`values` and `orders` are rings over bars; `memory` has a row for each filter of a group."""

    values: Floats
    orders: Floats
    memory: Floats


class Given(NamedTuple):
    """Steps taken beforehand: a row of outputs for each filter, and of signals for each run.

    Either may have no rows.
    """

    outputs: Floats
    signals: Floats


class Kinds(NamedTuple):
    """An example of each state, from whose types Numba picks the steps."""

    legs: PerLeg
    reader: Reader
    filter: FilterState
    score: RollingScore | RawScore
    rule: BuiltInRule
    account: Account


@formula
def _filter(
    kinds: Kinds, lanes: Floats, memory: Floats, filter_of: Ints, count: int, seen: PerLeg
) -> None:
    filters = min(filter_of[count - 1] + 1, LANES)
    for lane in range(filters):
        state = load(lanes, cell(FILTER, lane), kinds.filter)
        state, outputs = filter_step(state, memory[lane], seen)
        store(lanes, cell(FILTER, lane), state)
        store(lanes, cell(READING, lane), read(kinds.reader, outputs, seen))
    if filters < count:  # From the right, so that no reading is overwritten before it is shared.
        for lane in range(count - 1, 0, -1):
            shared = load(lanes, cell(READING, filter_of[lane]), (0.0,) + kinds.legs)
            store(lanes, cell(READING, lane), shared)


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
def _order_row(kinds: Kinds, tape: Tape, bar: int) -> int:
    """Where the targets decided at a bar are kept, until the next ones have filled."""
    return len(kinds.legs) * (bar % (tape.delay + 2))


@formula
def _settle(kinds: Kinds, lanes: Floats, orders: Floats, tape: Tape, count: int, bar: int) -> None:
    legs = kinds.legs
    due, filled = _order_row(kinds, tape, bar - 1 - tape.delay), _order_row(kinds, tape, bar)
    closes, last_closes = column(tape.closes, bar, legs), column(tape.closes, bar - 1, legs)
    fills = column(tape.fills, bar, legs)
    earned, paid, late = tape.earned[bar], tape.paid[bar], tape.filled_at_last_close
    now = Bar(fills, closes, last_closes, tape.days[bar], earned, tape.charges, late)
    if earned != 0 or paid != 0:  # A loop of its own, so that runs with no interest pay nothing.
        for lane in range(count):
            account = load(lanes, cell(ACCOUNT, lane), kinds.account)
            held = load(orders, cell(filled, lane), legs)
            cash = overnight_cash(account, held, load(orders, cell(due, lane), legs), now)
            lanes[cell(_CASH, lane)] += interest(cash, earned, paid)
    for lane in range(count):
        account = load(lanes, cell(ACCOUNT, lane), kinds.account)
        held, target = load(orders, cell(filled, lane), legs), load(orders, cell(due, lane), legs)
        store(lanes, cell(ACCOUNT, lane), account_step(account, held, target, now))


@formula
def _decide(kinds: Kinds, lanes: Floats, orders: Floats, tape: Tape, count: int, bar: int) -> None:
    closes, live = column(tape.closes, bar, kinds.legs), bar >= tape.first_bar
    last_row, row = _order_row(kinds, tape, bar - 1), _order_row(kinds, tape, bar)
    for lane in range(count):
        equity = load(lanes, cell(ACCOUNT, lane), kinds.account).equity
        value, weights = (
            lanes[cell(READING, lane)],
            load(lanes, cell(READING + 1, lane), kinds.legs),
        )
        before = load(lanes, cell(RULE, lane), kinds.rule)
        rule = rule_step(before, lanes[cell(_Z, lane)], equity, live)
        store(lanes, cell(RULE, lane), rule)
        kept = load(orders, cell(last_row, lane), kinds.legs)
        stake = rule.signal * equity * tape.sizing.leverage
        fresh = target_shares(stake, weights, closes, tape.whole_shares)
        resize = (rule.signal != before.signal) | tape.rehedge
        store(orders, cell(row, lane), fresh if resize else kept)
        # Summed by parts: the spread return is this total plus the last signal x value.
        total, held = load(lanes, cell(SPREAD, lane), (0.0, 0.0))
        signal = rule.signal if equity > 0 else 0.0
        store(lanes, cell(SPREAD, lane), (total + (held - signal) * value, signal))


@formula
def _aim_at_volatility(
    kinds: Kinds, lanes: Floats, orders: Floats, tape: Tape, count: int, bar: int
) -> None:
    """Size again the few lanes that trade, which is too much work to do for all."""
    closes, row = column(tape.closes, bar, kinds.legs), _order_row(kinds, tape, bar)
    for lane in range(count):
        signal = load(lanes, cell(RULE, lane), kinds.rule).signal
        if signal != 0 and (tape.rehedge or signal != lanes[cell(_SIZED, lane)]):
            weights = load(lanes, cell(READING + 1, lane), kinds.legs)
            stake = signal * load(lanes, cell(ACCOUNT, lane), kinds.account).equity
            stake *= position_size(tape.sizing, weights, tape.closes, 0, bar)
            store(orders, cell(row, lane), target_shares(stake, weights, closes, tape.whole_shares))
        lanes[cell(_SIZED, lane)] = signal


@formula
def _run_group(
    kinds: Kinds, tape: Tape, groups: Groups, group: int, scratch: Scratch, given: Given
) -> None:
    """Take one group through every bar. Its lanes are left in their final state.

    At each of `tape.marks` it keeps the sum of returns, the sum of their squares, and equity.
    """
    lanes, count = groups.lanes[group], min(groups.sizes[group], LANES)
    memory = given.outputs[groups.first_filters[group] :] if len(given.outputs) else scratch.memory
    one_window, mark = True, 0
    for lane in range(count):
        one_window &= lanes[cell(SCORE, lane)] == lanes[cell(SCORE, 0)]
    # Scores are summed afresh every window, so whole windows before the first one can be skipped.
    window = int(lanes[cell(SCORE, 0)])
    first_score = ((tape.first_decision + 1) // window - 1) * window if one_window else 0
    for bar in range(tape.closes.shape[1]):
        seen = column(tape.seen, bar, kinds.legs)
        _filter(kinds, lanes, memory, groups.filter_of[group], count, seen)
        if len(given.signals):
            for lane in range(count):
                lanes[cell(_Z, lane)] = given.signals[group * LANES + lane, bar]
        elif bar >= first_score:
            _score(kinds, lanes, scratch.values, count, bar, one_window)
        if bar > tape.first_bar:
            _settle(kinds, lanes, scratch.orders, tape, count, bar)
        if bar >= tape.first_decision:
            _decide(kinds, lanes, scratch.orders, tape, count, bar)
            if tape.sizing.vol_target > 0:
                _aim_at_volatility(kinds, lanes, scratch.orders, tape, count, bar)
        if bar == tape.since:
            for lane in range(count):
                account = load(lanes, cell(ACCOUNT, lane), kinds.account)
                store(lanes, cell(ACCOUNT, lane), at_a_new_peak(account))
        while mark < len(tape.marks) and tape.marks[mark] == bar:
            for lane in range(count):
                account = load(lanes, cell(ACCOUNT, lane), kinds.account)
                kept = (account.total, account.squares, account.equity)
                store(groups.marks[group], cell(3 * mark, lane), kept)
            mark += 1


@kernel
def run_groups(kinds: Kinds, tape: Tape, groups: Groups, scratch: Scratch, given: Given) -> None:
    for group in range(len(groups.sizes)):
        scratch.orders.fill(0.0)
        scratch.memory.fill(0.0)
        _run_group(kinds, tape, groups, group, scratch, given)
