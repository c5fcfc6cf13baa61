"""Run a batch through the kernel, and read its metrics."""

from typing import NamedTuple

import numpy as np

from kalmanbt.analytics import annualised, drawdown, simple_returns
from kalmanbt.engines._financing import Rates, sizing_of, starting_bar
from kalmanbt.engines._result import Result
from kalmanbt.engines.compiled._account import Balance, Valuation, at_a_peak
from kalmanbt.engines.compiled._kernel import (
    ACTED,
    BALANCE,
    FILTER,
    READING,
    RULE,
    SCORE,
    SIZE,
    SPREAD,
    VALUATION,
    Given,
    Groups,
    Kinds,
    Scratch,
    Tape,
    run_group,
)
from kalmanbt.engines.compiled._lanes import LANES, STRIDE
from kalmanbt.engines.compiled._prepare import Batch
from kalmanbt.feeds import Market
from kalmanbt.numerics import AnyState, Floats, Ints, State, remade, varying
from kalmanbt.settings import BPS, AccountSettings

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
    if isinstance(first, float) and first > 0:
        return last / first - 1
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
    if "borrow_bps" in batch.variation.levels or terms.borrow_bps > 0:
        days[1:] = np.diff(market.day_numbers)
    style = sleeve.method.style
    seen = np.ascontiguousarray(market.seen(style.on_logs))
    # A crossover has to know on which side the price was before trading begins.
    first = max(sleeve.first_bar, starting_bar(terms, market))
    bars = first if style.hedged else 0, first
    rates = Rates.of(terms, market) or Rates(*np.zeros((2, len(market))))
    flags = at_last_close, terms.whole_shares, sleeve.rule.rehedges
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


def _filled(
    batch: Batch, balance: Balance, terms: AccountSettings, legs: int, marks: int
) -> Groups:
    filter_of = batch.variation.filter_of
    placement = _placement(filter_of) if len(filter_of) > 1 else _ALONE
    parts: dict[int, State] = {FILTER: batch.filter, SCORE: batch.score, RULE: batch.rule}
    parts |= {BALANCE: balance, VALUATION: at_a_peak(terms.cash, 0.0, 0.0)}
    shared, varied = [0.0] * (READING + 1 + legs), dict[int, Floats]()
    shared[SIZE] = terms.leverage
    for (first_row, state), end in zip(parts.items(), [*parts, SPREAD][1:], strict=True):
        assert first_row + len(state) <= end, "this state outgrew its rows in the kernel's buffer"
        picks = placement.filters if first_row == FILTER else placement.runs
        for row, value in enumerate(state, first_row):
            if isinstance(value, np.ndarray):
                varied[row] = value.take(picks, mode="clip")
            else:
                shared[row] = value
    groups = len(placement.runs)
    lanes = _aligned(groups * len(shared) * STRIDE).reshape(groups, len(shared), STRIDE)
    lanes[:, :, : len(filter_of)] = np.array(shared)[:, np.newaxis]
    for row, values in varied.items():
        lanes[:, row] = values
    return Groups(
        lanes.reshape(groups, -1), *placement.layout, np.zeros((groups, 3 * marks * STRIDE))
    )


def kernel_arguments(
    market: Market, batch: Batch, terms: AccountSettings, marks: Ints, since: int = -1
) -> tuple[Kinds, Tape, Groups, Scratch, Given]:
    legs, levels = len(market.symbols), batch.variation.levels
    rates = terms.cost_bps * BPS, terms.slippage_bps * BPS, terms.borrow_bps * BPS
    balance = varying(
        Balance(*rates, terms.cash),
        {field: levels[name] * BPS for name, field in FEES.items() if name in levels},
    )
    kinds = Kinds(
        (0.0,) * legs,
        batch.sleeve.method.style.reader,
        _example(batch.filter),
        _example(batch.score),
        _example(batch.rule),
        _example(balance),
        at_a_peak(0.0, 0.0, 0.0),
    )
    ring = 1 << int(np.asarray(batch.score.z_window).max()).bit_length()
    scratch = Scratch(
        _aligned((ring + 1) * LANES),
        _aligned(legs * (terms.delay + 3) * STRIDE),
        np.empty(len(market), np.int64),
        np.zeros((min(batch.variation.filter_of[-1] + 1, LANES), batch.memory)),
    )
    groups = _filled(batch, balance, terms, legs, len(marks))
    return kinds, _tape(market, batch, terms, marks, since), groups, scratch, batch.given


def run_groups(kinds: Kinds, tape: Tape, groups: Groups, scratch: Scratch, given: Given) -> None:
    for group in range(len(groups.sizes)):
        scratch.memory.fill(0.0)
        run_group(kinds, tape, groups, group, scratch, given)


def _by_run(buffers: Floats, count: int) -> Floats:
    """From a buffer for each group to a (row, run) array."""
    rows = buffers.shape[1] // STRIDE
    width = min(count, LANES)
    lanes = buffers.reshape(len(buffers), rows, STRIDE)[:, :, :width]
    return lanes.swapaxes(0, 1).reshape(rows, len(buffers) * width)[:, :count]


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
    balance, end = Balance(*rows[BALANCE:VALUATION]), Valuation(*rows[VALUATION:SPREAD])
    returns = len(market) - 1 - max(first, since)
    total, squares, equity = marked[0] if is_late else (0.0, 0.0, terms.cash)
    has_spread = batch.sleeve.method.style.on_logs
    metrics = (
        _growth(np.asarray(end.equity), equity),
        np.where(np.asarray(equity) > 0, end.trough - 1, -1.0),
        *annualised(
            end.total - total, end.squares - squares, returns, market.bars_a_year(max(first, since))
        ),
        balance.trades,
        balance.costs_paid,
        rows[SPREAD] + rows[ACTED] * rows[READING] if has_spread else np.full(count, np.nan),
    )
    return Runs(np.array(metrics), marked[1:] if is_late else marked)
