"""The fused pass: filter, score, rule, account and metrics for up to LANES runs side by side."""

from typing import Any, NamedTuple

from kalmanbt._arrays import Floats, Ints
from kalmanbt._jit import dispatched, formula, kernel
from kalmanbt.engines._account import Account, Bar, Pair, account_step
from kalmanbt.engines._lanes import LANES, cell, load, store
from kalmanbt.filters._stream import filter_step
from kalmanbt.rules._signals import rule_step
from kalmanbt.rules._sizing import target_shares
from kalmanbt.rules._spread import gap, leg_weights, spread
from kalmanbt.rules._zscore import score_step

# Where each part of a run starts in the buffer. A reading is (traded value, two leg weights).
_FILTER, _FILTER_READING, _READING, _LEAVING, _Z = 0, 20, 23, 26, 27
_SCORE, _RULE, _ACCOUNT, _TARGET, _DUE, _SPREAD, ROWS = 28, 36, 46, 60, 62, 64, 66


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


class Runs(NamedTuple):
    """Starting states as (field, run) arrays. Runs that share a filter are next to each other."""

    filters: Floats
    filter_of: Ints
    scores: Floats
    rules: Floats
    accounts: Floats


class Scratch(NamedTuple):
    """`values` and `orders` are rings over bars; `memory` has a row for each filter."""

    lanes: Floats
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
def _copy(to: Floats, to_start: int, source: Floats, start: int, count: int) -> None:
    for lane in range(count):
        store(to, to_start + lane, load(source, start + lane, (0.0,)))


@formula
def _seat(lanes: Floats, row: int, states: Floats, start: int, count: int) -> None:
    for field in range(len(states)):
        for lane in range(count):
            lanes[cell(row + field, lane)] = states[field, start + lane]


@formula
def _filter(kinds: Kinds, scratch: Scratch, count: int, y: float, x: float) -> None:
    lanes = scratch.lanes
    for lane in range(count):
        state = load(lanes, cell(_FILTER, lane), kinds.filter)
        state, outputs = filter_step(state, scratch.memory[lane], y, x)
        store(lanes, cell(_FILTER, lane), state)
        store(lanes, cell(_FILTER_READING, lane), _read(kinds.reader, outputs, y, x))


@formula
def _score(kinds: Kinds, scratch: Scratch, count: int, bar: int, one_window: bool) -> None:
    lanes, values = scratch.lanes, scratch.values
    wrap = len(values) // LANES - 1
    if one_window:
        slot = (bar - int(lanes[cell(_SCORE, 0)])) & wrap
        _copy(lanes, cell(_LEAVING, 0), values, slot * LANES, count)
    else:
        for lane in range(count):
            slot = (bar - int(lanes[cell(_SCORE, lane)])) & wrap
            lanes[cell(_LEAVING, lane)] = values[slot * LANES + lane]
    _copy(values, (bar & wrap) * LANES, lanes, cell(_READING, 0), count)
    for lane in range(count):
        state = load(lanes, cell(_SCORE, lane), kinds.score)
        state, z = score_step(state, lanes[cell(_READING, lane)], lanes[cell(_LEAVING, lane)])
        store(lanes, cell(_SCORE, lane), state)
        lanes[cell(_Z, lane)] = z


@formula
def _legs(prices: Floats, bar: int) -> Pair:
    return prices[0, bar], prices[1, bar]


@formula
def _settle(kinds: Kinds, scratch: Scratch, tape: Tape, count: int, bar: int) -> None:
    lanes = scratch.lanes
    now = Bar(
        _legs(tape.fills, bar),
        _legs(tape.closes, bar),
        _legs(tape.closes, bar - 1),
        tape.days[bar],
        tape.filled_at_last_close,
    )
    for leg in range(2):
        if tape.delay:
            slot = (2 * (bar % tape.delay) + leg) * LANES
            _copy(lanes, cell(_DUE + leg, 0), scratch.orders, slot, count)
            _copy(scratch.orders, slot, lanes, cell(_TARGET + leg, 0), count)
        else:
            _copy(lanes, cell(_DUE + leg, 0), lanes, cell(_TARGET + leg, 0), count)
    for lane in range(count):
        account = load(lanes, cell(_ACCOUNT, lane), kinds.account)
        account = account_step(account, load(lanes, cell(_DUE, lane), (0.0, 0.0)), now)
        store(lanes, cell(_ACCOUNT, lane), account)


@formula
def _decide(kinds: Kinds, lanes: Floats, tape: Tape, count: int, bar: int) -> None:
    closes, live = _legs(tape.closes, bar), bar >= tape.first_bar
    for lane in range(count):
        equity = load(lanes, cell(_ACCOUNT, lane), kinds.account).equity
        value, first, second = load(lanes, cell(_READING, lane), (0.0, 0.0, 0.0))
        before = load(lanes, cell(_RULE, lane), kinds.rule)
        rule = rule_step(before, lanes[cell(_Z, lane)], equity, live)
        store(lanes, cell(_RULE, lane), rule)
        kept = load(lanes, cell(_TARGET, lane), (0.0, 0.0))
        fresh = target_shares(rule.signal * equity, (first, second), closes, tape.whole_shares)
        resize = (rule.signal != before.signal) | tape.rehedge
        store(lanes, cell(_TARGET, lane), fresh if resize else kept)
        # Summed by parts: the spread return is this total plus the last signal x value.
        total, held = load(lanes, cell(_SPREAD, lane), (0.0, 0.0))
        signal = rule.signal if equity > 0 else 0.0
        store(lanes, cell(_SPREAD, lane), (total + (held - signal) * value, signal))


@formula
def _run_group(
    kinds: Kinds, tape: Tape, runs: Runs, scratch: Scratch, start: int, ends: Floats, marks: Floats
) -> None:
    lanes, count = scratch.lanes, min(LANES, len(runs.filter_of) - start)
    first_filter = runs.filter_of[start]
    filters = min(LANES, runs.filter_of[start + count - 1] - first_filter + 1)
    lanes[:], scratch.orders[:], scratch.memory[:filters] = 0.0, 0.0, 0.0
    _seat(lanes, _FILTER, runs.filters, first_filter, filters)
    _seat(lanes, _SCORE, runs.scores, start, count)
    _seat(lanes, _RULE, runs.rules, start, count)
    _seat(lanes, _ACCOUNT, runs.accounts, start, count)
    one_window, mark = True, 0
    for lane in range(count):
        one_window &= runs.scores[0, start + lane] == runs.scores[0, start]
    for bar in range(tape.closes.shape[1]):
        y, x = _legs(tape.observed, bar)
        _filter(kinds, scratch, filters, y, x)
        if filters == count:
            for part in range(3):
                _copy(
                    lanes, cell(_READING + part, 0), lanes, cell(_FILTER_READING + part, 0), count
                )
        else:
            for lane in range(count):
                shared = cell(_FILTER_READING, runs.filter_of[start + lane] - first_filter)
                store(lanes, cell(_READING, lane), load(lanes, shared, (0.0, 0.0, 0.0)))
        _score(kinds, scratch, count, bar, one_window)
        if bar > tape.first_bar:
            _settle(kinds, scratch, tape, count, bar)
        if bar >= tape.first_bar or not kinds.reader.tracks_spread:
            _decide(kinds, lanes, tape, count, bar)
        while mark < len(tape.marks) and tape.marks[mark] == bar:
            for lane in range(count):
                account = load(lanes, cell(_ACCOUNT, lane), kinds.account)
                marks[mark, 0, start + lane] = account.total
                marks[mark, 1, start + lane] = account.squares
                marks[mark, 2, start + lane] = account.equity
            mark += 1
    for lane in range(count):
        for field in range(len(kinds.account)):
            ends[field, start + lane] = lanes[cell(_ACCOUNT + field, lane)]
        total, held = load(lanes, cell(_SPREAD, lane), (0.0, 0.0))
        ends[-1, start + lane] = total + held * lanes[cell(_READING, lane)]


@kernel
def run_all(
    kinds: Kinds, tape: Tape, runs: Runs, scratch: Scratch, ends: Floats, marks: Floats
) -> None:
    """Fill `ends` with each run's last account and spread return.

    `marks` gets the sum of returns, the sum of their squares and equity at each of `tape.marks`.
    """
    for start in range(0, len(runs.filter_of), LANES):
        _run_group(kinds, tape, runs, scratch, start, ends, marks)
