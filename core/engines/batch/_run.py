"""Run a batch through the kernel, and read its metrics."""

from typing import NamedTuple

import numpy as np

from kalmanbt._arrays import Floats, Ints
from kalmanbt._tuples import AnyState, State, remade, varying
from kalmanbt.analytics._metrics import annualised, drawdown, simple_returns
from kalmanbt.engines._financing import Rates, sizing_of, starting_bar
from kalmanbt.engines._result import Result
from kalmanbt.engines.batch._account import Account
from kalmanbt.engines.batch._kernel import (
    ACCOUNT,
    FILTER,
    READING,
    RULE,
    SCORE,
    SPREAD,
    Given,
    Groups,
    Kinds,
    Scratch,
    Tape,
    run_groups,
)
from kalmanbt.engines.batch._lanes import LANES, STRIDE
from kalmanbt.engines.batch._prepare import Batch
from kalmanbt.feeds._market import Market
from kalmanbt.settings._groups import BPS, AccountSettings

# The account's options that may have another value in each lane, and their fields in its state.
FEES = {"cost_bps": "cost", "slippage_bps": "slippage", "borrow_bps": "borrow"}
NO_MARKS = np.zeros(0, np.int64)


class Metrics(NamedTuple):
    """Each has a value for each run."""

    total_return: Floats
    max_drawdown: Floats
    sharpe: Floats
    volatility: Floats
    trades: Floats
    costs_paid: Floats
    spread_return: Floats


def _growth(last: Floats, first: float | Floats) -> Floats:
    """An account that was already ruined has lost all."""
    return np.divide(last, first, out=np.zeros(last.shape), where=np.asarray(first) > 0) - 1


class Runs(NamedTuple):
    """`table` is `Metrics` as one array, with a column for each run.

    `marked` is (mark, kind, run). Its kinds are the sum of the returns up to the marked bar, the
    sum of their squares, and equity.
    """

    table: Floats
    marked: Floats

    @property
    def metrics(self) -> Metrics:
        return Metrics(*self.table)

    @classmethod
    def joined(cls, parts: "list[Runs]") -> "Runs":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @classmethod
    def of(cls, result: Result, market: Market, marks: Ints = NO_MARKS, since: int = 0) -> "Runs":
        """The same figures of a run through Backtrader."""
        equity = result.bars.get("growth", result.bars["equity"]).to_numpy()
        returns = np.r_[0.0, simple_returns(equity)] - result.riskless
        marked = np.array([returns.cumsum()[marks], (returns**2).cumsum()[marks], equity[marks]])
        table = np.array([[result.metrics.get(name, np.nan)] for name in Metrics._fields])
        if since > result.first_bar:
            later, a_year = returns[since + 1 :], market.bars_a_year(since)
            table[0] = _growth(equity[-1:], equity[since])
            table[1] = drawdown(equity[since:]).min() if equity[since] > 0 else -1.0
            table[2:4, 0] = annualised(later.sum(), (later**2).sum(), len(later), a_year)
        return cls(table, marked.T[:, :, np.newaxis])


def _example(state: AnyState) -> AnyState:
    return remade(state, [0.0] * len(state))


def _tape(market: Market, batch: Batch, terms: AccountSettings, marks: Ints, since: int) -> Tape:
    sleeve, closes = batch.sleeve, np.ascontiguousarray(market.close)
    at_last_close = terms.fill == "close"
    if terms.fill == "next-open":
        fills = np.ascontiguousarray(market.open)
    else:
        fills = np.concatenate([closes[:, :1], closes[:, :-1]], axis=1) if at_last_close else closes
    days = np.zeros(len(market))
    pays = {name: name in batch.variation.levels or getattr(terms, name) > 0 for name in FEES}
    if pays["borrow_bps"]:
        days[1:] = np.diff(market.day_numbers)
    style = sleeve.method.style
    seen = np.ascontiguousarray(market.seen(style.on_logs))
    # A crossover has to know on which side the price was before trading begins.
    first = max(sleeve.first_bar, starting_bar(terms, market))
    bars = first if style.hedged else 0, first
    rates = Rates.of(terms, market) or Rates(*np.zeros((2, len(market))))
    charges = pays["cost_bps"] or pays["slippage_bps"]
    flags = charges, at_last_close, terms.whole_shares, sleeve.rule.rehedges
    return Tape(
        seen,
        closes,
        fills,
        days,
        *rates,
        sizing_of(terms, market),
        marks,
        *bars,
        since,
        terms.delay,
        *flags,
    )


def _aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data // 8 % 8
    return spare[start : start + size]


def _seated(batch: Batch, account: Account, legs: int, marks: int) -> Groups:
    filter_of = batch.variation.filter_of
    starts = np.arange(0, len(filter_of), LANES)
    # Lanes past the last run repeat it. They are never stepped.
    runs = np.minimum(starts[:, np.newaxis] + np.arange(STRIDE), len(filter_of) - 1)
    first_filters = filter_of[starts, np.newaxis]
    filters = np.minimum(first_filters + np.arange(STRIDE), filter_of[-1])
    rows = READING + 1 + legs
    lanes = _aligned(len(starts) * rows * STRIDE).reshape(-1, rows, STRIDE)
    parts: dict[int, State] = {FILTER: batch.filter, SCORE: batch.score, RULE: batch.rule}
    parts[ACCOUNT] = account
    for (first_row, state), end in zip(parts.items(), (SCORE, RULE, ACCOUNT, SPREAD), strict=True):
        assert first_row + len(state) <= end, "this state outgrew its rows in the kernel's buffer"
        picks = filters if first_row == FILTER else runs
        for row, value in enumerate(state, first_row):
            lanes[:, row] = value[picks] if isinstance(value, np.ndarray) else value
    return Groups(
        lanes.reshape(len(starts), -1),
        filter_of[runs] - first_filters,
        first_filters.ravel(),
        len(filter_of) - starts,
        np.zeros((len(starts), 3 * marks * STRIDE)),
    )


def kernel_arguments(
    market: Market, batch: Batch, terms: AccountSettings, marks: Ints, since: int = -1
) -> tuple[Kinds, Tape, Groups, Scratch, Given]:
    legs, levels = len(market.symbols), batch.variation.levels
    rates = terms.cost_bps * BPS, terms.slippage_bps * BPS, terms.borrow_bps * BPS
    account = varying(
        Account(*rates, terms.cash, terms.cash, 1 / terms.cash, 1 / terms.cash),
        {field: levels[name] * BPS for name, field in FEES.items() if name in levels},
    )
    kinds = Kinds(
        (0.0,) * legs,
        batch.sleeve.method.style.reader,
        _example(batch.filter),
        _example(batch.score),
        _example(batch.rule),
        _example(account),
    )
    ring = 1 << int(np.max(batch.score.z_window)).bit_length()
    scratch = Scratch(
        _aligned((ring + 1) * LANES),
        _aligned(legs * (terms.delay + 2) * STRIDE),
        np.zeros((min(batch.variation.filter_of[-1] + 1, LANES), batch.memory)),
    )
    groups = _seated(batch, account, legs, len(marks))
    return kinds, _tape(market, batch, terms, marks, since), groups, scratch, batch.given


def _by_run(buffers: Floats, count: int) -> Floats:
    """From a buffer for each group to a (row, run) array."""
    rows = buffers.shape[1] // STRIDE
    lanes = buffers.reshape(len(buffers), rows, STRIDE)[:, :, :LANES]
    return lanes.swapaxes(0, 1).reshape(rows, len(buffers) * LANES)[:, :count]


def run_batch(
    market: Market, batch: Batch, terms: AccountSettings, marks: Ints = NO_MARKS, since: int = 0
) -> Runs:
    """Return, drawdown, Sharpe and volatility start at bar `since`, if trading began earlier.

    No mark may come before it.
    """
    count = len(batch.variation.filter_of)
    first = max(batch.sleeve.first_bar, starting_bar(terms, market))
    is_late = since > first
    kept = np.r_[since, marks] if is_late else marks
    arguments = kernel_arguments(market, batch, terms, kept, since if is_late else -1)
    run_groups(*arguments)
    groups = arguments[2]
    rows = _by_run(groups.lanes, count)
    marked = _by_run(groups.marks, count).reshape(len(kept), 3, count)
    end, returns = Account(*rows[ACCOUNT:SPREAD]), len(market) - 1 - max(first, since)
    total, squares, equity = marked[0] if is_late else (0.0, 0.0, terms.cash)
    has_spread = batch.sleeve.method.style.on_logs
    metrics = (
        _growth(np.asarray(end.equity), equity),
        np.where(np.asarray(equity) > 0, end.trough - 1, -1.0),
        *annualised(
            end.total - total, end.squares - squares, returns, market.bars_a_year(max(first, since))
        ),
        end.trades,
        end.costs_paid,
        rows[SPREAD] + rows[SPREAD + 1] * rows[READING] if has_spread else np.full(count, np.nan),
    )
    return Runs(np.array(metrics), marked[1:] if is_late else marked)
