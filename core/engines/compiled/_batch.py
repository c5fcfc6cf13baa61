"""Lay a batch of runs out in lanes, run it through the kernel, and read its metrics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanbt.account import Sizing, account_sizing, allocate_moments, starting_bar, years_between
from kalmanbt.analytics import sharpe_and_volatility
from kalmanbt.engines._runs import Runs, total_returns
from kalmanbt.engines.compiled._account import (
    AccountInputs,
    Balance,
    LaneFinancing,
    SharedFinancing,
    Valuation,
    valuation_at_peak,
)
from kalmanbt.engines.compiled._kernel import (
    BALANCE,
    FILTER,
    FINANCING,
    ORDERED_SIGNAL,
    READING,
    ROWS_A_MARK,
    RULE,
    SCORE,
    SIZE,
    SIZING,
    SPREAD_RETURN,
    VALUATION,
    BatchInputs,
    Groups,
    Precomputed,
    Prototypes,
    Scratch,
    run_group,
)
from kalmanbt.engines.compiled._lanes import LANES, STRIDE
from kalmanbt.engines.compiled._prepare import AT_CLOSE, Batch
from kalmanbt.feeds import Market
from kalmanbt.numerics import (
    AnyState,
    Columns,
    Floats,
    Ints,
    State,
    aligned_zeros,
    rebuild_state,
    with_columns,
)
from kalmanbt.settings import BPS, AccountSettings

# The account's options that may have another value in each lane.
ACCOUNT_LEVELS = (
    *("cost_bps", "slippage_bps", "borrow_bps", "cash"),
    *("leverage", "vol_target", "cash_rate", "margin_bps"),
)
# Up to so many runs of one filter get a kernel with no loops over lanes.
_MAX_UNROLLED_RUNS = 2


def _account_states(market: Market, account: AccountSettings, levels: Columns) -> dict[int, State]:
    """Build the account's starting states, keyed by their first rows in a group's buffer.

    A field holds an array, with a value for each run, if `levels` varies it.
    """
    # The varied options, under the names and in the units of the states' fields.
    varied = {
        name: np.asarray(levels[name], float)
        for name in (*ACCOUNT_LEVELS, AT_CLOSE)
        if name in levels
    }
    for name in list(varied):
        if name.endswith("_bps"):
            varied[name.removesuffix("_bps")] = varied[name] * BPS
    if "cash_rate" in varied:
        varied["cash_rate"] = varied["cash_rate"] / 100
    sizing = account_sizing(account, market)
    if "vol_target" in varied:
        yearly_to_bar = sizing.vol_target / (account.vol_target or 1.0)
        varied["vol_target"] = varied["vol_target"] * yearly_to_bar

    valuation = valuation_at_peak(account.cash, 0.0, 0.0)
    if "cash" in varied:
        by_run = np.array([valuation_at_peak(cash, 0.0, 0.0) for cash in varied["cash"].tolist()])
        valuation = rebuild_state(valuation, by_run.T)

    varies_financing = varied.keys() & LaneFinancing._fields
    return {
        BALANCE: with_columns(Balance.of(account), varied),
        VALUATION: valuation,
        SIZING: with_columns(sizing, varied),
        FINANCING: with_columns(LaneFinancing(), varied) if varies_financing else SharedFinancing(),
    }


def _prototype(state: AnyState) -> AnyState:
    """Return a state of the same class with a plain zero in every field, to show Numba its type."""
    return rebuild_state(state, [0.0] * len(state))


def _batch_inputs(
    market: Market, batch: Batch, account: AccountSettings, marks: Ints, since: int
) -> BatchInputs:
    """Gather what a batch's runs share: prices, rates, and the bars to trade and measure from."""
    sleeve = batch.sleeve
    style = sleeve.method.style
    levels = batch.variation.levels

    # Lanes add their own rates to the shared ones, so a shared rate that they vary must be zero.
    years = np.zeros(len(market))
    zeroed_rates = {name: 0.0 for name in ("cash_rate", "margin_bps") if name in levels}
    if zeroed_rates:
        account = account.changed(zeroed_rates)
        years[1:] = years_between(market)

    account_inputs = AccountInputs.of(account, market, borrows="borrow_bps" in levels)
    first_bar = max(sleeve.first_bar, starting_bar(account, market))
    return BatchInputs(
        account=account_inputs,
        filter_prices=np.ascontiguousarray(market.prices_for_filter(style.on_logs)),
        years=years,
        marks=marks,
        # A crossover has to know on which side the price was before trading begins.
        first_decision=first_bar if style.hedged else 0,
        first_bar=first_bar,
        since=since,
        rehedge=sleeve.rule.rehedges,
    )


class _Placement(NamedTuple):
    """Where a batch's runs and filters go among the groups' lanes.

    `runs` and `filters` are (group, lane), and number those of the batch. In unused lanes they may
    point past its end. The other fields are as in `Groups`.
    """

    runs: Ints
    filters: Ints
    readers: Ints
    filter_counts: Ints
    first_filters: Ints
    run_counts: Ints


def _place_runs(filter_of: Ints) -> _Placement:
    """Deal a batch's runs into groups of LANES, in order. `filter_of` has each run's filter."""
    first_runs = np.arange(0, len(filter_of), LANES)
    run_counts = np.minimum(len(filter_of) - first_runs, LANES)
    first_filters = filter_of[first_runs]
    last_filters = filter_of[first_runs + run_counts - 1]

    lanes = np.arange(STRIDE)
    filters = first_filters[:, np.newaxis] + lanes
    readers = np.searchsorted(filter_of, filters) - first_runs[:, np.newaxis]
    return _Placement(
        runs=first_runs[:, np.newaxis] + lanes,
        filters=filters,
        readers=readers.clip(0, run_counts[:, np.newaxis]),
        filter_counts=last_filters + 1 - first_filters,
        first_filters=first_filters,
        run_counts=run_counts,
    )


_LONE_RUN_PLACEMENT = _place_runs(np.zeros(1, np.int64))


def _fill_groups(batch: Batch, account_states: Mapping[int, State], mark_count: int) -> Groups:
    """Allocate each group's buffer, and write every run's starting state into its lane."""
    filter_of = batch.variation.filter_of
    placement = _place_runs(filter_of) if len(filter_of) > 1 else _LONE_RUN_PLACEMENT
    states: dict[int, State] = {FILTER: batch.filter, SCORE: batch.score, RULE: batch.rule}
    states |= account_states

    # Each row has one value for all lanes, or a value for each.
    row_count = FILTER + len(batch.filter)
    shared = [0.0] * row_count
    varied: dict[int, Floats] = {}
    for first_row, state in states.items():
        sources = placement.filters if first_row == FILTER else placement.runs
        for row, value in enumerate(state, first_row):
            if isinstance(value, np.ndarray):
                varied[row] = value.take(sources, mode="clip")
            else:
                shared[row] = value

    group_count = len(placement.runs)
    lanes = aligned_zeros(group_count * row_count * STRIDE).reshape(group_count, row_count, STRIDE)
    lanes[:, :, : len(filter_of)] = np.array(shared)[:, np.newaxis]
    for row, values in varied.items():
        lanes[:, row] = values
    lanes[:, SIZE] = lanes[:, SIZING + Sizing._fields.index("leverage")]
    return Groups(
        lanes=lanes.reshape(group_count, -1),
        readers=placement.readers,
        filter_counts=placement.filter_counts,
        first_filters=placement.first_filters,
        run_counts=placement.run_counts,
        at_marks=np.zeros((group_count, ROWS_A_MARK * mark_count * STRIDE)),
    )


def kernel_arguments(
    market: Market, batch: Batch, account: AccountSettings, marks: Ints, since: int = -1
) -> tuple[Prototypes, BatchInputs, Groups, Scratch, Precomputed]:
    """Build all the arguments of `run_group` for a batch, except for the number of the group."""
    legs = len(market.symbols)
    states = _account_states(market, account, batch.variation.levels)
    run_count = len(batch.variation.filter_of)
    filter_count = batch.variation.filter_of[-1] + 1

    is_unrolled = run_count <= _MAX_UNROLLED_RUNS and filter_count == 1
    varies_financing = isinstance(states[FINANCING], LaneFinancing)
    prototypes = Prototypes(
        legs=(0.0,) * legs,
        reader=batch.sleeve.method.style.reader,
        filter=_prototype(batch.filter),
        score=_prototype(batch.score),
        rule=_prototype(batch.rule),
        balance=Balance(0.0, 0.0, 0.0, 0.0),
        valuation=valuation_at_peak(0.0, 0.0, 0.0),
        financing=LaneFinancing() if varies_financing else SharedFinancing(),
        unrolled=(0.0,) * run_count if is_unrolled else (),
    )

    longest_window = int(np.asarray(batch.score.z_window).max())
    value_rows = 1 << longest_window.bit_length()  # The next power of two.
    # The shares held, those on their way, and one slot of zeros.
    order_slots = account.delay + 3
    scratch = Scratch(
        values=aligned_zeros((value_rows + 1) * LANES),
        orders=aligned_zeros(legs * order_slots * STRIDE),
        order_rows=np.empty(len(market), np.int64),
        memory=np.zeros((min(filter_count, LANES), batch.memory_size)),
        moments=allocate_moments(legs) if account.vol_target else None,
    )

    groups = _fill_groups(batch, states, len(marks))
    inputs = _batch_inputs(market, batch, account, marks, since)
    return prototypes, inputs, groups, scratch, batch.precomputed


def _rows_by_run(buffers: Floats, run_count: int) -> Floats:
    """Join the groups' flat buffers into one (row, run) array, without their unused lanes."""
    rows = buffers.shape[1] // STRIDE
    width = min(run_count, LANES)
    lanes = buffers.reshape(len(buffers), rows, STRIDE)[:, :, :width]
    return lanes.swapaxes(0, 1).reshape(rows, len(buffers) * width)[:, :run_count]


def run_batch(
    market: Market, batch: Batch, account: AccountSettings, levels: Columns, marks: Ints, since: int
) -> Runs:
    """Backtest every run of a batch in this account, and return their measures.

    Return, drawdown, Sharpe and volatility start at the bar `since`, if trading began earlier. No
    mark may come before it. `levels` may hold other fees than the batch was prepared with.
    """
    if levels is not batch.variation.levels:
        batch = replace(batch, variation=replace(batch.variation, levels=levels))
    run_count = len(batch.variation.filter_of)
    first_bar = max(batch.sleeve.first_bar, starting_bar(account, market))

    # To measure from a later bar, mark that bar too, and subtract what had built up by then.
    starts_late = since > first_bar
    all_marks = np.r_[since, marks] if starts_late else marks
    prototypes, inputs, groups, scratch, precomputed = kernel_arguments(
        market, batch, account, all_marks, since if starts_late else -1
    )
    for group in range(len(groups.run_counts)):
        scratch.memory.fill(0.0)
        run_group(prototypes, inputs, groups, group, scratch, precomputed)

    rows = _rows_by_run(groups.lanes[:, : (READING + 1) * STRIDE], run_count)
    balance = Balance(*rows[BALANCE:VALUATION])
    end = Valuation(*rows[VALUATION:SPREAD_RETURN])
    at_marks = _rows_by_run(groups.at_marks, run_count)
    at_marks = at_marks.reshape(len(all_marks), ROWS_A_MARK, run_count)
    start_total, start_squares, start_equity = (
        at_marks[0] if starts_late else (0.0, 0.0, levels.get("cash", account.cash))
    )

    start = max(first_bar, since)
    total_return = total_returns(np.asarray(end.equity), start_equity)
    max_drawdown = np.where(np.asarray(start_equity) > 0, end.trough - 1, -1.0)
    sharpe, volatility = sharpe_and_volatility(
        end.total - start_total,
        end.squares - start_squares,
        len(market) - 1 - start,
        market.bars_a_year(start),
    )
    if batch.sleeve.method.style.z_scored:
        spread_return = rows[SPREAD_RETURN] + rows[ORDERED_SIGNAL] * rows[READING]
    else:
        spread_return = np.full(run_count, np.nan)

    metrics = (
        total_return,
        max_drawdown,
        sharpe,
        volatility,
        balance.trades,
        balance.costs_paid,
        spread_return,
    )
    return Runs(np.array(metrics), at_marks[1:] if starts_late else at_marks)
