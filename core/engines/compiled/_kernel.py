"""The loop of a sweep: filter, score, rule, account and metrics, for up to LANES runs side by side.

Start at `run_group`, at the end. A group's runs share one flat buffer, `lanes`, with a row for each
field of their states and a column (a lane) for each run. Each stage of a bar is a loop over the
first `count` lanes, which the compiler turns into vector instructions.
"""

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

# The row at which each part of a run starts in its group's buffer.
SCORE = 0
RULE = SCORE + len(RollingScore._fields)
BALANCE = RULE + len(ThresholdRuleWithStops._fields)  # No rule has more fields.
VALUATION = BALANCE + len(Balance._fields)
SPREAD_RETURN = VALUATION + len(Valuation._fields)  # A running total: see `_place_orders`.
ORDERED_SIGNAL = SPREAD_RETURN + 1  # The signal that the run's last orders were for.
SIZE = ORDERED_SIGNAL + 1  # The multiple of equity that a signal of 1 invests.
_RULE_INPUT = SIZE + 1  # The z-score, or a precomputed signal.
READING = _RULE_INPUT + 1  # What the style's reader gave: the traded value, then the weights.
_WEIGHTS = READING + 1
SIZING = _WEIGHTS + MOST_LEGS
FINANCING = SIZING + len(Sizing._fields)
FILTER = FINANCING + len(LaneFinancing._fields)  # It comes last, so that it may have any size.

_CASH = BALANCE + Balance._fields.index("cash")
_EQUITY = VALUATION + Valuation._fields.index("equity")
_Z_WINDOW = SCORE + RollingScore._fields.index("z_window")

# The first of the rows of `Scratch.orders` that are always zero.
_FLAT = 0
# A marked bar keeps the sum of returns, the sum of their squares, and the equity.
ROWS_A_MARK = 3


class BatchInputs(NamedTuple):
    """The prices and the schedule that all runs of a batch share.

    Attributes:
        account: The account's prices, rates and order rules.
        filter_prices: The closes as the filter sees them, as (leg, bar).
        years: For each bar, the years since the one before, or 0 unless lanes have their own rates.
        marks: The bars at which each run's progress is kept, in rising order.
        first_decision: The first bar on which the rule is stepped.
        first_bar: The first bar on which it may trade.
        since: The bar from which drawdown is measured afresh, or -1 for none.
        rehedge: Whether the legs are reset to the current weights on every bar.
    """

    account: AccountInputs
    filter_prices: Floats
    years: Floats
    marks: Ints
    first_decision: int
    first_bar: int
    since: int
    rehedge: bool


class Groups(NamedTuple):
    """A batch's runs, in groups of up to LANES. Each array has a row or an item for each group.

    Attributes:
        lanes: The buffer of the runs' states.
        readers: Which runs share a filter. The lanes from `readers[k]` up to `readers[k + 1]` read
            the filter in lane k, which is never to their right.
        filter_counts: How many filters the group has.
        first_filters: The number, within the batch, of the group's first filter.
        run_counts: How many runs the group has.
        at_marks: The buffer that gets ROWS_A_MARK rows for each marked bar.
    """

    lanes: Floats
    readers: Ints
    filter_counts: Ints
    first_filters: Ints
    run_counts: Ints
    at_marks: Floats


class Scratch(NamedTuple):
    """The kernel's working memory, which each group uses in turn.

    Attributes:
        values: A ring of the recent bars' traded values, for the z-score. Each row has LANES items.
        orders: A ring of the shares wanted, which moves on only when some lane wants others. Before
            the ring lie the zeros of _FLAT.
        order_rows: For each bar, the row at which that ring stood afterwards.
        memory: A row for each filter of a group, such as for its window of past values.
        moments: Space for `recent_moments`. It is None with no volatility target, whose code is
            then not compiled.
    """

    values: Floats
    orders: Floats
    order_rows: Ints
    memory: Floats
    moments: Floats | None


class Precomputed(NamedTuple):
    """What was worked out before the kernel: each filter's `outputs`, and each run's `signals`.

    Each has a row for each filter or run, or no rows if the kernel does that step itself.
    """

    outputs: Floats
    signals: Floats


class Prototypes(NamedTuple):
    """An example of each kind of state. Numba compiles for their types, and ignores their values.

    `legs` has an item for each leg. `unrolled` has one for each run, if the runs share one filter
    and are too few for vector instructions: the loops over them are then compiled away. Otherwise
    it is empty.
    """

    legs: PerLeg
    reader: Reader
    filter: FilterState
    score: RollingScore | RawScore
    rule: BuiltInRule
    balance: Balance
    valuation: Valuation
    financing: SharedFinancing | LaneFinancing
    unrolled: tuple[float, ...]


@formula
def _step_filters(
    prototypes: Prototypes,
    lanes: Floats,
    memory: Floats,
    readers: Ints,
    filter_count: int,
    prices: PerLeg,
) -> None:
    """Step each filter through one bar, and pass its traded value and weights to its runs.

    They are written to the READING rows of every run that shares the filter.
    """
    for lane in range(filter_count):
        state = load(lanes, cell(FILTER, lane), prototypes.filter)
        state, outputs = filter_step(state, memory[lane], prices)
        store(lanes, cell(FILTER, lane), state)
        store(lanes, cell(READING, lane), reader_step(prototypes.reader, outputs, prices))

    like_reading = (0.0,) + prototypes.legs
    if len(prototypes.unrolled):
        for lane in range(1, len(prototypes.unrolled)):
            store(lanes, cell(READING, lane), load(lanes, cell(READING, 0), like_reading))
    elif filter_count < readers[filter_count]:  # There are more runs than filters.
        # From the right, so that no reading is overwritten before it is shared.
        for source in range(filter_count - 1, -1, -1):
            reading = load(lanes, cell(READING, source), like_reading)
            for lane in range(readers[source], readers[source + 1]):
                store(lanes, cell(READING, lane), reading)


@formula
def _score_lanes(
    prototypes: Prototypes,
    lanes: Floats,
    values: Floats,
    count: int,
    arriving: int,
    leaving: int,
    at_edge: bool,
) -> None:
    """Step each lane's z-score.

    `arriving` and `leaving` locate, in `values`, the rows that enter and leave the window.
    """
    for lane in range(count):
        value = lanes[cell(READING, lane)]
        state = load(lanes, cell(SCORE, lane), prototypes.score)
        oldest = load(values, leaving + lane, (0.0,))[0]
        state, z = score_step(state, value, oldest, at_edge)
        store(lanes, cell(SCORE, lane), state)
        lanes[cell(_RULE_INPUT, lane)] = z
        store(values, arriving + lane, (value,))


@formula
def _step_scores(
    prototypes: Prototypes, lanes: Floats, values: Floats, count: int, bar: int, one_window: bool
) -> None:
    """Work out every lane's z-score for one bar. With `one_window`, all have the same window."""
    # The ring's size is a power of two, so a mask wraps it. One spare row follows the ring.
    mask = len(values) // LANES - 2
    leaving = ((bar - int(lanes[cell(_Z_WINDOW, 0)])) & mask) * LANES
    if not one_window:
        # Each lane drops a value of another bar, so gather those into the spare row.
        leaving = (mask + 1) * LANES
        for lane in range(count):
            slot = (bar - int(lanes[cell(_Z_WINDOW, lane)])) & mask
            store(values, leaving + lane, load(values, slot * LANES + lane, (0.0,)))

    window = int(lanes[cell(_Z_WINDOW, 0)])
    arriving = (bar & mask) * LANES
    if len(prototypes.unrolled) and one_window:  # They share a filter too, and so their score.
        _score_lanes(prototypes, lanes, values, 1, arriving, leaving, True)
        for lane in range(1, count):
            lanes[cell(_RULE_INPUT, lane)] = lanes[cell(_RULE_INPUT, 0)]
    elif len(prototypes.unrolled) or (not one_window) | ((bar + 1) % window < 2):
        # This may be the first or the last bar of some lane's fresh sums.
        _score_lanes(prototypes, lanes, values, count, arriving, leaving, True)
    else:  # The same loop again, so that it is compiled without what those two bars need.
        _score_lanes(prototypes, lanes, values, count, arriving, leaving, False)


@formula
def _settle_and_mark(
    prototypes: Prototypes,
    lanes: Floats,
    scratch: Scratch,
    inputs: BatchInputs,
    count: int,
    bar: int,
) -> None:
    """Fill a bar's due orders, pay fees and interest, and mark every lane to market."""
    legs = prototypes.legs
    orders = scratch.orders
    account = inputs.account

    # The rows of `orders` with the shares to be held after this bar's fills, and those before them.
    order_bar = bar - 1 - account.delay
    target_row = scratch.order_rows[order_bar] if order_bar >= inputs.first_bar else _FLAT
    held_row = scratch.order_rows[order_bar - 1] if order_bar > inputs.first_bar else _FLAT

    shared = (account.earned[bar], account.paid[bar], account.filled_at_last_close)
    years = inputs.years[bar]
    has_interest = (shared[0] != 0) | (shared[1] != 0) | (years != 0)
    if (target_row == _FLAT) & (held_row == _FLAT) & (not has_interest):
        return

    if (target_row != held_row) | (account.days[bar] != 0) | has_interest:
        fills = column(account.fills, bar, legs)
        last_closes = column(account.closes, bar - 1, legs)
        days = account.days[bar]
        for lane in range(count):
            financing = load(lanes, cell(FINANCING, lane), prototypes.financing)
            earned, paid, at_last_close = financing_step(financing, shared, years)
            prices = last_closes if at_last_close else fills
            this_bar = BarInputs(prices, last_closes, days, earned, paid, at_last_close)

            balance = load(lanes, cell(BALANCE, lane), prototypes.balance)
            held = load(orders, cell(held_row, lane), legs)
            target = load(orders, cell(target_row, lane), legs)
            new_trades = 1.0 if enters(held[0], target[0]) else 0.0
            is_solvent = lanes[cell(_EQUITY, lane)] > 0
            balance = settle(balance, held, target, this_bar, new_trades, is_solvent)
            store(lanes, cell(BALANCE, lane), balance)

    closes = column(account.closes, bar, legs)
    for lane in range(count):
        last = load(lanes, cell(VALUATION, lane), prototypes.valuation)
        cash = lanes[cell(_CASH, lane)]
        held = load(orders, cell(target_row, lane), legs)
        financing = load(lanes, cell(FINANCING, lane), prototypes.financing)
        riskless = financing_step(financing, shared, years)[0]
        store(lanes, cell(VALUATION, lane), mark_to_market(last, cash, held, closes, riskless))


@formula
def _lane_signal(prototypes: Prototypes, lanes: Floats, lane: int) -> float:
    """Return the signal of a lane's rule, or zero once its account is ruined."""
    signal = load(lanes, cell(RULE, lane), prototypes.rule).signal
    return signal if lanes[cell(_EQUITY, lane)] > 0 else 0.0


@formula
def _step_rules(
    prototypes: Prototypes, lanes: Floats, count: int, score_row: int, live: bool
) -> bool:
    """Step every lane's rule on the score in `score_row`. Return whether any has a new signal."""
    has_new_signal = False
    for lane in range(count):
        rule = load(lanes, cell(RULE, lane), prototypes.rule)
        equity = lanes[cell(_EQUITY, lane)]
        # Choose between two constant rows, which the compiler can tell apart from the others.
        score = (
            lanes[cell(_RULE_INPUT, lane)]
            if score_row == _RULE_INPUT
            else lanes[cell(READING, lane)]
        )
        store(lanes, cell(RULE, lane), rule_step(rule, score, equity, live))
        has_new_signal |= _lane_signal(prototypes, lanes, lane) != lanes[cell(ORDERED_SIGNAL, lane)]
    return has_new_signal


@formula
def _update_sizes(
    prototypes: Prototypes,
    lanes: Floats,
    moments: Floats | None,
    account: AccountInputs,
    count: int,
    bar: int,
) -> None:
    """Set each run's position size, in the row SIZE, to meet any volatility target."""
    if moments is not None:
        return_count = recent_moments(prototypes.legs, account.closes, 0, bar, moments)
        for lane in range(count):
            sizing = load(lanes, cell(SIZING, lane), account.sizing)
            weights = load(lanes, cell(_WEIGHTS, lane), prototypes.legs)
            lanes[cell(SIZE, lane)] = size_for_volatility(sizing, weights, moments, return_count)


@formula
def _place_orders(
    prototypes: Prototypes,
    lanes: Floats,
    scratch: Scratch,
    inputs: BatchInputs,
    count: int,
    bar: int,
    last_row: int,
    row: int,
) -> int:
    """Write the shares that every lane wants to `row` of the ring of orders.

    A lane that trades is sized afresh, and the others keep their shares from `last_row`. It returns
    `row`, or _FLAT if no lane wants a position.
    """
    legs = prototypes.legs
    account = inputs.account
    orders = scratch.orders
    closes = column(account.closes, bar, legs)
    _update_sizes(prototypes, lanes, scratch.moments, account, count, bar)

    invested_lanes = 0
    for lane in range(count):
        signal = _lane_signal(prototypes, lanes, lane)
        last_signal = lanes[cell(ORDERED_SIGNAL, lane)]
        weights = load(lanes, cell(_WEIGHTS, lane), legs)
        old_shares = load(orders, cell(last_row, lane), legs)

        stake = signal * lanes[cell(_EQUITY, lane)] * lanes[cell(SIZE, lane)]
        new_shares = target_shares(stake, weights, closes, account.whole_shares)
        trades = (signal != last_signal) | inputs.rehedge
        store(orders, cell(row, lane), new_shares if trades else old_shares)

        # Summed by parts: the spread return is this total plus the last signal x value.
        lanes[cell(SPREAD_RETURN, lane)] += (last_signal - signal) * lanes[cell(READING, lane)]
        lanes[cell(ORDERED_SIGNAL, lane)] = signal
        invested_lanes += signal != 0
    return row if invested_lanes else _FLAT


@kernel
def run_group(
    prototypes: Prototypes,
    inputs: BatchInputs,
    groups: Groups,
    group: int,
    scratch: Scratch,
    precomputed: Precomputed,
) -> None:
    """Take one group of runs through every bar. Its lanes are left in their final state.

    At each of `inputs.marks` it keeps the sum of returns, the sum of their squares, and equity.
    """
    lanes = groups.lanes[group]
    count = len(prototypes.unrolled) or min(groups.run_counts[group], LANES)
    filter_count = 1 if len(prototypes.unrolled) else min(groups.filter_counts[group], LANES)
    # A precomputed filter finds its outputs in its memory.
    outputs = precomputed.outputs
    memory = outputs[groups.first_filters[group] :] if len(outputs) else scratch.memory

    one_window = True
    for lane in range(count):
        one_window &= lanes[cell(_Z_WINDOW, lane)] == lanes[cell(_Z_WINDOW, 0)]
    # Scores are summed afresh every window, so whole windows before the first one can be skipped.
    window = int(lanes[cell(_Z_WINDOW, 0)])
    first_score = ((inputs.first_decision + 1) // window - 1) * window if one_window else 0
    is_z_scored = len(prototypes.score) > 1  # A RawScore has one field, and is the value itself.
    score_row = _RULE_INPUT if is_z_scored or len(precomputed.signals) else READING

    next_mark = 0
    orders_placed = 0
    order_row = _FLAT
    for bar in range(inputs.filter_prices.shape[1]):
        prices = column(inputs.filter_prices, bar, prototypes.legs)
        _step_filters(prototypes, lanes, memory, groups.readers[group], filter_count, prices)
        if len(precomputed.signals):
            for lane in range(count):
                lanes[cell(_RULE_INPUT, lane)] = precomputed.signals[group * LANES + lane, bar]
        elif is_z_scored and bar >= first_score:
            _step_scores(prototypes, lanes, scratch.values, count, bar, one_window)

        if bar > inputs.first_bar:
            _settle_and_mark(prototypes, lanes, scratch, inputs, count, bar)

        if bar >= inputs.first_decision:
            live = bar >= inputs.first_bar
            has_new_signal = _step_rules(prototypes, lanes, count, score_row, live)
            if live & (has_new_signal | inputs.rehedge):
                # Each slot of the ring has a row for each leg. Slot 0 is _FLAT.
                slot = 1 + orders_placed % (inputs.account.delay + 2)
                row = len(prototypes.legs) * slot
                order_row = _place_orders(
                    prototypes, lanes, scratch, inputs, count, bar, order_row, row
                )
                orders_placed += 1
            scratch.order_rows[bar] = order_row

        if bar == inputs.since:
            for lane in range(count):
                now = load(lanes, cell(VALUATION, lane), prototypes.valuation)
                restarted = valuation_at_peak(now.equity, now.total, now.squares)
                store(lanes, cell(VALUATION, lane), restarted)

        while next_mark < len(inputs.marks) and inputs.marks[next_mark] == bar:
            for lane in range(count):
                now = load(lanes, cell(VALUATION, lane), prototypes.valuation)
                progress = (now.total, now.squares, now.equity)
                store(groups.at_marks[group], cell(ROWS_A_MARK * next_mark, lane), progress)
            next_mark += 1
