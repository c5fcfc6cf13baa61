"""`Grid`: every combination of some settings' values, cut into batches that run together."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.engines import NO_MARKS, RULE_LEVELS, Runs
from kalmanbt.engines.compiled import ACCOUNT_LEVELS, Variation, max_filters_per_batch
from kalmanbt.feeds import Market
from kalmanbt.numerics import Ints
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.search._axes import Axis, GridSpec, axis_length, build_axis, parse_grid
from kalmanbt.settings import AccountSettings

# Limits on the backtests of one search: in all, and of a bt.Strategy.
MOST_RUNS = 5_000_000
MOST_STRATEGY_RUNS = 20_000
# The most runs that the compiled engine is given at once.
LARGEST_BATCH = 4096
# How many random points of a grid are used to verify the user's compiled code.
_RANDOM_PROBES = 8


@dataclass(frozen=True)
class _LaneAxes:
    """The names of the axes whose values may differ within a batch. Any other starts a new one.

    They are grouped as in a `Variation`: the `method`'s parameters, those of a user's `rule`, and
    the numeric options of the built-in rules and the account, or `levels`.
    """

    method: tuple[str, ...] = ()
    rule: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, backtest: Backtest, axes: Mapping[str, Axis]) -> "_LaneAxes":
        """Find the axes that can vary within a batch. There are none unless there is one sleeve."""
        if backtest.sleeve is None:
            return cls()
        method = backtest.sleeve.method
        user_rule = backtest.sleeve.rule.code
        user_params = backtest.user_params

        def numeric_options(names: Iterable[str]) -> tuple[str, ...]:
            """Keep the names of built-in options that have an axis of numbers."""
            return tuple(
                name
                for name in names
                if name in axes and name not in user_params and axes[name].dtype != object
            )

        if method.code:
            method_axes = tuple(name for name in axes if name in method.lanes)
        else:
            method_axes = numeric_options(method.lanes)
        rule_axes = tuple(name for name in axes if user_rule and name in user_rule.params)
        return cls(method_axes, rule_axes, numeric_options([*RULE_LEVELS, *ACCOUNT_LEVELS]))

    @property
    def names(self) -> tuple[str, ...]:
        return self.method + self.rule + self.levels


@dataclass(frozen=True)
class Grid:
    """A backtest, to be run at every combination of the values in `axes`.

    Runs are numbered from 0, with the last axis changing fastest. With no axes there is one run.
    """

    backtest: Backtest
    axes: dict[str, Axis]

    @classmethod
    def of(cls, backtest: Backtest, axes: Mapping[str, Axis]) -> "Grid":
        """Build a grid, with axes ordered so that neighbouring runs share a batch and a filter."""
        lane_names = _LaneAxes.of(backtest, axes).names
        batch_names = [name for name in axes if name not in lane_names]
        return cls(backtest, {name: axes[name] for name in (*batch_names, *lane_names)})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def columns(self, start: int, stop: int) -> dict[str, Axis]:
        """Return each axis's value in each of the runs from `start` up to `stop`."""
        positions = np.unravel_index(np.arange(start, stop), self.shape) if self.axes else ()
        return {
            name: values[indexes]
            for (name, values), indexes in zip(self.axes.items(), positions, strict=True)
        }

    def point(self, run: int) -> dict[str, object]:
        """Return each axis's value in one run, as a plain Python value."""
        return {name: values.tolist()[0] for name, values in self.columns(run, run + 1).items()}

    def backtest_at(self, run: int) -> Backtest:
        """Return the backtest with the settings of one of the grid's runs."""
        return self.backtest.changed(self.point(run))

    def with_account(self, account: AccountSettings) -> "Grid":
        """Return the same grid, with its backtest in another account."""
        return replace(self, backtest=replace(self.backtest, account=account))

    @cached_property
    def extremes(self) -> list[Backtest]:
        """The backtests to validate before a search: the first, and copies with one axis changed.

        An axis of numbers gives one copy, at its last value. Any other axis gives a copy for each
        of its other values.
        """
        first = self.backtest_at(0)
        backtests = [first]
        for name, values in self.axes.items():
            others = values[1:]
            if values.dtype != object:
                others = others[-1:]
            backtests += [first.changed({name: value}) for value in others.tolist()]
        return backtests

    @property
    def probes(self) -> list[Backtest]:
        """The backtests on which compiled code is verified before a search.

        They are the grid's extremes, and for a user's code a few more, drawn with a fixed seed.
        """
        if not self.backtest.user_code:
            return list(self.extremes)
        count = min(len(self) - 1, _RANDOM_PROBES)
        runs = np.random.default_rng(0).choice(len(self), count, replace=False)
        return [*self.extremes, *map(self.backtest_at, runs.tolist())]

    @cached_property
    def _lane_axes(self) -> _LaneAxes:
        return _LaneAxes.of(self.backtest, self.axes)

    @property
    def lane_names(self) -> tuple[str, ...]:
        """The names of the axes whose values may differ within one batch."""
        return self._lane_axes.names

    def _count_combinations(self, names: Iterable[str]) -> int:
        return math.prod(len(self.axes[name]) for name in names)

    @property
    def runs_per_filter(self) -> int:
        """How many neighbouring runs share a filter, and differ only in their rule or account."""
        return self._count_combinations(self._lane_axes.rule + self._lane_axes.levels)

    def _variation(self, start: int, stop: int) -> Variation:
        """Describe to the compiled engine how the runs from `start` up to `stop` differ."""
        filter_of = np.arange(start, stop) // self.runs_per_filter - start // self.runs_per_filter
        first_run_of_filter = np.flatnonzero(np.diff(filter_of, prepend=-1))
        columns = self.columns(start, stop)
        return Variation(
            filter_of,
            method={name: columns[name][first_run_of_filter] for name in self._lane_axes.method},
            rule={name: columns[name] for name in self._lane_axes.rule},
            levels={name: columns[name] for name in self._lane_axes.levels},
        )

    def batches(
        self, market: Market, start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[Backtest, Variation]]:
        """Cut the runs from `start` up to `stop` into batches that can each be measured at once.

        Yield each batch's first backtest, and how its runs vary. A batch ends where an axis that
        cannot vary within it changes, or sooner if it would take too much memory.
        """
        if stop is None:
            stop = len(self)
        group_size = self._count_combinations(self.lane_names)
        while start < stop:
            backtest = self.backtest_at(start)
            group_end = (start // group_size + 1) * group_size
            end = min(group_end, stop)
            if sleeve := backtest.sleeve:
                max_filters = max_filters_per_batch(sleeve, market) or LARGEST_BATCH
                max_runs = max_filters * (1 if sleeve.rule.code else self.runs_per_filter)
                end = min(end, start + min(max_runs, LARGEST_BATCH))
            yield backtest, self._variation(start, end)
            start = end

    def evaluate(
        self, market: Market, start: int, stop: int, marks: Ints = NO_MARKS, since: int = 0
    ) -> Runs:
        """Measure the grid's runs from `start` up to `stop` on a market.

        Returns are measured from bar `since`, and their running sums are kept at the bars `marks`.
        """
        batches = self.batches(market, start, stop)
        return Runs.concatenate(
            [backtest.measure(market, marks, since, variation) for backtest, variation in batches]
        )


def _require_within_limit(runs: int, limit: int, qualifier: str = "") -> None:
    """Refuse a grid of more runs than the limit. `qualifier` tells the user which limit it is."""
    if runs > limit:
        raise InputError(
            f"The grid has {runs:,} backtests, and the limit{qualifier} is {limit:,}. "
            "Use fewer values."
        )


def build_grids(grid: GridSpec, backtests: Sequence[Backtest]) -> list[Grid]:
    """Build each backtest's grid, over those axes of the user's --grid that apply to it."""
    all_values = parse_grid(grid)
    known_names = dict.fromkeys(name for backtest in backtests for name in backtest.params)
    reject_unknown(all_values, known_names, "grid parameter")
    values_by_backtest = [
        {name: values for name, values in all_values.items() if name in backtest.params}
        for backtest in backtests
    ]

    # Count the runs before building any axis.
    sizes = [math.prod(map(axis_length, given.values())) for given in values_by_backtest]
    strategy_runs = sum(
        size for size, backtest in zip(sizes, backtests, strict=True) if not backtest.compiles
    )
    _require_within_limit(sum(sizes), MOST_RUNS)
    _require_within_limit(strategy_runs, MOST_STRATEGY_RUNS, " for a bt.Strategy")

    for backtest in backtests:
        if backtest.sleeve:
            backtest.sleeve.require_unambiguous(all_values)

    grids = []
    for backtest, given in zip(backtests, values_by_backtest, strict=True):
        axes = {name: build_axis(name, values, backtest) for name, values in given.items()}
        grids.append(Grid.of(backtest, axes))
    return grids
