"""A sweep: run every point of the grids, rank the runs, and re-run the best in full."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt.analytics import (
    SLICES,
    deflated_sharpe,
    overfitting_probability,
    ranking_score,
    slice_ends,
)
from kalmanbt.engines import Metrics, Runs
from kalmanbt.feeds import Market, no_progress
from kalmanbt.numerics import Floats, Ints
from kalmanbt.reports import Surface
from kalmanbt.reports.pages import Sweep
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.search._grid import Grid
from kalmanbt.research.search._search import Search
from kalmanbt.user_code import arrays_agree

_METRIC_COUNT = len(Metrics._fields)


def _measure_block(
    market: Market, grids: Sequence[Grid], marks: Ints, part: int, start: int, stop: int
) -> Floats:
    """Measure the runs from `start` to `stop` of grid number `part`, with a column for each run.

    The rows are the metrics, and then for each slice of time between two `marks`, the sum of its
    returns and the sum of their squares.
    """
    runs = grids[part].evaluate(market, start, stop, marks, since=marks[0])
    slice_sums = np.diff(runs.at_marks[:, :2], axis=0).reshape(2 * SLICES, -1)
    return np.concatenate([runs.table, slice_sums])


def _runs_table(grids: Sequence[Grid], metrics: Metrics) -> pd.DataFrame:
    """Tabulate a sweep, with a row for each run: its method, its settings and its metrics."""
    parts = [pd.DataFrame(grid.columns(0, len(grid)), index=range(len(grid))) for grid in grids]
    table = pd.concat(parts, ignore_index=True)
    # A parameter of the user's may have the name of one of our columns.
    table = table.rename(columns={name: f"param_{name}" for name in ("method", *Metrics._fields)})

    methods = [grid.backtest.name for grid in grids]
    codes = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
    table.insert(0, "method", pd.Categorical.from_codes(codes, methods))

    for name, values in metrics._asdict().items():
        if name == "spread_return" and np.isnan(values).all():
            continue
        table[name] = values.astype(np.int64) if name == "trades" else values
    return table


def _top_runs(scores: Floats, count: int) -> Ints:
    """Return the indexes of the `count` highest scores, best first. Ties go to the earliest.

    Only the scores that reach the cut-off are sorted, and not a million in order to show ten.
    """
    cutoff_rank = max(len(scores) - count, 0)
    cutoff = np.partition(scores, cutoff_rank)[cutoff_rank]
    contenders = np.flatnonzero(scores >= cutoff)
    return contenders[np.argsort(-scores[contenders], kind="stable")][:count]


def _sweep_once(search: Search) -> tuple[tuple[Sweep, Backtest], bool]:
    """Run every point of the grids, rank the runs, and re-run the best in full.

    Return (findings, best run's backtest), and whether the re-run gave the same metrics.
    """
    market = search.market
    grids = search.grids
    first_bar = search.first_common_bar
    marks = np.r_[first_bar, slice_ends(first_bar, len(market))]

    # Runs are numbered through all the grids, and each grid's begin at its offset.
    offsets = np.cumsum([0, *search.sizes])
    values = np.empty((_METRIC_COUNT + 2 * SLICES, offsets[-1]))
    task = partial(_measure_block, market, grids, marks)
    for (part, start, stop), block in search.run_blocks(task, marks):
        values[:, offsets[part] + start : offsets[part] + stop] = block
    metrics = Metrics(*values[:_METRIC_COUNT])
    slice_sums = values[_METRIC_COUNT:].reshape(SLICES, 2, -1)

    top_runs = _top_runs(
        ranking_score(metrics.sharpe, metrics.total_return), search.settings.search.top
    )
    sharpes_unless_ruined = np.where(metrics.total_return > -1, metrics.sharpe, np.nan)
    top_parts = np.searchsorted(offsets, top_runs, side="right") - 1
    top_backtests = [
        grids[part].backtest_at(run - offsets[part])
        for run, part in zip(top_runs, top_parts, strict=True)
    ]

    # The test of overfitting is compiled, so it can run while Backtrader runs the winner.
    with ThreadPoolExecutor(1) as pool:
        slice_lengths = np.diff(marks).astype(float)
        workers = search.settings.job.workers
        overfitting = pool.submit(overfitting_probability, slice_sums, slice_lengths, workers)
        winner = top_backtests[0].run(market, search.progress or no_progress)
    rerun = Runs.of(winner, market, since=first_bar)
    agrees = arrays_agree(values[:_METRIC_COUNT, top_runs[:1]], rerun.table)

    best_part = top_parts[0]
    best_grid = grids[best_part]
    best_point = int(top_runs[0] - offsets[best_part])
    grid_sharpes = sharpes_unless_ruined[offsets[best_part] : offsets[best_part + 1]]
    early_bars = max(first_bar - winner.first_bar, 0)
    sweep = Sweep(
        table=_runs_table(grids, metrics),
        top={
            int(run): backtest.params for run, backtest in zip(top_runs, top_backtests, strict=True)
        },
        winner=winner,
        agrees=agrees,
        since=first_bar if min(search.first_bars) < first_bar else None,
        surface=Surface(best_grid.axes, grid_sharpes.reshape(best_grid.shape), best_point),
        deflated_sharpe=deflated_sharpe(
            winner.excess_returns[early_bars:], metrics.sharpe, market.bars_a_year(first_bar)
        ),
        overfitting=overfitting.result(),
    )
    return (sweep, top_backtests[0]), agrees


def run_sweep(search: Search) -> tuple[Sweep, Backtest]:
    """Run every point of a search and rank them by Sharpe ratio, with ruined accounts last.

    Return the sweep's findings, and the backtest of its best run.
    """
    (sweep, winner), _ = search.run_with_fallback(_sweep_once)
    return sweep, winner
