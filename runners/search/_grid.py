"""Parameter grids, and running any stretch of one on the engine that suits it."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanbt._arrays import Floats, Ints
from kalmanbt._errors import InputError
from kalmanbt._options import OPTIONS, checked, reject_unknown
from kalmanbt.analytics._metrics import simple_returns
from kalmanbt.engines._result import Result
from kalmanbt.engines.batch._run import METRICS, run_batch
from kalmanbt.feeds._market import Market
from kalmanbt.runners._user_code import literal
from kalmanbt.runners.recipes._recipe import Recipe

MOST_RUNS, MOST_SLOW_RUNS = 5_000_000, 20_000
LARGEST_BATCH = 4096
# Numbers that may differ between the lanes of one batch. Any other setting starts a new batch.
_FILTER_LANES = ("alpha", "q_over_r")
_RUN_LANES = (
    *("z_window", "threshold", "exit_z", "stop_z", "stop_loss", "max_hold"),
    *("cost_bps", "slippage_bps", "borrow_bps"),
)
_RANGE = re.compile(r"([^:,]+):([^:,]+):(log)?(\d+)")
_FORMS = "Write NAME=0.5,1,2 or NAME=20:200:10 (10 values) or NAME=1e-7:1e-3:log50."
NO_MARKS = np.zeros(0, np.int64)
Axis = NDArray[Any]


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values. The last axis changes fastest."""

    recipe: Recipe
    axes: dict[str, Axis]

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

    def point(self, run: int) -> dict[str, Any]:
        return {name: values.tolist()[0] for name, values in self.columns(run, run + 1).items()}

    def recipe_at(self, run: int) -> Recipe:
        return self.recipe.changed(**self.point(run))

    def extremes(self) -> Iterator[Recipe]:
        """The recipe with each axis in turn at the values that could be refused."""
        first = self.recipe_at(0)
        yield first
        for name, values in self.axes.items():
            for value in (values if values.dtype == object else values[-1:]).tolist():
                yield first.changed(**{name: value})

    def _lane_size(self, names: Sequence[str]) -> int:
        return math.prod(len(v) for n, v in self.axes.items() if n in names and v.dtype != object)

    def evaluate(self, market: Market, start: int, stop: int, marks: Ints = NO_MARKS) -> Floats:
        """Runs `start` to `stop`, in the layout of `run_batch`."""
        if not self.recipe.method.built_in:
            results = (self.recipe_at(run).backtest(market) for run in range(start, stop))
            return np.column_stack([as_column(result, marks) for result in results])
        per_filter, per_batch = (
            self._lane_size(_RUN_LANES),
            self._lane_size(_FILTER_LANES + _RUN_LANES),
        )
        parts = []
        while start < stop:
            end = min((start // per_batch + 1) * per_batch, start + LARGEST_BATCH, stop)
            filter_of = np.arange(start, end) // per_filter - start // per_filter
            values = self.point(start)
            for name, column in self.columns(start, end).items():
                if column.dtype != object and name in _RUN_LANES:
                    values[name] = column
                elif column.dtype != object and name in _FILTER_LANES:
                    values[name] = column[np.flatnonzero(np.diff(filter_of, prepend=-1))]
            parts.append(
                run_batch(market, self.recipe.changed(**values).batch(market, filter_of), marks)
            )
            start = end
        return np.concatenate(parts, axis=1)


def as_column(result: Result, marks: Ints = NO_MARKS) -> Floats:
    """A Backtrader result in the layout of `run_batch`."""
    equity = result.bars["equity"].to_numpy()
    returns = np.r_[0.0, simple_returns(equity)]
    marked = np.array([returns.cumsum()[marks], (returns**2).cumsum()[marks], equity[marks]])
    return np.append([result.metrics.get(name, np.nan) for name in METRICS], marked.T)


def measure(recipe: Recipe, market: Market) -> dict[str, float]:
    """METRICS of one run, on the quicker engine that can do it."""
    if recipe.method.built_in:
        column = run_batch(market, recipe.batch(market, np.zeros(1, np.int64)), NO_MARKS)[:, 0]
    else:
        column = as_column(recipe.backtest(market))
    return dict(zip(METRICS, column.tolist(), strict=True))


def _named(grid: Any) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        texts = [grid] if isinstance(grid, str) else list(grid or ())
        if bad := [text for text in texts if "=" not in text]:
            raise InputError(f"--grid {bad[0]!r} has no values. {_FORMS}")
        grid = [text.split("=", 1) for text in texts]
    items = list(grid.items() if isinstance(grid, Mapping) else grid)
    named = {name.strip().replace("-", "_"): values for name, values in items}
    if not named:
        raise InputError(f"Give at least one --grid. {_FORMS}")
    if len(named) < len(items):
        raise InputError("A parameter is in --grid twice. Give all its values at once.")
    return {n: v if isinstance(v, str) or hasattr(v, "__len__") else [v] for n, v in named.items()}


def _length(values: Any) -> int:
    if not isinstance(values, str):
        return len(values)
    spaced = _RANGE.fullmatch(values)
    return int(spaced[4]) if spaced else values.count(",") + 1


def _values(name: str, text: str, whole: bool) -> Any:
    spaced = _RANGE.fullmatch(text)
    try:
        if spaced is None and (":" in text or not all(map(str.strip, text.split(",")))):
            raise ValueError
        if spaced is None:
            return [literal(value.strip()) for value in text.split(",")]
        low, high = float(spaced[1]), float(spaced[2])
        if not math.isfinite(low + high) or (spaced[3] and min(low, high) <= 0):
            raise ValueError
    except ValueError:
        raise InputError(f"--grid {name}={text} is not valid. {_FORMS}") from None
    values = (np.geomspace if spaced[3] else np.linspace)(low, high, int(spaced[4]))
    if len(values) <= 10_000:  # So that 0.3 is not reported as 0.30000000000000004.
        values = np.array([float(f"{value:.12g}") for value in values])
    return values.round().astype(np.int64) if whole else values


def _axis(name: str, given: Any, recipe: Recipe) -> Axis:
    ours = recipe.method.built_in or name not in recipe.own
    whole = OPTIONS[name].metavar == "N" if ours else type(recipe.own[name]) is int
    values = _values(name, given, whole) if isinstance(given, str) else given
    if not len(values):
        raise InputError(f"--grid {name} has no values. {_FORMS}")
    fine = isinstance(values, np.ndarray) and len(values) > 1000 and values.dtype.kind == "f"
    if ours and fine and not whole:  # Every check on a number this finely varied is a range.
        checked(name, values.min())
        checked(name, values.max())
        return np.unique(values)
    values = [v.item() if isinstance(v, np.generic) else v for v in values]
    if ours:
        values = [
            recipe.method.params({name: v})[name] if name in recipe.own else checked(name, v)
            for v in values
        ]
    if all(type(value) in (int, float) for value in values):
        return np.unique(values)
    distinct = list({repr(value): value for value in values}.values())
    return np.fromiter(distinct, object, len(distinct))


def grids_of(grid: Any, recipes: Sequence[Recipe], market: Market) -> list[Grid]:
    """Each recipe's grid, over the axes that apply to it."""
    named = _named(grid)
    reject_unknown(named, dict.fromkeys(n for r in recipes for n in r.params), "grid parameter")
    sizes = [math.prod(_length(v) for n, v in named.items() if n in r.params) for r in recipes]
    slow = sum(size for size, r in zip(sizes, recipes, strict=True) if not r.method.built_in)
    for count, most, what in (
        (sum(sizes), MOST_RUNS, ""),
        (slow, MOST_SLOW_RUNS, " for your own code"),
    ):
        if count > most:
            raise InputError(
                f"The grid has {count:,} backtests, and the limit{what} is {most:,}. "
                "Use fewer values."
            )
    grids = []
    for recipe in recipes:
        axes = {n: _axis(n, v, recipe) for n, v in named.items() if n in recipe.params}

        def order(item: tuple[str, Axis]) -> int:
            lanes = _FILTER_LANES + _RUN_LANES
            return lanes.index(item[0]) if item[0] in lanes and item[1].dtype != object else -1

        grids.append(Grid(recipe, dict(sorted(axes.items(), key=order))))
        for extreme in grids[-1].extremes():
            extreme.require(market)
    return grids
