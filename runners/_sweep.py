"""`sweep`: every combination of a grid, and how far to trust the best."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats, Ints
from kalmanbt._options import EXECUTION, JOB, PAIRS, TREND
from kalmanbt.analytics._overfitting import (
    SLICES,
    deflated_sharpe,
    overfitting_probability,
    slice_ends,
)
from kalmanbt.engines.batch._lanes import LANES
from kalmanbt.engines.batch._run import METRICS
from kalmanbt.feeds._load import Progress
from kalmanbt.feeds._market import Market
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._sweep import Surface, Sweep, sweep_report
from kalmanbt.runners import _setup
from kalmanbt.runners.jobs._checkpoint import digest, identity_of
from kalmanbt.runners.jobs._job import SLOW_NOTE, Job
from kalmanbt.runners.search._grid import LARGEST_BATCH, Grid, as_column, grids_of

_AGREEMENT = 1e-9


@dataclass(frozen=True)
class _SweepTask:
    """Gives METRICS, then each slice's sum of returns and of their squares."""

    market: Market
    grids: Sequence[Grid]
    marks: Ints

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        values = self.grids[part].evaluate(self.market, start, stop, self.marks)
        sums = np.diff(values[len(METRICS) :].reshape(len(self.marks), 3, -1)[:, :2], axis=0)
        return np.concatenate([values[: len(METRICS)], sums.reshape(2 * SLICES, -1)])


def grid_job(
    market: Market,
    grids: Sequence[Grid],
    marks: Ints,
    options: Mapping[str, Any],
    out: str | os.PathLike[str] | None,
    progress: Progress | None,
    *extra: Any,
) -> tuple[Job, bool]:
    """The job for these grids, and whether all of them run on the batch engine."""
    compiled = all(grid.recipe.method.built_in for grid in grids)
    settings = [(identity_of(grid.recipe), grid.axes) for grid in grids]
    identity = {"data": market.fingerprint, "settings": digest([settings, marks, extra])}
    # Short enough to show progress and bound memory, long enough to hide the overhead.
    runs = min(12_000_000 // len(market), 1_000_000 // len(marks), LARGEST_BATCH) // LANES * LANES
    return Job(options, out, identity, max(runs, LANES) if compiled else 2, progress), compiled


def first_common_bar(grids: Sequence[Grid]) -> int:
    return max(recipe.first_bar for grid in grids for recipe in grid.extremes())


def _runs_table(grids: Sequence[Grid], metrics: Floats) -> pd.DataFrame:
    names = [grid.recipe.method.name for grid in grids]
    parts = [pd.DataFrame(grid.columns(0, len(grid)), index=range(len(grid))) for grid in grids]
    table = pd.concat(parts, ignore_index=True)
    codes = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
    table = table.rename(columns={name: f"param_{name}" for name in ("method", *METRICS)})
    table.insert(0, "method", pd.Categorical.from_codes(codes, names))
    for name, values in zip(METRICS, metrics, strict=True):
        if name != "spread_return" or not np.isnan(values).all():
            table[name] = values.astype(np.int64) if name == "trades" else values
    return table


def _best(scores: Floats, count: int) -> Ints:
    """The highest, ties going to the earliest, without sorting a million to show ten."""
    last = max(len(scores) - count, 0)
    near = np.flatnonzero(scores >= np.partition(scores, last)[last])
    return near[np.argsort(-scores[near], kind="stable")][:count]


def sweep(
    *symbols: Any,
    grid: Any,
    data: Any = None,
    methods: Any = None,
    params: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Backtest every combination in `grid`: a pair with `kalman`, or one symbol with `adaptive`.

    `grid` maps option names to values, or to text as `--grid` takes it. The results are
    in-sample. `out` keeps finished blocks there for `resume=True`; `.save(out)` adds the report.
    """
    options = _setup.accept(options, PAIRS, TREND, EXECUTION, JOB, ["top"])
    market, recipes = _setup.pair_or_trend(symbols, data, methods, options, params, progress)
    grids = grids_of(grid, recipes, market)
    first = first_common_bar(grids)
    marks = np.r_[first, slice_ends(first, len(market))]
    job, compiled = grid_job(market, grids, marks, options, out, progress)
    sizes = [len(grid) for grid in grids]
    offsets = np.cumsum([0, *sizes])
    values = np.empty((len(METRICS) + 2 * SLICES, offsets[-1]))
    for (part, start, stop), block in job.run(
        "Backtests", _SweepTask(market, grids, marks), sizes, compiled
    ):
        values[:, offsets[part] + start : offsets[part] + stop] = block

    metrics = dict(zip(METRICS, values, strict=False))
    # A ruined account can have a fine Sharpe ratio up to the day it dies.
    ruined = metrics["total_return"] <= -1
    merit = np.where(ruined, np.nan, metrics["sharpe"])
    best = _best(np.where(ruined, -np.inf, np.nan_to_num(merit, nan=-1e300)), options["top"])
    parts = np.searchsorted(offsets, best, side="right") - 1
    top = [
        grids[part].recipe_at(run - offsets[part]) for run, part in zip(best, parts, strict=True)
    ]
    winner, part = top[0].backtest(market), parts[0]
    batch, event = values[: len(METRICS), best[0]], as_column(winner)
    notes = _setup.unused_notes(recipes, options) + ([] if compiled else [SLOW_NOTE])
    sums = values[len(METRICS) :].reshape(SLICES, 2, -1)
    own_merit = merit[offsets[part] : offsets[part + 1]].reshape(grids[part].shape)
    found = Sweep(
        market=market,
        execution=top[0].execution,
        table=_runs_table(grids, values[: len(METRICS)]),
        top={int(run): recipe.params for run, recipe in zip(best, top, strict=True)},
        winner=winner,
        agrees=bool(np.allclose(batch, event, _AGREEMENT, _AGREEMENT, equal_nan=True)),
        surface=Surface(grids[part].axes, own_merit, int(best[0] - offsets[part])),
        deflated_sharpe=deflated_sharpe(
            winner.returns, metrics["sharpe"], market.frequency.bars_a_year
        ),
        overfitting=overfitting_probability(sums, np.diff(marks).astype(float), options["workers"]),
    )
    return sweep_report(found, options | {"grid": described(grids)}, notes)


def described(grids: Sequence[Grid]) -> dict[str, Any]:
    """The axes for the record: in full, or their ends and count where they are long."""
    return {
        name: values.tolist()
        if len(values) <= 200
        else {"from": values[0], "to": values[-1], "count": len(values)}
        for grid in grids
        for name, values in grid.axes.items()
    }
