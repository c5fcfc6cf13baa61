"""The batch engine: many backtests on one market, keeping metrics and no histories."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanbt._arrays import Floats, Ints
from kalmanbt.analytics._metrics import annualised
from kalmanbt.engines._account import Account
from kalmanbt.engines._execution import BPS, Execution
from kalmanbt.engines._kernel import ROWS, Kinds, Runs, Scratch, Tape, run_all
from kalmanbt.engines._lanes import LANES, STRIDE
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


def _states(state: Any, count: int) -> Floats:
    table = np.empty((len(state), count))
    for row, value in enumerate(state):
        table[row] = value
    return table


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


def kernel_arguments(market: Market, batch: Batch, marks: Ints) -> tuple[Any, ...]:
    count, filters, fees = len(batch.filter_of), int(batch.filter_of[-1]) + 1, batch.execution
    rates = fees.cost_bps * BPS, fees.slippage_bps * BPS, fees.borrow_bps * BPS
    account = Account(*rates, fees.cash, fees.cash, 1 / fees.cash, 1 / fees.cash)
    states = (batch.filter.state, batch.score, batch.rule, account)
    runs = Runs(
        _states(states[0], filters), batch.filter_of, *(_states(s, count) for s in states[1:])
    )
    window = min(int(runs.scores[0].max()), len(market))
    scratch = Scratch(
        _aligned(ROWS * STRIDE),
        _aligned(LANES << (window - 1).bit_length()),
        np.zeros(2 * LANES * fees.delay),
        np.zeros((min(filters, LANES), len(batch.filter.memory))),
    )
    kinds = Kinds(batch.reader, *map(_example, states))
    ends, marked = np.empty((len(account) + 1, count)), np.zeros((len(marks), 3, count))
    return kinds, _tape(market, batch, marks), runs, scratch, ends, marked


def run_batch(market: Market, batch: Batch, marks: Ints) -> Floats:
    """A column for each run: METRICS, then three rows for each bar in `marks`.

    Those are the sum of returns so far, the sum of their squares, and equity.
    """
    *_, ends, marked = arguments = kernel_arguments(market, batch, marks)
    run_all(*arguments)
    end, returns = Account(*ends[:-1]), len(market) - 1 - batch.first_bar
    metrics = (
        end.equity / batch.execution.cash - 1,
        end.trough - 1,
        *annualised(end.total, end.squares, returns, market.frequency.bars_a_year),
        end.trades,
        end.costs_paid,
        ends[-1] if batch.reader.tracks_spread else np.full(ends.shape[1], np.nan),
    )
    return np.concatenate([metrics, marked.reshape(-1, ends.shape[1])])
