"""Run a batch through the kernel, and read its metrics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanbt.account import Sizing, allocate_moments, sizing_of, starting_bar, years_between
from kalmanbt.analytics import annualised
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
    ACTED,
    BALANCE,
    FILTER,
    OWN,
    READING,
    RULE,
    SCORE,
    SIZE,
    SIZING,
    SPREAD,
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
    remade,
    with_columns,
)
from kalmanbt.settings import BPS, AccountSettings

# The account's options that may have another value in each lane.
ACCOUNT_LEVELS = (
    *("cost_bps", "slippage_bps", "borrow_bps", "cash"),
    *("leverage", "vol_target", "cash_rate", "margin_bps"),
)


def _account_states(market: Market, account: AccountSettings, levels: Columns) -> dict[int, State]:
    """By their first rows. Fields that `levels` vary hold arrays."""
    own = {
        name: np.asarray(levels[name], float)
        for name in (*ACCOUNT_LEVELS, AT_CLOSE)
        if name in levels
    }
    fees = {name.removesuffix("_bps"): own[name] * BPS for name in own if name.endswith("_bps")}
    value = valuation_at_peak(account.cash, 0.0, 0.0)
    if "cash" in own:
        value = remade(
            value, np.array([valuation_at_peak(cash, 0.0, 0.0) for cash in own["cash"].tolist()]).T
        )
    sizing = sizing_of(account, market)
    scale = sizing.vol_target / (account.vol_target or 1.0)
    sized = own | ({"vol_target": own["vol_target"] * scale} if "vol_target" in own else {})
    rates = own | fees | ({"cash_rate": own["cash_rate"] / 100} if "cash_rate" in own else {})
    return {
        BALANCE: with_columns(Balance.of(account), fees | own),
        VALUATION: value,
        SIZING: with_columns(sizing, sized),
        OWN: with_columns(LaneFinancing(), rates)
        if rates.keys() & LaneFinancing._fields
        else SharedFinancing(),
    }


def _example(state: AnyState) -> AnyState:
    return remade(state, [0.0] * len(state))


def _tape(
    market: Market, batch: Batch, account: AccountSettings, marks: Ints, since: int
) -> BatchInputs:
    sleeve, style = batch.sleeve, batch.sleeve.method.style
    levels, years = batch.variation.levels, np.zeros(len(market))
    if own_rates := {name: 0.0 for name in ("cash_rate", "margin_bps") if name in levels}:
        account, years[1:] = account.changed(own_rates), years_between(market)
    terms = AccountInputs.of(account, market, borrows="borrow_bps" in levels)
    seen = np.ascontiguousarray(market.seen(style.on_logs))
    first = max(sleeve.first_bar, starting_bar(account, market))
    # A crossover has to know on which side the price was before trading begins.
    return BatchInputs(
        terms, seen, years, marks, first if style.hedged else 0, first, since, sleeve.rule.rehedges
    )


class _Placement(NamedTuple):
    """The run and the filter in each place of each group, and the whole numbers of `Groups`."""

    runs: Ints
    filters: Ints
    layout: tuple[Ints, Ints, Ints, Ints]


def _placement(filter_of: Ints) -> _Placement:
    starts, places = np.arange(0, len(filter_of), LANES), np.arange(STRIDE)
    sizes, first_filters = np.minimum(len(filter_of) - starts, LANES), filter_of[starts]
    filters = first_filters[:, np.newaxis] + places
    readers = np.searchsorted(filter_of, filters) - starts[:, np.newaxis]
    counts = filter_of[starts + sizes - 1] + 1 - first_filters
    layout = readers.clip(0, sizes[:, np.newaxis]), counts, first_filters, sizes
    return _Placement(starts[:, np.newaxis] + places, filters, layout)


_ALONE = _placement(np.zeros(1, np.int64))


def _filled(batch: Batch, account: Mapping[int, State], marks: int) -> Groups:
    filter_of = batch.variation.filter_of
    placement = _placement(filter_of) if len(filter_of) > 1 else _ALONE
    parts: dict[int, State] = {FILTER: batch.filter, SCORE: batch.score, RULE: batch.rule}
    parts |= account
    shared, varied = [0.0] * (FILTER + len(batch.filter)), dict[int, Floats]()
    for first_row, state in parts.items():
        picks = placement.filters if first_row == FILTER else placement.runs
        for row, value in enumerate(state, first_row):
            if isinstance(value, np.ndarray):
                varied[row] = value.take(picks, mode="clip")
            else:
                shared[row] = value
    groups = len(placement.runs)
    lanes = aligned_zeros(groups * len(shared) * STRIDE).reshape(groups, len(shared), STRIDE)
    lanes[:, :, : len(filter_of)] = np.array(shared)[:, np.newaxis]
    for row, values in varied.items():
        lanes[:, row] = values
    lanes[:, SIZE] = lanes[:, SIZING + Sizing._fields.index("leverage")]
    return Groups(
        lanes.reshape(groups, -1), *placement.layout, np.zeros((groups, 3 * marks * STRIDE))
    )


def kernel_arguments(
    market: Market, batch: Batch, account: AccountSettings, marks: Ints, since: int = -1
) -> tuple[Prototypes, BatchInputs, Groups, Scratch, Precomputed]:
    legs, states = len(market.symbols), _account_states(market, account, batch.variation.levels)
    count = len(batch.variation.filter_of)
    kinds = Prototypes(
        (0.0,) * legs,
        batch.sleeve.method.style.reader,
        _example(batch.filter),
        _example(batch.score),
        _example(batch.rule),
        Balance(0.0, 0.0, 0.0, 0.0),
        valuation_at_peak(0.0, 0.0, 0.0),
        LaneFinancing() if isinstance(states[OWN], LaneFinancing) else SharedFinancing(),
        (0.0,) * (count if count <= 2 and not batch.variation.filter_of[-1] else 0),
    )
    ring = 1 << int(np.asarray(batch.score.z_window).max()).bit_length()
    scratch = Scratch(
        aligned_zeros((ring + 1) * LANES),
        aligned_zeros(legs * (account.delay + 3) * STRIDE),
        np.empty(len(market), np.int64),
        np.zeros((min(batch.variation.filter_of[-1] + 1, LANES), batch.memory)),
        allocate_moments(legs) if account.vol_target else None,
    )
    groups = _filled(batch, states, len(marks))
    return kinds, _tape(market, batch, account, marks, since), groups, scratch, batch.given


def _by_run(buffers: Floats, count: int) -> Floats:
    """From a buffer for each group to a (row, run) array."""
    rows = buffers.shape[1] // STRIDE
    width = min(count, LANES)
    lanes = buffers.reshape(len(buffers), rows, STRIDE)[:, :, :width]
    return lanes.swapaxes(0, 1).reshape(rows, len(buffers) * width)[:, :count]


def run_batch(
    market: Market, batch: Batch, account: AccountSettings, levels: Columns, marks: Ints, since: int
) -> Runs:
    """Return, drawdown, Sharpe and volatility start at bar `since`, if trading began earlier.

    No mark may come before it. `levels` may hold other fees than the batch was prepared with.
    """
    if levels is not batch.variation.levels:
        batch = replace(batch, variation=replace(batch.variation, levels=levels))
    count = len(batch.variation.filter_of)
    first = max(batch.sleeve.first_bar, starting_bar(account, market))
    is_late = since > first
    kept = np.r_[since, marks] if is_late else marks
    fresh_from = since if is_late else -1
    kinds, tape, groups, scratch, given = kernel_arguments(market, batch, account, kept, fresh_from)
    for group in range(len(groups.sizes)):
        scratch.memory.fill(0.0)
        run_group(kinds, tape, groups, group, scratch, given)
    rows = _by_run(groups.lanes[:, : (READING + 1) * STRIDE], count)
    marked = _by_run(groups.marks, count).reshape(len(kept), 3, count)
    balance, end = Balance(*rows[BALANCE:VALUATION]), Valuation(*rows[VALUATION:SPREAD])
    returns = len(market) - 1 - max(first, since)
    total, squares, equity = marked[0] if is_late else (0.0, 0.0, levels.get("cash", account.cash))
    has_spread = batch.sleeve.method.style.z_scored
    metrics = (
        total_returns(np.asarray(end.equity), equity),
        np.where(np.asarray(equity) > 0, end.trough - 1, -1.0),
        *annualised(
            end.total - total, end.squares - squares, returns, market.bars_a_year(max(first, since))
        ),
        balance.trades,
        balance.costs_paid,
        rows[SPREAD] + rows[ACTED] * rows[READING] if has_spread else np.full(count, np.nan),
    )
    return Runs(np.array(metrics), marked[1:] if is_late else marked)
