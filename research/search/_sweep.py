"""Run every point of the grids, rank them, and re-run the best through Backtrader."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt.analytics import SLICES, deflated_sharpe, merit, overfitting_probability, slice_ends
from kalmanbt.engines import Metrics, Runs
from kalmanbt.feeds import Market, quiet
from kalmanbt.numerics import Floats, Ints
from kalmanbt.reports import Surface
from kalmanbt.reports.pages import Sweep
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.search._grid import Grid
from kalmanbt.research.search._search import Search
from kalmanbt.user_code import agree

_METRICS = len(Metrics._fields)


def _block(
    market: Market, grids: Sequence[Grid], marks: Ints, part: int, start: int, stop: int
) -> Floats:
    """The metrics, then each slice's sum of returns and of their squares."""
    runs = grids[part].evaluate(market, start, stop, marks, marks[0])
    return np.concatenate([runs.table, np.diff(runs.marked[:, :2], axis=0).reshape(2 * SLICES, -1)])


def _runs_table(grids: Sequence[Grid], metrics: Metrics) -> pd.DataFrame:
    parts = [pd.DataFrame(grid.columns(0, len(grid)), index=range(len(grid))) for grid in grids]
    table = pd.concat(parts, ignore_index=True)
    codes = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
    table = table.rename(columns={name: f"param_{name}" for name in ("method", *Metrics._fields)})
    table.insert(0, "method", pd.Categorical.from_codes(codes, [g.backtest.name for g in grids]))
    for name, values in metrics._asdict().items():
        if name != "spread_return" or not np.isnan(values).all():
            table[name] = values.astype(np.int64) if name == "trades" else values
    return table


def _best(scores: Floats, count: int) -> Ints:
    """The highest, ties going to the earliest, without sorting a million to show ten."""
    last = max(len(scores) - count, 0)
    near = np.flatnonzero(scores >= np.partition(scores, last)[last])
    return near[np.argsort(-scores[near], kind="stable")][:count]


def _ranked(search: Search) -> tuple[tuple[Sweep, Backtest], bool]:
    market, grids, first = search.market, search.grids, search.first_common_bar
    marks, offsets = np.r_[first, slice_ends(first, len(market))], np.cumsum([0, *search.sizes])
    values = np.empty((_METRICS + 2 * SLICES, offsets[-1]))
    for (part, start, stop), block in search.blocks(partial(_block, market, grids, marks), marks):
        values[:, offsets[part] + start : offsets[part] + stop] = block
    metrics, sums = Metrics(*values[:_METRICS]), values[_METRICS:].reshape(SLICES, 2, -1)
    best = _best(merit(metrics.sharpe, metrics.total_return), search.settings.search.top)
    surviving = np.where(metrics.total_return > -1, metrics.sharpe, np.nan)
    parts = np.searchsorted(offsets, best, side="right") - 1
    backtests = [grids[p].backtest_at(run - offsets[p]) for run, p in zip(best, parts, strict=True)]
    with ThreadPoolExecutor(1) as pool:  # Compiled, so it runs while Backtrader does.
        slices, workers = np.diff(marks).astype(float), search.settings.job.workers
        overfitting = pool.submit(overfitting_probability, sums, slices, workers)
        winner, part = backtests[0].run(market, search.progress or quiet), parts[0]
    agrees = agree(values[:_METRICS, best[:1]], Runs.of(winner, market, since=first).table)
    own_merit = surviving[offsets[part] : offsets[part + 1]].reshape(grids[part].shape)
    found = Sweep(
        table=_runs_table(grids, metrics),
        top={int(run): backtest.params for run, backtest in zip(best, backtests, strict=True)},
        winner=winner,
        agrees=agrees,
        since=first if min(search.first_bars) < first else None,
        surface=Surface(grids[part].axes, own_merit, int(best[0] - offsets[part])),
        deflated_sharpe=deflated_sharpe(
            winner.excess_returns[max(first - winner.first_bar, 0) :],
            metrics.sharpe,
            market.bars_a_year(first),
        ),
        overfitting=overfitting.result(),
    )
    return (found, backtests[0]), agrees


def rank(search: Search) -> tuple[Sweep, Backtest]:
    """What was found, and the winner's backtest."""
    return search.agreed(_ranked)[0]
