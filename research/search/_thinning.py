"""A smaller grid over the same ranges."""

import math

import numpy as np

from kalmanbt.research.search._grid import Grid


def thinned(grid: Grid, most_runs: int, most_batches: int) -> Grid:
    """Evenly spaced values of each axis, both ends among them.

    The axes grow in turn from one value each, choices before numbers, until a limit stops them.
    """
    counts = dict.fromkeys(grid.axes, 1)

    def fits() -> bool:
        batches = math.prod(count for name, count in counts.items() if name not in grid.lane_names)
        return math.prod(counts.values()) <= most_runs and batches <= most_batches

    growing = [name for name, values in grid.axes.items() if len(values) > 1]
    while growing:
        name = min(growing, key=lambda name: (counts[name], grid.axes[name].dtype != object))
        counts[name] += 1
        if not (fitted := fits()):
            counts[name] -= 1
        if not fitted or counts[name] == len(grid.axes[name]):
            growing.remove(name)
    axes = {}
    for name, values in grid.axes.items():
        last = len(values) - 1
        places = np.linspace(0, last, counts[name]) if counts[name] > 1 else np.array([last / 2])
        axes[name] = values[places.round().astype(int)]
    return Grid(grid.backtest, axes)
