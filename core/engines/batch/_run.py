"""The batch engine: many backtests on one market, keeping metrics and no histories."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanbt._arrays import Floats, Ints
from kalmanbt.analytics._metrics import annualised
from kalmanbt.engines._execution import BPS, Execution
from kalmanbt.engines.batch._account import Account
from kalmanbt.engines.batch._kernel import (
    ACCOUNT,
    FILTER,
    READING,
    ROWS,
    RULE,
    SCORE,
    SPREAD,
    Groups,
    Kinds,
    Scratch,
    Tape,
    run_groups,
)
from kalmanbt.engines.batch._lanes import LANES, STRIDE
from kalmanbt.feeds._market import Market
from kalmanbt.filters._stream import CompiledStream

METRICS = (
    "total_return",
    "max_drawdown",
    "sharpe",
    "volatility",
    "trades",
    "costs_paid",
    "spread_return",
)


@dataclass(frozen=True)
class Batch:
    """Runs that differ only in numbers.

    Each field of a state, and each rate in `execution`, is one value or an array of one for each
    run; the filter's arrays have one for each filter. `filter_of` rises from 0 in steps of 0 or 1.
    """

    reader: Any
    observed: Floats
    filter: CompiledStream
    filter_of: Ints
    score: Any
    rule: Any
    execution: Execution
    first_bar: int
    rehedge: bool = False


def _example(state: Any) -> Any:
    return state._make([0.0] * len(state))


def _two_legs(prices: Floats) -> Floats:
    """One symbol is a pair whose second leg has no weight."""
    return np.ascontiguousarray(prices if len(prices) == 2 else prices[[0, 0]])


def _tape(market: Market, batch: Batch, marks: Ints) -> Tape:
    execution, closes = batch.execution, _two_legs(market.close)
    at_last_close = execution.fill == "close"
    if execution.fill == "next-open":
        fills = _two_legs(market.open)
    else:
        fills = np.concatenate([closes[:, :1], closes[:, :-1]], axis=1) if at_last_close else closes
    days = np.zeros(len(market))
    if np.any(execution.borrow_bps):
        days[1:] = np.diff(market.day_numbers)
    flags = at_last_close, execution.whole_shares, batch.rehedge
    observed = _two_legs(batch.observed)
    return Tape(observed, closes, fills, days, marks, batch.first_bar, execution.delay, *flags)


def _aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data // 8 % 8
    return spare[start : start + size]


def _seated(batch: Batch, account: Account, marks: int) -> Groups:
    count = len(batch.filter_of)
    starts = np.arange(0, count, LANES)
    # Lanes past the last run repeat it. They are never stepped.
    runs = np.minimum(starts[:, np.newaxis] + np.arange(STRIDE), count - 1)
    first_filters = batch.filter_of[starts, np.newaxis]
    filters = np.minimum(first_filters + np.arange(STRIDE), batch.filter_of[-1])
    lanes = _aligned(len(starts) * ROWS * STRIDE).reshape(-1, ROWS, STRIDE)
    parts = {FILTER: batch.filter.state, SCORE: batch.score, RULE: batch.rule, ACCOUNT: account}
    for (first_row, state), end in zip(
        parts.items(), (READING, RULE, ACCOUNT, SPREAD), strict=True
    ):
        assert first_row + len(state) <= end, "this state outgrew its rows in the kernel's buffer"
        picks = filters if first_row == FILTER else runs
        for row, value in enumerate(state, first_row):
            lanes[:, row] = value[picks] if isinstance(value, np.ndarray) else value
    kept = np.zeros((len(starts), 3 * marks * STRIDE))
    return Groups(
        lanes.reshape(len(starts), -1), batch.filter_of[runs] - first_filters, count - starts, kept
    )


def kernel_arguments(
    market: Market, batch: Batch, marks: Ints
) -> tuple[Kinds, Tape, Groups, Scratch]:
    fees = batch.execution
    rates = fees.cost_bps * BPS, fees.slippage_bps * BPS, fees.borrow_bps * BPS
    account = Account(*rates, fees.cash, fees.cash, 1 / fees.cash, 1 / fees.cash)
    kinds = Kinds(
        batch.reader, *map(_example, (batch.filter.state, batch.score, batch.rule, account))
    )
    ring = 1 << int(np.max(batch.score.window)).bit_length()
    scratch = Scratch(
        _aligned((ring + 1) * LANES),
        _aligned(2 * (fees.delay + 2) * STRIDE),
        np.zeros((min(batch.filter_of[-1] + 1, LANES), len(batch.filter.memory))),
    )
    return kinds, _tape(market, batch, marks), _seated(batch, account, len(marks)), scratch


def _by_run(buffers: Floats, count: int) -> Floats:
    """From a buffer for each group to a (row, run) array."""
    rows = buffers.shape[1] // STRIDE
    lanes = buffers.reshape(len(buffers), rows, STRIDE)[:, :, :LANES]
    return lanes.swapaxes(0, 1).reshape(rows, len(buffers) * LANES)[:, :count]


def run_batch(market: Market, batch: Batch, marks: Ints) -> Floats:
    """A column for each run: METRICS, then three rows for each bar in `marks`.

    Those are the sum of returns so far, the sum of their squares, and equity.
    """
    kinds, tape, groups, scratch = kernel_arguments(market, batch, marks)
    run_groups(kinds, tape, groups, scratch)
    count, returns = len(batch.filter_of), len(market) - 1 - batch.first_bar
    rows = _by_run(groups.lanes, count)
    end, spread_return = (
        Account(*rows[ACCOUNT:SPREAD]),
        rows[SPREAD] + rows[SPREAD + 1] * rows[READING],
    )
    metrics = (
        end.equity / batch.execution.cash - 1,
        end.trough - 1,
        *annualised(end.total, end.squares, returns, market.frequency.bars_a_year),
        end.trades,
        end.costs_paid,
        spread_return if batch.reader.tracks_spread else np.full(count, np.nan),
    )
    return np.concatenate([metrics, _by_run(groups.marks, count)])
