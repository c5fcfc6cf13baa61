"""What a sweep and a walk-forward share: grids on a market, run as a job."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

from kalmanbt.engines.compiled import LANES, most_filters
from kalmanbt.feeds import Market, Progress
from kalmanbt.jobs import Block, Job, Task, digest
from kalmanbt.numerics import Floats, Ints
from kalmanbt.research.backtests import (
    Backtest,
    is_compiled,
    market_and_backtests,
    option_notes,
    rehearse,
    speed_notes,
    stop_compiling,
)
from kalmanbt.research.inputs import Folder, TradeRequest
from kalmanbt.research.search._axes import GridSpec, rounding_notes
from kalmanbt.research.search._grid import LARGEST_BATCH, Grid, grids_of
from kalmanbt.settings import Scope, Settings, check_options

Found = TypeVar("Found")
_BLOCK_SECONDS = 0.25
# Plain Python goes to other processes if it would take longer than they need to start.
_WORTH_PROCESSES_SECONDS = 4.0
_STRATEGY_NOTE = "A bt.Strategy runs through Backtrader in worker processes, which is much slower."


def seconds_a_run(grid: Grid, market: Market) -> float:
    """Roughly. Zero where the kernel does all the work."""
    backtest, sleeve = grid.extremes[0], grid.extremes[0].sleeve
    if not backtest.compiles:
        return _WORTH_PROCESSES_SECONDS
    if sleeve and not most_filters(sleeve, market):
        return 0.0
    return rehearse(grid.probes, market) / (
        1 if sleeve and sleeve.rule.code else grid.runs_a_filter
    )


def _axis_notes(grids: Sequence[Grid]) -> list[str]:
    axes, scopes = [name for grid in grids for name in grid.axes], list[Scope]()
    for grid in grids:
        own = grid.backtest.user_params  # In a grid, these names are the user's and no option's.
        each = (scope for backtest in grid.extremes for scope in backtest.scopes())
        scopes += [s if s.covers_own else s._replace(used=(*s.used, *own)) for s in each]
        scopes.append(Scope(grid.backtest.name, axes, grid.axes))
    return check_options(axes, scopes, lambda name: f"--grid {name.replace('_', '-')}")


@dataclass(frozen=True)
class Search:
    market: Market
    grids: Sequence[Grid]
    settings: Settings
    out: Folder
    progress: Progress | None
    warnings: Sequence[str]

    @classmethod
    def of(
        cls,
        asked: TradeRequest,
        grid: GridSpec,
        settings: Settings,
        out: Folder,
        progress: Progress | None,
    ) -> Self:
        market, backtests = market_and_backtests(asked, settings, progress)
        grids = grids_of(grid, backtests)
        ends = [backtest for each in grids for backtest in each.extremes]
        notes = [note for end in ends for note in end.require(market, in_grid=True)]
        axes = [name for g in grids for name in g.axes if name not in g.backtest.user_params]
        replaced = Scope("the grid's runs", axes, reason="its --grid values take its place")
        notes += option_notes(ends, settings, asked.params, replaced) + _axis_notes(grids)
        own = ((n, v) for g in grids for n, v in g.axes.items() if n in g.backtest.user_params)
        notes += [note for axis in own for note in rounding_notes(grid, *axis)]
        return cls(market, grids, settings, out, progress, notes)

    @property
    def backtests(self) -> list[Backtest]:
        return [grid.backtest for grid in self.grids]

    @property
    def sizes(self) -> list[int]:
        return [len(grid) for grid in self.grids]

    def as_used(self) -> list[Grid]:
        """With the terms that each `bt.Strategy` sets for itself in its backtest."""
        return [
            grid if grid.backtest.compiles else grid.on(grid.extremes[0].books(self.market).account)
            for grid in self.grids
        ]

    @cached_property
    def first_bars(self) -> set[int]:
        """Where runs begin to trade. A `bt.Strategy` has to be run to find out."""
        return {
            end.first_traded(self.market) if end.compiles else end.books(self.market).first_bar
            for grid in self.grids
            for end in (*grid.extremes, grid.backtest_at(len(grid) - 1))
        }

    @property
    def first_common_bar(self) -> int:
        # A strategy that never trades has no first bar to speak of.
        return max((bar for bar in self.first_bars if bar < len(self.market) - 1), default=0)

    @property
    def notes(self) -> list[str]:
        slow = [_STRATEGY_NOTE for backtest in self.backtests if not backtest.compiles]
        return [*self.warnings, *speed_notes(self.backtests), *slow]

    def described(self) -> dict[str, object]:
        """The axes for the record: in full, or their ends and count where they are long."""
        axes = {name: values for grid in self.grids for name, values in grid.axes.items()}
        ends = {n: {"from": v[0], "to": v[-1], "count": len(v)} for n, v in axes.items()}
        return {n: values.tolist() if len(values) <= 200 else ends[n] for n, values in axes.items()}

    def blocks(self, task: Task, marks: Ints, *also: Ints) -> Iterator[tuple[Block, Floats]]:
        """Run the task over all the grids. The marks, and `also`, are part of its identity."""
        seconds = [seconds_a_run(grid, self.market) for grid in self.grids]
        compiled = [is_compiled(backtest) for backtest in self.backtests]
        each = zip(seconds, self.sizes, compiled, strict=True)
        in_python = sum(one * size for one, size, is_fast in each if not is_fast)
        # Short enough to show progress and bound memory, long enough to hide the overhead.
        runs = min(12_000_000 // len(self.market), 1_000_000 // len(marks), LARGEST_BATCH)
        runs = max(runs // LANES * LANES, LANES)
        runs = max(min(runs, int(_BLOCK_SECONDS / max(*seconds, 1e-9))), 2)
        market = self.market
        identity = {
            "data": digest(
                [market.fingerprint, market.other_columns, market.clock, market.present]
            ),
            "settings": digest([[(g.backtest.identity, g.axes) for g in self.grids], marks, also]),
            "ways of running your code": digest(compiled),
        }
        job = Job(self.settings.job, self.out, identity, runs, self.progress)
        return job.run("Backtests", task, self.sizes, in_python >= _WORTH_PROCESSES_SECONDS)

    def agreed(self, attempt: Callable[["Search"], tuple[Found, bool]]) -> tuple[Found, bool]:
        """If Backtrader disagrees with what was found, try again without compiling users' code."""
        found, agrees = attempt(self)
        if agrees or not stop_compiling(self.backtests):
            return found, agrees
        return attempt(self.afresh())

    def afresh(self) -> Self:
        """Without the blocks of an earlier attempt."""
        job = replace(self.settings.job, resume=False)
        return replace(self, settings=replace(self.settings, job=job))
