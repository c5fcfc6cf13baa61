"""`walkforward`: choose on the past, trade the next stretch, and join the stretches."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats, Ints
from kalmanbt._errors import InputError
from kalmanbt._options import EXECUTION, JOB, PAIRS, TREND, flag
from kalmanbt.analytics._metrics import annualised, sharpe, simple_returns
from kalmanbt.engines._execution import Execution
from kalmanbt.engines._result import Result
from kalmanbt.engines.batch._run import METRICS
from kalmanbt.feeds._load import Progress, quiet
from kalmanbt.feeds._market import Market
from kalmanbt.reports._report import Report
from kalmanbt.reports._study import FIXED, WALK_FORWARD, Evidence, Study
from kalmanbt.reports.pages._walkforward import walkforward_report
from kalmanbt.runners import _setup
from kalmanbt.runners._backtests import follow_signals
from kalmanbt.runners._sweep import described, first_common_bar, grid_job
from kalmanbt.runners.evidence._reruns import sharpe_intervals
from kalmanbt.runners.jobs._job import SLOW_NOTE, Job
from kalmanbt.runners.recipes._recipe import StrategyRecipe
from kalmanbt.runners.search._grid import Grid, grids_of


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
        signal[start:stop] = result.bars["signal"].to_numpy()[start:stop]
        if "hedge_ratio" in result.bars:
            own = result.bars["hedge_ratio"].to_numpy()
            resize |= {start} if own[start] != ratio[start] else set()
            resize |= set(range(start, stop)) if result.params["rehedge"] else set()
            ratio[start:] = own[start:]
    script = {"hedge_ratio": ratio if len(market.symbols) == 2 else None, "resize_at": resize}
    return follow_signals(name, market, options, signal, first_bar=int(joins[0]), **script)


class _Choice(NamedTuple):
    """The least is the best: ties go to the earliest run, whichever block finishes first."""

    minus_sharpe: float = np.inf
    part: int = 0
    run: int = 0

    @property
    def found(self) -> bool:
        return self.minus_sharpe < np.inf


def _choose(job: Job, task: _ChoiceTask, compiled: bool) -> list[_Choice]:
    choices, sizes = [_Choice()] * len(task.joins), [len(grid) for grid in task.grids]
    for (part, _, _), best in job.run("Backtests", task, sizes, compiled):
        offers = (_Choice(-ratio, part, int(run)) for ratio, run in best.T.tolist())
        choices = [min(pair) for pair in zip(choices, offers, strict=True)]
    return choices


def _chosen_runs(
    task: _ChoiceTask, choices: Sequence[_Choice], progress: Progress
) -> list[Result | None]:
    distinct, results = list(dict.fromkeys((c.part, c.run) for c in choices if c.found)), {}
    for done, (part, run) in enumerate(distinct, 1):
        results[part, run] = task.grids[part].recipe_at(run).backtest(task.market)
        progress("Chosen runs", done, len(distinct))
    return [results[c.part, c.run] if c.found else None for c in choices]


def _folds(task: _ChoiceTask, choices: Sequence[_Choice], account: Result) -> pd.DataFrame:
    dates, equity, rows = task.market.index, account.bars["equity"].to_numpy(), []
    ends = np.r_[task.joins[1:], len(dates) - 1]
    for start, stop, choice in zip(task.joins, ends, choices, strict=True):
        grid, returns = task.grids[choice.part], simple_returns(equity[start : stop + 1])
        chosen = {"method": grid.recipe.method.name, **grid.point(choice.run)}
        outcome = {
            "window_sharpe": -choice.minus_sharpe if choice.found else np.nan,
            "next_sharpe": sharpe(returns, task.market.frequency.bars_a_year),
            "next_return": np.prod(1 + returns) - 1,
        }
        rows.append((chosen if choice.found else {"method": "flat"}) | outcome)
    when = {"window_start": task.opens, "chosen_on": task.joins, "traded_until": ends}
    return pd.DataFrame({name: dates[bars] for name, bars in when.items()}).join(pd.DataFrame(rows))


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
    choices = _choose(job, task, compiled)
    walked = _joined(
        WALK_FORWARD, market, options, joins, _chosen_runs(task, choices, progress or quiet)
    )
    fixed = _joined(FIXED, market, options, joins[:1], [recipes[0].backtest(market)])
    accounts = [walked, replace(fixed, params=recipes[0].params)]
    evidence = Evidence(sharpe_intervals(accounts, market, seed=0))
    return walkforward_report(
        Study(market, accounts, Execution.of(options), evidence),
        _folds(task, choices, walked),
        sum(map(len, grids)),
        options | {"grid": described(grids)},
        _setup.unused_notes(recipes, options) + ([] if compiled else [SLOW_NOTE]),
    )
