"""What a sweep and a walk-forward share: grids on a market, run as a job."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from kalmanbt.engines import LANES, most_filters
from kalmanbt.feeds import Market, Progress
from kalmanbt.numerics import Floats, Ints
from kalmanbt.runners._inputs import Folder
from kalmanbt.runners.backtests import (
    Recipe,
    SleeveRecipe,
    is_compiled,
    rehearse,
    speed_notes,
    stop_compiling,
)
from kalmanbt.runners.jobs import Block, Job, Task, digest
from kalmanbt.runners.search._axes import GridSpec
from kalmanbt.runners.search._grid import LARGEST_BATCH, Grid, grids_of
from kalmanbt.settings import JobSettings

Found = TypeVar("Found")
_BLOCK_SECONDS = 0.25
# Plain Python goes to other processes if it would take longer than they need to start.
_WORTH_PROCESSES_SECONDS = 4.0
_STRATEGY_NOTE = "A bt.Strategy runs through Backtrader in worker processes, which is much slower."


def seconds_a_run(grid: Grid, market: Market) -> float:
    """Roughly. Zero where the kernel does all the work."""
    recipe = grid.extremes[0]
    if not isinstance(recipe, SleeveRecipe):
        return _WORTH_PROCESSES_SECONDS
    if not most_filters(recipe.sleeve, market):
        return 0.0
    return rehearse(grid.extremes, market) / (1 if recipe.sleeve.rule.code else grid.runs_a_filter)


@dataclass(frozen=True)
class Search:
    market: Market
    grids: Sequence[Grid]
    settings: JobSettings
    out: Folder
    progress: Progress | None
    warnings: Sequence[str]

    @classmethod
    def of(
        cls,
        market: Market,
        grid: GridSpec,
        recipes: Sequence[Recipe],
        settings: JobSettings,
        out: Folder,
        progress: Progress | None,
    ) -> "Search":
        grids = grids_of(grid, recipes)
        notes = [note for each in grids for end in each.extremes for note in end.require(market)]
        return cls(market, grids, settings, out, progress, notes)

    @property
    def recipes(self) -> list[Recipe]:
        return [grid.recipe for grid in self.grids]

    @property
    def sizes(self) -> list[int]:
        return [len(grid) for grid in self.grids]

    def as_used(self) -> list[Grid]:
        """With the terms that each `bt.Strategy` sets for itself in its recipe."""
        return [
            grid
            if isinstance(grid.recipe, SleeveRecipe)
            else replace(
                grid,
                recipe=replace(grid.recipe, account=grid.extremes[0].books(self.market).account),
            )
            for grid in self.grids
        ]

    @cached_property
    def first_bars(self) -> set[int]:
        """Where runs begin to trade. A `bt.Strategy` has to be run to find out."""
        return {
            end.first_traded(self.market)
            if isinstance(end, SleeveRecipe)
            else end.backtest(self.market).first_bar
            for grid in self.grids
            for end in [*grid.extremes, *[grid.recipe_at(len(grid) - 1)] * (len(grid.axes) > 1)]
        }

    @property
    def first_common_bar(self) -> int:
        # A strategy that never trades has no first bar to speak of.
        return max((bar for bar in self.first_bars if bar < len(self.market) - 1), default=0)

    @property
    def notes(self) -> list[str]:
        slow = not all(isinstance(recipe, SleeveRecipe) for recipe in self.recipes)
        return [*self.warnings, *speed_notes(self.recipes), *[_STRATEGY_NOTE] * slow]

    def described(self) -> dict[str, object]:
        """The axes for the record: in full, or their ends and count where they are long."""
        return {
            name: values.tolist()
            if len(values) <= 200
            else {"from": values[0], "to": values[-1], "count": len(values)}
            for grid in self.grids
            for name, values in grid.axes.items()
        }

    def blocks(self, task: Task, marks: Ints, *also: Ints) -> Iterator[tuple[Block, Floats]]:
        """Run the task over all the grids. The marks, and `also`, are part of its identity."""
        seconds = [seconds_a_run(grid, self.market) for grid in self.grids]
        compiled = [is_compiled(recipe) for recipe in self.recipes]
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
            "settings": digest([[(g.recipe.identity, g.axes) for g in self.grids], marks, also]),
            "ways of running your code": digest(compiled),
        }
        job = Job(self.settings, self.out, identity, runs, self.progress)
        return job.run("Backtests", task, self.sizes, in_python >= _WORTH_PROCESSES_SECONDS)

    def agreed(self, attempt: Callable[["Search"], tuple[Found, bool]]) -> tuple[Found, bool]:
        """If Backtrader disagrees with what was found, try again without compiling users' code."""
        found, agrees = attempt(self)
        if agrees or not stop_compiling(self.recipes):
            return found, agrees
        return attempt(replace(self, settings=replace(self.settings, resume=False)))
