"""`Search`, which a sweep and a walk-forward share: grids on a market, run as a resumable job."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

from kalmanbt.engines.compiled import LANES, max_filters_per_batch
from kalmanbt.feeds import Market, Progress
from kalmanbt.jobs import Block, Job, Task, digest
from kalmanbt.numerics import Floats, Ints
from kalmanbt.research.backtests import (
    Backtest,
    is_compiled,
    market_and_backtests,
    option_notes,
    speed_notes,
    stop_compiling,
    verify_and_time,
)
from kalmanbt.research.inputs import Folder, TradeRequest
from kalmanbt.research.search._axes import GridSpec, rounding_notes
from kalmanbt.research.search._grid import LARGEST_BATCH, Grid, build_grids
from kalmanbt.settings import Scope, Settings, check_options

Outcome = TypeVar("Outcome")

# A block is short enough to show progress and bound memory, and long enough to hide the overhead.
_BLOCK_SECONDS = 0.25
_MAX_BARS_PER_BLOCK = 12_000_000  # Summed over the block's runs, as the marks are.
_MAX_MARKS_PER_BLOCK = 1_000_000
_MIN_RUNS_PER_BLOCK = 2
# Plain Python goes to other processes if it would take longer than they need to start.
_WORTH_PROCESSES_SECONDS = 4.0
# The record gives a longer axis by its ends and its count.
_MAX_RECORDED_VALUES = 200
_STRATEGY_NOTE = (
    "A bt.Strategy runs through Backtrader in worker processes, which is much slower than the "
    "compiled engine."
)


def seconds_per_run(grid: Grid, market: Market) -> float:
    """Estimate how long one of a grid's runs takes, by timing it. Any user's code is verified too.

    The estimate is zero where the compiled kernel does all the work. A `bt.Strategy` is not timed,
    but taken to be slow enough for worker processes.
    """
    backtest = grid.extremes[0]
    sleeve = backtest.sleeve
    if not backtest.compiles:
        return _WORTH_PROCESSES_SECONDS
    if sleeve and not max_filters_per_batch(sleeve, market):
        return 0.0

    seconds = verify_and_time(grid.probes, market)
    if sleeve and sleeve.rule.code:  # A user's rule is stepped for every run.
        return seconds
    return seconds / grid.runs_per_filter


def _axis_notes(grids: Sequence[Grid]) -> list[str]:
    """Return a note on each --grid axis that some method ignores."""
    axes = [name for grid in grids for name in grid.axes]
    scopes: list[Scope] = []
    for grid in grids:
        user_params = grid.backtest.user_params
        for backtest in grid.extremes:
            for scope in backtest.scopes():
                if not scope.covers_own:
                    # In a grid, these names are the user's parameters, and never our options.
                    scope = scope._replace(used=(*scope.used, *user_params))
                scopes.append(scope)
        scopes.append(Scope(grid.backtest.name, axes, grid.axes))
    return check_options(axes, scopes, lambda name: f"--grid {name.replace('_', '-')}")


@dataclass(frozen=True)
class Search:
    """The grids that a sweep or a walk-forward tries on a market, one for each method.

    `out` is the folder that keeps finished blocks, so that the job can be resumed. `warnings` are
    the notes from checking the grids.
    """

    market: Market
    grids: Sequence[Grid]
    settings: Settings
    out: Folder
    progress: Progress | None
    warnings: Sequence[str]

    @classmethod
    def of(
        cls,
        request: TradeRequest,
        grid_spec: GridSpec,
        settings: Settings,
        out: Folder,
        progress: Progress | None,
    ) -> Self:
        """Load a request's prices, build each method's grid, and check that it can be run."""
        market, backtests = market_and_backtests(request, settings, progress)
        grids = build_grids(grid_spec, backtests)
        extremes = [backtest for grid in grids for backtest in grid.extremes]
        notes = [note for backtest in extremes for note in backtest.require(market, in_grid=True)]

        option_axes = [
            name for grid in grids for name in grid.axes if name not in grid.backtest.user_params
        ]
        replaced = Scope("the grid's runs", option_axes, reason="its --grid values take its place")
        notes += option_notes(extremes, settings, request.params, replaced)
        notes += _axis_notes(grids)

        for grid in grids:
            for name, values in grid.axes.items():
                if name in grid.backtest.user_params:
                    notes += rounding_notes(grid_spec, name, values)
        return cls(market, grids, settings, out, progress, notes)

    @property
    def backtests(self) -> list[Backtest]:
        """Each method's backtest with its settings as given, before any grid changes them."""
        return [grid.backtest for grid in self.grids]

    @property
    def sizes(self) -> list[int]:
        """The number of runs in each grid."""
        return [len(grid) for grid in self.grids]

    def grids_with_actual_terms(self) -> list[Grid]:
        """Return the grids, with the account terms that each `bt.Strategy` sets for itself."""
        grids = []
        for grid in self.grids:
            if not grid.backtest.compiles:
                grid = grid.with_account(grid.extremes[0].books(self.market).account)
            grids.append(grid)
        return grids

    @cached_property
    def first_bars(self) -> set[int]:
        """The bars on which the runs at the grids' extremes begin to trade."""
        bars = set()
        for grid in self.grids:
            for backtest in (*grid.extremes, grid.backtest_at(len(grid) - 1)):
                if backtest.compiles:
                    bars.add(backtest.first_tradable_bar(self.market))
                else:  # A bt.Strategy has to be run to find out.
                    bars.add(backtest.books(self.market).first_bar)
        return bars

    @property
    def first_common_bar(self) -> int:
        """The first bar on which every run can trade, and from which the runs are compared."""
        # A strategy that never trades has no first bar to speak of.
        return max((bar for bar in self.first_bars if bar < len(self.market) - 1), default=0)

    @property
    def notes(self) -> list[str]:
        """The search's notes for the report: its warnings, and why any of its code runs slowly."""
        strategy_notes = [_STRATEGY_NOTE for backtest in self.backtests if not backtest.compiles]
        return [*self.warnings, *speed_notes(self.backtests), *strategy_notes]

    def describe_axes(self) -> dict[str, object]:
        """Describe the axes for the run's record: in full, or if long by their ends and count."""
        axes = {name: values for grid in self.grids for name, values in grid.axes.items()}
        description: dict[str, object] = {}
        for name, values in axes.items():
            if len(values) <= _MAX_RECORDED_VALUES:
                description[name] = values.tolist()
            else:
                description[name] = {"from": values[0], "to": values[-1], "count": len(values)}
        return description

    def _runs_per_block(self, mark_count: int, slowest_seconds: float) -> int:
        """Choose how many runs make one block of a job: a multiple of LANES, or fewer if slow.

        LANES is the number of runs that the compiled engine steps side by side.
        """
        runs = min(
            _MAX_BARS_PER_BLOCK // len(self.market),
            _MAX_MARKS_PER_BLOCK // mark_count,
            LARGEST_BATCH,
        )
        runs = max(runs // LANES * LANES, LANES)
        runs_in_time = int(_BLOCK_SECONDS / max(slowest_seconds, 1e-9))
        return max(min(runs, runs_in_time), _MIN_RUNS_PER_BLOCK)

    def run_blocks(
        self, task: Task, marks: Ints, *other_inputs: Ints
    ) -> Iterator[tuple[Block, Floats]]:
        """Run a task over all the grids in blocks, and yield each with its result, in any order.

        A block is (grid number, first run, end run). `marks` are the bars at which the task records
        sums. A job resumes only if they and its `other_inputs` are unchanged.
        """
        market = self.market
        seconds = [seconds_per_run(grid, market) for grid in self.grids]
        compiled = [is_compiled(backtest) for backtest in self.backtests]
        python_seconds = sum(
            run_seconds * size
            for run_seconds, size, is_fast in zip(seconds, self.sizes, compiled, strict=True)
            if not is_fast
        )
        needs_processes = python_seconds >= _WORTH_PROCESSES_SECONDS
        block_size = self._runs_per_block(len(marks), max(seconds))

        data = [market.fingerprint, market.other_columns, market.clock, market.present]
        grid_identities = [(grid.backtest.identity, grid.axes) for grid in self.grids]
        identity = {
            "data": digest(data),
            "settings": digest([grid_identities, marks, other_inputs]),
            "ways of running your code": digest(compiled),
        }
        job = Job(self.settings.job, self.out, identity, block_size, self.progress)
        return job.run("Backtests", task, self.sizes, needs_processes)

    def run_with_fallback(
        self, attempt: Callable[["Search"], tuple[Outcome, bool]]
    ) -> tuple[Outcome, bool]:
        """Make an attempt at the search, and if the engines disagree, another in plain Python.

        `attempt` returns its outcome and whether a full re-run agreed with it, and so does this.
        There is a second attempt only if some of the user's code was compiled for the first.
        """
        outcome, agrees = attempt(self)
        if agrees or not stop_compiling(self.backtests):
            return outcome, agrees
        return attempt(self.without_resume())

    def without_resume(self) -> Self:
        """Return a copy of the search that ignores the blocks that an earlier attempt saved."""
        job = replace(self.settings.job, resume=False)
        return replace(self, settings=replace(self.settings, job=job))
