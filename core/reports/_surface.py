"""A sweep's Sharpe ratios, laid out on its grid."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmanbt.numerics import Floats, Ints


@dataclass(frozen=True)
class Surface:
    """The Sharpe ratio at each point of the grid of a sweep's winning method.

    Attributes:
        axes: The values that each setting takes. Those that are not numbers have dtype object.
        sharpe: One dimension for each axis. It is NaN where a run made no trade, or was ruined.
        best: The winning run's index in the flattened `sharpe`.
    """

    axes: Mapping[str, NDArray[np.generic]]
    sharpe: Floats
    best: int

    @property
    def best_position(self) -> tuple[int, ...]:
        """The winning run's index along each axis."""
        if not self.axes:
            return ()
        return tuple(map(int, np.unravel_index(self.best, self.sharpe.shape)))

    @property
    def varied_axes(self) -> list[int]:
        """The numbers of the axes that have more than one value."""
        return [axis for axis, size in enumerate(self.sharpe.shape) if size > 1]

    def neighbours(self) -> Floats:
        """Return the Sharpe ratios of the runs around the winner, as a flat array.

        They lie within a tenth of each numeric axis from it, or one step if that is more. A run
        with no Sharpe ratio, such as one with no trades, counts as zero.
        """
        box = []
        winner_in_box = []
        for index, values in zip(self.best_position, self.axes.values(), strict=True):
            reach = 0 if values.dtype == object else max(len(values) // 10, 1)
            box.append(slice(max(index - reach, 0), index + reach + 1))
            winner_in_box.append(min(index, reach))

        nearby = np.nan_to_num(self.sharpe[tuple(box)])
        winner = np.ravel_multi_index(winner_in_box, nearby.shape) if winner_in_box else 0
        return np.delete(nearby.ravel(), winner)

    def settings_at_edge(self) -> list[str]:
        """Name the settings in which the winner has the grid's first or last value.

        Only numeric settings with three values or more count.
        """
        return [
            name
            for index, (name, values) in zip(self.best_position, self.axes.items(), strict=True)
            if len(values) > 2 and values.dtype != object and index in (0, len(values) - 1)
        ]

    def best_sharpes(self, *kept_axes: int) -> Floats:
        """Return the sweep's best Sharpe ratio for each combination of values on `kept_axes`."""
        other_axes = tuple(axis for axis in range(self.sharpe.ndim) if axis not in kept_axes)
        return np.asarray(np.fmax.reduce(self.sharpe, axis=other_axes))

    def best_runs(self, *kept_axes: int) -> Ints:
        """Find the flat index of the best run for each combination of values on `kept_axes`."""
        # Arrange the runs' indices so that each combination has its own along the last dimension.
        kept_shape = [self.sharpe.shape[axis] for axis in kept_axes]
        runs = np.arange(self.sharpe.size).reshape(self.sharpe.shape)
        runs = np.moveaxis(runs, kept_axes, range(len(kept_axes)))
        runs = runs.reshape(*kept_shape, -1)

        best = np.nan_to_num(self.sharpe.ravel()[runs], nan=-np.inf).argmax(axis=-1, keepdims=True)
        return np.take_along_axis(runs, best, axis=-1)[..., 0]
