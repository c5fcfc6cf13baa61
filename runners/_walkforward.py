"""`walkforward`: choose on the past, trade the next stretch, and join the stretches."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats, Ints
from kalmanbt._errors import InputError
from kalmanbt._options import EXECUTION, JOB, PAIRS, TREND, flag
from kalmanbt.analytics._metrics import annualised, sharpe, simple_returns
from kalmanbt.engines._batch import METRICS
from kalmanbt.engines._execution import Execution
from kalmanbt.engines._result import Result
from kalmanbt.feeds._load import Progress, quiet
from kalmanbt.feeds._market import Market
from kalmanbt.reports._report import Report
from kalmanbt.reports._study import FIXED, WALK_FORWARD, Study
from kalmanbt.reports._walkforward_report import walkforward_report
from kalmanbt.runners import _setup
from kalmanbt.runners._backtests import follow_signals
from kalmanbt.runners._evidence import gather_evidence
from kalmanbt.runners._grid import Grid, grids_of
from kalmanbt.runners._job import SLOW_NOTE
from kalmanbt.runners._recipes import Recipe, StrategyRecipe
from kalmanbt.runners._sweep import described, first_common_bar, grid_job


@dataclass(frozen=True)
class _ChoiceTask:
    """Gives each window's best Sharpe in a block, and the run that has it.

    A candidate runs once over all bars, and a window scores the returns that fall inside it.
    """

    market: Market
    grids: Sequence[Grid]
    opens: Ints
    joins: Ints

    @property
    def marks(self) -> Ints:
        return np.union1d(self.opens, self.joins)

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        marks = self.marks
        values = self.grids[part].evaluate(self.market, start, stop, marks)
        marked = values[len(METRICS) :].reshape(len(marks), 3, -1)
        before, after = (marked[np.searchsorted(marks, bars)] for bars in (self.opens, self.joins))
        sums, bars = after - before, (self.joins - self.opens)[:, np.newaxis]
        ratio = annualised(sums[:, 0], sums[:, 1], bars, self.market.frequency.bars_a_year)[0]
        traded = sums[:, 1] > 0
        merit = np.where(traded & (after[:, 2] > 0) & np.isfinite(ratio), ratio, -np.inf)
        return np.array([merit.max(axis=1), start + merit.argmax(axis=1)])


def _joined(
    name: str,
    market: Market,
    options: Mapping[str, Any],
    joins: Ints,
    chosen: Sequence[Result | None],
) -> Result:
    """One account that takes over each chosen run's signal at its join."""
    signal, ratio, resize = np.zeros(len(market)), np.zeros(len(market)), set()
    for start, stop, result in zip(joins, [*joins[1:], len(market)], chosen, strict=True):
        if result is None:
            continue
        signal[start:] = result.bars["signal"].to_numpy()[start:]
        if "hedge_ratio" in result.bars:
            own = result.bars["hedge_ratio"].to_numpy()
            resize |= {start} if own[start] != ratio[start] else set()
            resize |= set(range(start, stop)) if result.params["rehedge"] else set()
            ratio[start:] = own[start:]
        signal[stop:] = 0.0
    script = {"hedge_ratio": ratio if len(market.symbols) == 2 else None, "resize_at": resize}
    return follow_signals(name, market, options, signal, first_bar=int(joins[0]), **script)


def _require_choosable(grids: Sequence[Grid]) -> None:
    for grid in grids:
        if isinstance(grid.recipe, StrategyRecipe):
            raise InputError(
                "walkforward joins signals, and a bt.Strategy gives only orders. Use sweep, or "
                "write your idea as a hedge estimator or trend filter."
            )
        for name in set(grid.axes) & set(EXECUTION) - set(grid.recipe.own):
            raise InputError(f"One account has one {flag(name)}, so it cannot be in this --grid.")


def walkforward(
    *symbols: Any,
    grid: Any,
    data: Any = None,
    methods: Any = None,
    params: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Every `step` bars, trade the grid's best by Sharpe on the last `lookback` bars.

    With `growing=True` the choice uses all earlier bars. Other arguments are as for `sweep`.
    """
    options = _setup.accept(options, PAIRS, TREND, EXECUTION, JOB, ["lookback", "step", "growing"])
    market, recipes = _setup.pair_or_trend(symbols, data, methods, options, params, progress)
    grids, lookback = grids_of(grid, recipes, market), options["lookback"]
    _require_choosable(grids)
    first = max(first_common_bar(grids), recipes[0].first_bar)
    market.require_bars(
        first + lookback + 2, f"{first} to prepare, {lookback} to choose on, 2 to trade"
    )
    joins = np.arange(first + lookback, len(market) - 1, options["step"])
    opens = np.full_like(joins, first) if options["growing"] else joins - lookback
    task = _ChoiceTask(market, grids, opens, joins)
    job, compiled = grid_job(market, grids, task.marks, options, out, progress, opens, joins)
    # Ties go to the earliest run, whichever block finishes first.
    best = [(np.inf, 0, 0)] * len(joins)
    for (part, _, _), (merits, runs) in job.run("Backtests", task, list(map(len, grids)), compiled):
        best = [min(old, (-m, part, int(r))) for old, m, r in zip(best, merits, runs, strict=True)]

    picks = [(part, run) if np.isfinite(loss) else None for loss, part, run in best]
    distinct = list(dict.fromkeys(filter(None, picks)))
    results: dict[tuple[int, int] | None, Result | None] = {None: None}
    for done, (part, run) in enumerate(distinct, 1):
        results[part, run] = grids[part].recipe_at(run).backtest(market)
        (progress or quiet)("Chosen runs", done, len(distinct))
    fixed: Recipe = recipes[0]
    accounts = [
        _joined(WALK_FORWARD, market, options, joins, [results[pick] for pick in picks]),
        replace(
            _joined(FIXED, market, options, joins[:1], [fixed.backtest(market)]),
            params=fixed.params,
        ),
    ]
    equity, rows = accounts[0].bars["equity"].to_numpy(), []
    for start, stop, opened, pick, (loss, _, _) in zip(
        joins, [*joins[1:], len(market) - 1], opens, picks, best, strict=True
    ):
        chosen = (
            {"method": grids[pick[0]].recipe.method.name, **grids[pick[0]].point(pick[1])}
            if pick
            else {"method": "flat"}
        )
        returns = simple_returns(equity[start : stop + 1])
        rows.append(
            {
                "window_start": market.index[opened],
                "chosen_on": market.index[start],
                "traded_until": market.index[stop],
            }
            | chosen
            | {
                "window_sharpe": -loss if pick else np.nan,
                "next_sharpe": sharpe(returns, market.frequency.bars_a_year),
                "next_return": np.prod(1 + returns) - 1,
            }
        )
    evidence = gather_evidence(
        [], accounts, market, {"evidence": "auto", "seed": 0, "simulations": 0}, quiet
    )
    notes = _setup.unused_notes(recipes, options) + ([] if compiled else [SLOW_NOTE])
    settings = options | {"grid": described(grids)}
    study = Study(market, accounts, Execution.of(options), evidence)
    return walkforward_report(study, pd.DataFrame(rows), sum(map(len, grids)), settings, notes)
