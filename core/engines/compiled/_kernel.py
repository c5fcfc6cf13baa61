"""The fused pass: filter, score, rule, account and metrics for up to LANES runs side by side."""

from typing import NamedTuple

from kalmanbt.account import Sizing, recent_moments, size_for_volatility, target_shares
from kalmanbt.engines.compiled._account import (
    AccountInputs,
    Balance,
    BarInputs,
    LaneFinancing,
    SharedFinancing,
    Valuation,
    enters,
    financing_step,
    mark_to_market,
    settle,
    valuation_at_peak,
)
from kalmanbt.engines.compiled._lanes import LANES, cell, load, store
from kalmanbt.filters import MOST_LEGS, FilterState, filter_step
from kalmanbt.numerics import Floats, Ints, PerLeg, column, formula, kernel
from kalmanbt.rules import (
    BuiltInRule,
    RawScore,
    Reader,
    RollingScore,
    ThresholdRuleWithStops,
    reader_step,
    rule_step,
    score_step,
)

# The row at which each part of a run starts in its group's buffer. ACTED is the signal that its
# last orders were for, SIZE their multiple of equity, and SPREAD a running total. A READING is the
# traded value, then each leg's weight. The FILTER comes last, so that it may have any size.
SCORE = 0
RULE = SCORE + len(RollingScore._fields)
BALANCE = RULE + len(ThresholdRuleWithStops._fields)
VALUATION = BALANCE + len(Balance._fields)
SPREAD = VALUATION + len(Valuation._fields)
ACTED, SIZE, _Z, READING = range(SPREAD + 1, SPREAD + 5)
SIZING = READING + 1 + MOST_LEGS
OWN = SIZING + len(Sizing._fields)
FILTER = OWN + len(LaneFinancing._fields)
_FLAT = 0
_CASH = BALANCE + Balance._fields.index("cash")
_EQUITY = VALUATION + Valuation._fields.index("equity")


class BatchInputs(NamedTuple):
    """What all runs of a call share. `seen` is what the filter sees, as (leg, bar).

    The rule is stepped from `first_decision` on, and may trade from `first_bar` on. Drawdown
    is measured afresh from `since`. `years` are those since the bar before, or 0 unless lanes
    have interest of their own.
    """

    terms: AccountInputs
    seen: Floats
    years: Floats
    marks: Ints
    first_decision: int
    first_bar: int
    since: int
    rehedge: bool


class Groups(NamedTuple):
    """The runs, LANES to a group. Each array has a row for each group.

    Lanes from `readers[k]` up to `readers[k + 1]` read the filter in lane k, never to their right.
    """

    lanes: Floats
    readers: Ints
    filters: Ints
    first_filters: Ints
    sizes: Ints
    marks: Floats


class Scratch(NamedTuple):
    """`values` is a ring over bars, and `memory` has a row for each filter of a group.

    `orders` is a ring of the shares wanted, which moves on only when some lane wants others.
    `order_rows` says where it stood after each bar. Before the ring lie the zeros of _FLAT.
    `moments` is None with no volatility target, whose code is then not compiled.
    """

    values: Floats
    orders: Floats
    order_rows: Ints
    memory: Floats
    moments: Floats | None


class Precomputed(NamedTuple):
    """Steps taken beforehand: a row of outputs for each filter, and of signals for each run.

    Either may have no rows.
    """

    outputs: Floats
    signals: Floats


class Prototypes(NamedTuple):
    """An example of each state, from whose types Numba picks the steps.

    `few` has an item for each run, if they share one filter and are too few for vector
    instructions. The loops over them are then compiled away.
    """

    legs: PerLeg
    reader: Reader
    filter: FilterState
    score: RollingScore | RawScore
    rule: BuiltInRule
    balance: Balance
    valuation: Valuation
    own: SharedFinancing | LaneFinancing
    few: tuple[float, ...]


@formula
def _filter(
    kinds: Prototypes, lanes: Floats, memory: Floats, readers: Ints, filters: int, seen: PerLeg
) -> None:
    for lane in range(filters):
        state = load(lanes, cell(FILTER, lane), kinds.filter)
        state, outputs = filter_step(state, memory[lane], seen)
        store(lanes, cell(FILTER, lane), state)
        store(lanes, cell(READING, lane), reader_step(kinds.reader, outputs, seen))
    if len(kinds.few):
        for lane in range(1, len(kinds.few)):
            store(lanes, cell(READING, lane), load(lanes, cell(READING, 0), (0.0,) + kinds.legs))
    elif filters < readers[filters]:
        # From the right, so that no reading is overwritten before it is shared.
        for source in range(filters - 1, -1, -1):
            shared = load(lanes, cell(READING, source), (0.0,) + kinds.legs)
            for lane in range(readers[source], readers[source + 1]):
                store(lanes, cell(READING, lane), shared)


@formula
def _score_lanes(
    kinds: Prototypes,
    lanes: Floats,
    values: Floats,
    count: int,
    arriving: int,
    leaving: int,
    at_end: bool,
) -> None:
    for lane in range(count):
        value, state = lanes[cell(READING, lane)], load(lanes, cell(SCORE, lane), kinds.score)
        state, z = score_step(state, value, load(values, leaving + lane, (0.0,))[0], at_end)
        store(lanes, cell(SCORE, lane), state)
        lanes[cell(_Z, lane)] = z
        store(values, arriving + lane, (value,))


@formula
def _score(
    kinds: Prototypes, lanes: Floats, values: Floats, count: int, bar: int, one_window: bool
) -> None:
    wrap = len(values) // LANES - 2  # The ring's size is a power of two, with one row to spare.
    leaving = ((bar - int(lanes[cell(SCORE, 0)])) & wrap) * LANES
    if not one_window:
        leaving = (wrap + 1) * LANES
        for lane in range(count):
            slot = (bar - int(lanes[cell(SCORE, lane)])) & wrap
            store(values, leaving + lane, load(values, slot * LANES + lane, (0.0,)))
    window, arriving = int(lanes[cell(SCORE, 0)]), (bar & wrap) * LANES
    if len(kinds.few) and one_window:  # They share a filter too, and so their score.
        _score_lanes(kinds, lanes, values, 1, arriving, leaving, True)
        for lane in range(1, count):
            lanes[cell(_Z, lane)] = lanes[cell(_Z, 0)]
    elif len(kinds.few) or (not one_window) | ((bar + 1) % window < 2):
        _score_lanes(kinds, lanes, values, count, arriving, leaving, True)
    else:  # The same loop again, so that it is compiled without what a window's ends need.
        _score_lanes(kinds, lanes, values, count, arriving, leaving, False)


@formula
def _settle(
    kinds: Prototypes, lanes: Floats, scratch: Scratch, tape: BatchInputs, count: int, bar: int
) -> None:
    legs, orders, terms = kinds.legs, scratch.orders, tape.terms
    ordered = bar - 1 - terms.delay
    due = scratch.order_rows[ordered] if ordered >= tape.first_bar else _FLAT
    filled = scratch.order_rows[ordered - 1] if ordered > tape.first_bar else _FLAT
    shared, years = (
        (terms.earned[bar], terms.paid[bar], terms.filled_at_last_close),
        tape.years[bar],
    )
    has_interest = (shared[0] != 0) | (shared[1] != 0) | (years != 0)
    if (due == _FLAT) & (filled == _FLAT) & (not has_interest):
        return
    if (due != filled) | (terms.days[bar] != 0) | has_interest:
        fills, last_closes = column(terms.fills, bar, legs), column(terms.closes, bar - 1, legs)
        days = terms.days[bar]
        for lane in range(count):
            earned, paid, is_late = financing_step(
                load(lanes, cell(OWN, lane), kinds.own), shared, years
            )
            now = BarInputs(
                last_closes if is_late else fills, last_closes, days, earned, paid, is_late
            )
            balance = load(lanes, cell(BALANCE, lane), kinds.balance)
            held = load(orders, cell(filled, lane), legs)
            target = load(orders, cell(due, lane), legs)
            entries = 1.0 if enters(held[0], target[0]) else 0.0
            alive = lanes[cell(_EQUITY, lane)] > 0
            store(lanes, cell(BALANCE, lane), settle(balance, held, target, now, entries, alive))
    closes = column(terms.closes, bar, legs)
    for lane in range(count):
        last, cash = load(lanes, cell(VALUATION, lane), kinds.valuation), lanes[cell(_CASH, lane)]
        held = load(orders, cell(due, lane), legs)
        earned = financing_step(load(lanes, cell(OWN, lane), kinds.own), shared, years)[0]
        store(lanes, cell(VALUATION, lane), mark_to_market(last, cash, held, closes, earned))


@formula
def _signal(kinds: Prototypes, lanes: Floats, lane: int) -> float:
    """Zero after ruin."""
    signal = load(lanes, cell(RULE, lane), kinds.rule).signal
    return signal if lanes[cell(_EQUITY, lane)] > 0 else 0.0


@formula
def _decide(kinds: Prototypes, lanes: Floats, count: int, scores: int, live: bool) -> bool:
    """Whether any lane has a new signal."""
    changes = False
    for lane in range(count):
        rule, equity = load(lanes, cell(RULE, lane), kinds.rule), lanes[cell(_EQUITY, lane)]
        score = lanes[cell(_Z, lane)] if scores == _Z else lanes[cell(READING, lane)]
        store(lanes, cell(RULE, lane), rule_step(rule, score, equity, live))
        changes |= _signal(kinds, lanes, lane) != lanes[cell(ACTED, lane)]
    return changes


@formula
def _resize(
    kinds: Prototypes,
    lanes: Floats,
    moments: Floats | None,
    terms: AccountInputs,
    count: int,
    bar: int,
) -> None:
    if moments is not None:
        returns = recent_moments(kinds.legs, terms.closes, 0, bar, moments)
        for lane in range(count):
            sizing = load(lanes, cell(SIZING, lane), terms.sizing)
            weights = load(lanes, cell(READING + 1, lane), kinds.legs)
            lanes[cell(SIZE, lane)] = size_for_volatility(sizing, weights, moments, returns)


@formula
def _order(
    kinds: Prototypes,
    lanes: Floats,
    scratch: Scratch,
    tape: BatchInputs,
    count: int,
    bar: int,
    last_row: int,
    row: int,
) -> int:
    """Size the lanes that trade, and keep the others' shares. Return where they all are."""
    legs, terms, orders, invested = kinds.legs, tape.terms, scratch.orders, 0
    closes = column(terms.closes, bar, legs)
    _resize(kinds, lanes, scratch.moments, terms, count, bar)
    for lane in range(count):
        signal, before = _signal(kinds, lanes, lane), lanes[cell(ACTED, lane)]
        weights = load(lanes, cell(READING + 1, lane), legs)
        kept = load(orders, cell(last_row, lane), legs)
        stake = signal * lanes[cell(_EQUITY, lane)] * lanes[cell(SIZE, lane)]
        fresh = target_shares(stake, weights, closes, terms.whole_shares)
        store(orders, cell(row, lane), fresh if (signal != before) | tape.rehedge else kept)
        # Summed by parts: the spread return is this total plus the last signal x value.
        lanes[cell(SPREAD, lane)] += (before - signal) * lanes[cell(READING, lane)]
        lanes[cell(ACTED, lane)] = signal
        invested += signal != 0
    return row if invested else _FLAT


@kernel
def run_group(
    kinds: Prototypes,
    tape: BatchInputs,
    groups: Groups,
    group: int,
    scratch: Scratch,
    given: Precomputed,
) -> None:
    """Take one group through every bar. Its lanes are left in their final state.

    At each of `tape.marks` it keeps the sum of returns, the sum of their squares, and equity.
    """
    lanes, count = groups.lanes[group], len(kinds.few) or min(groups.sizes[group], LANES)
    filters = 1 if len(kinds.few) else min(groups.filters[group], LANES)
    memory = given.outputs[groups.first_filters[group] :] if len(given.outputs) else scratch.memory
    one_window, mark, orders_given, order_row = True, 0, 0, _FLAT
    for lane in range(count):
        one_window &= lanes[cell(SCORE, lane)] == lanes[cell(SCORE, 0)]
    # Scores are summed afresh every window, so whole windows before the first one can be skipped.
    window = int(lanes[cell(SCORE, 0)])
    first_score = ((tape.first_decision + 1) // window - 1) * window if one_window else 0
    is_scored = len(kinds.score) > 1  # A RawScore has one field, and is the value itself.
    scores = _Z if is_scored or len(given.signals) else READING
    for bar in range(tape.seen.shape[1]):
        seen = column(tape.seen, bar, kinds.legs)
        _filter(kinds, lanes, memory, groups.readers[group], filters, seen)
        if len(given.signals):
            for lane in range(count):
                lanes[cell(_Z, lane)] = given.signals[group * LANES + lane, bar]
        elif is_scored and bar >= first_score:
            _score(kinds, lanes, scratch.values, count, bar, one_window)
        if bar > tape.first_bar:
            _settle(kinds, lanes, scratch, tape, count, bar)
        if bar >= tape.first_decision:
            live = bar >= tape.first_bar
            if live & (_decide(kinds, lanes, count, scores, live) | tape.rehedge):
                row = len(kinds.legs) * (1 + orders_given % (tape.terms.delay + 2))
                order_row = _order(kinds, lanes, scratch, tape, count, bar, order_row, row)
                orders_given += 1
            scratch.order_rows[bar] = order_row
        if bar == tape.since:
            for lane in range(count):
                now = load(lanes, cell(VALUATION, lane), kinds.valuation)
                store(
                    lanes,
                    cell(VALUATION, lane),
                    valuation_at_peak(now.equity, now.total, now.squares),
                )
        while mark < len(tape.marks) and tape.marks[mark] == bar:
            for lane in range(count):
                now = load(lanes, cell(VALUATION, lane), kinds.valuation)
                store(
                    groups.marks[group], cell(3 * mark, lane), (now.total, now.squares, now.equity)
                )
            mark += 1
