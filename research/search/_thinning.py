"""Thin a grid to fewer points over the same ranges, so that it is cheap enough to repeat."""

import math

import numpy as np

from kalmanbt.research.search._grid import Grid


def _axis_lengths(grid: Grid, max_runs: int, max_batches: int) -> dict[str, int]:
    """Decide how many values of each axis to keep.

    The axes grow in turn from one value each, choices before numbers, until a limit stops them.
    """
    lengths = dict.fromkeys(grid.axes, 1)

    def is_within_limits() -> bool:
        runs = math.prod(lengths.values())
        batches = math.prod(lengths[name] for name in lengths if name not in grid.lane_names)
        return runs <= max_runs and batches <= max_batches

    def turn_order(name: str) -> tuple[int, bool]:
        is_numeric = grid.axes[name].dtype != object
        return lengths[name], is_numeric

    growing = [name for name, values in grid.axes.items() if len(values) > 1]
    while growing:
        name = min(growing, key=turn_order)
        lengths[name] += 1
        if not is_within_limits():
            lengths[name] -= 1
            growing.remove(name)
        elif lengths[name] == len(grid.axes[name]):
            growing.remove(name)
    return lengths


def thin_grid(grid: Grid, max_runs: int, max_batches: int) -> Grid:
    """Return a grid within these limits, with evenly spaced values from each axis of `grid`.

    An axis keeps both its ends, unless it is cut to a single value, which is then its middle one.
    """
    lengths = _axis_lengths(grid, max_runs, max_batches)
    axes = {}
    for name, values in grid.axes.items():
        last = len(values) - 1
        length = lengths[name]
        positions = np.linspace(0, last, length) if length > 1 else np.array([last / 2])
        axes[name] = values[positions.round().astype(int)]
    return Grid(grid.backtest, axes)
