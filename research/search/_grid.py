"""Parameter grids, and running any stretch of one on the engine that suits it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.engines import LEVELS, NO_MARKS, Runs
from kalmanbt.engines.compiled import ACCOUNT_LEVELS, Variation, most_filters
from kalmanbt.feeds import Market
from kalmanbt.numerics import Ints
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.search._axes import Axis, GridSpec, axis_of, length_of, named_values
from kalmanbt.settings import AccountSettings

MOST_RUNS, MOST_STRATEGY_RUNS = 5_000_000, 20_000
LARGEST_BATCH, _PROBES = 4096, 8


@dataclass(frozen=True)
class _Lanes:
    """The axes that may differ within one batch, by their part in a `Variation`.

    Any other axis starts a new batch.
    """

    method: tuple[str, ...] = ()
    rule: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, backtest: Backtest, axes: Mapping[str, Axis]) -> "_Lanes":
        if backtest.sleeve is None:
            return cls()
        method, rule = backtest.sleeve.method, backtest.sleeve.rule.code
        own = backtest.user_params

        def numeric(names: Iterable[str]) -> tuple[str, ...]:
            return tuple(n for n in names if n in axes and n not in own and axes[n].dtype != object)

        return cls(
            tuple(n for n in axes if n in method.lanes) if method.code else numeric(method.lanes),
            tuple(name for name in axes if rule and name in rule.params),
            numeric([*LEVELS, *ACCOUNT_LEVELS]),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.method + self.rule + self.levels


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values. The last axis changes fastest."""

    backtest: Backtest
    axes: dict[str, Axis]

    @classmethod
    def of(cls, backtest: Backtest, axes: Mapping[str, Axis]) -> "Grid":
        """With the axes ordered so that neighbouring runs can share a batch, and a filter."""
        lanes = _Lanes.of(backtest, axes).names
        order = [*(name for name in axes if name not in lanes), *lanes]
        return cls(backtest, {name: axes[name] for name in order})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def columns(self, start: int, stop: int) -> dict[str, Axis]:
        positions = np.unravel_index(np.arange(start, stop), self.shape) if self.axes else ()
        return {
            name: values[at]
            for (name, values), at in zip(self.axes.items(), positions, strict=True)
        }

    def point(self, run: int) -> dict[str, object]:
        return {name: values.tolist()[0] for name, values in self.columns(run, run + 1).items()}

    def backtest_at(self, run: int) -> Backtest:
        return self.backtest.changed(self.point(run))

    def on(self, account: AccountSettings) -> "Grid":
        return replace(self, backtest=replace(self.backtest, account=account))

    @cached_property
    def extremes(self) -> list[Backtest]:
        """The backtest with each axis in turn at the values that could be refused."""
        first = self.backtest_at(0)
        return [first] + [
            first.changed({name: value})
            for name, values in self.axes.items()
            for value in (values[1:] if values.dtype == object else values[1:][-1:]).tolist()
        ]

    @property
    def probes(self) -> list[Backtest]:
        """The extremes, and some points inside that are always the same ones."""
        inside = np.random.default_rng(0).choice(len(self), min(len(self) - 1, _PROBES), False)
        return [
            *self.extremes,
            *(map(self.backtest_at, inside.tolist()) if self.backtest.user_code else ()),
        ]

    @cached_property
    def _lanes(self) -> _Lanes:
        return _Lanes.of(self.backtest, self.axes)

    def _size(self, names: Iterable[str]) -> int:
        return math.prod(len(self.axes[name]) for name in names)

    @property
    def runs_a_filter(self) -> int:
        return self._size(self._lanes.rule + self._lanes.levels)

    def _variation(self, start: int, stop: int) -> Variation:
        filter_of = np.arange(start, stop) // self.runs_a_filter - start // self.runs_a_filter
        columns, firsts = self.columns(start, stop), np.flatnonzero(np.diff(filter_of, prepend=-1))
        return Variation(
            filter_of,
            {name: columns[name][firsts] for name in self._lanes.method},
            {name: columns[name] for name in self._lanes.rule},
            {name: columns[name] for name in self._lanes.levels},
        )

    @property
    def lane_names(self) -> tuple[str, ...]:
        return self._lanes.names

    def batches(
        self, market: Market, start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[Backtest, Variation]]:
        a_batch, stop = self._size(self.lane_names), len(self) if stop is None else stop
        while start < stop:
            backtest, end = self.backtest_at(start), min((start // a_batch + 1) * a_batch, stop)
            if sleeve := backtest.sleeve:
                filters = most_filters(sleeve, market) or LARGEST_BATCH
                runs = filters * (1 if sleeve.rule.code else self.runs_a_filter)
                end = min(end, start + min(runs, LARGEST_BATCH))
            yield backtest, self._variation(start, end)
            start = end

    def evaluate(
        self, market: Market, start: int, stop: int, marks: Ints = NO_MARKS, since: int = 0
    ) -> Runs:
        batches = self.batches(market, start, stop)
        return Runs.joined(
            [backtest.measure(market, marks, since, each) for backtest, each in batches]
        )


def grids_of(grid: GridSpec, backtests: Sequence[Backtest]) -> list[Grid]:
    """Each backtest's grid, over the axes that apply to it."""
    named = named_values(grid)
    reject_unknown(named, dict.fromkeys(n for r in backtests for n in r.params), "grid parameter")
    own = [
        {name: v for name, v in named.items() if name in backtest.params} for backtest in backtests
    ]
    sizes = [math.prod(map(length_of, axes.values())) for axes in own]
    slow = (size for size, r in zip(sizes, backtests, strict=True) if not r.compiles)
    for count, most, what in (
        (sum(sizes), MOST_RUNS, ""),
        (sum(slow), MOST_STRATEGY_RUNS, " for a bt.Strategy"),
    ):
        if count > most:
            raise InputError(
                f"The grid has {count:,} backtests, and the limit{what} is {most:,}. "
                "Use fewer values."
            )
    for backtest in backtests:
        if backtest.sleeve:
            backtest.sleeve.require_unambiguous(named)
    return [
        Grid.of(backtest, {name: axis_of(name, values, backtest) for name, values in axes.items()})
        for backtest, axes in zip(backtests, own, strict=True)
    ]
