"""A sweep's Sharpe ratios, laid out on its grid."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmanbt.numerics import Floats, Ints


@dataclass(frozen=True)
class Surface:
    """Sharpe over the winning method's grid, with the winner's flat position in it."""

    axes: Mapping[str, NDArray[np.generic]]
    sharpe: Floats
    best: int

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(self.best, self.sharpe.shape))) if self.axes else ()

    @property
    def varied(self) -> list[int]:
        return [at for at, size in enumerate(self.sharpe.shape) if size > 1]

    def neighbours(self) -> Floats:
        """Sharpe within a tenth of each numeric axis from the winner. No trades counts as zero."""
        box, own = [], []
        for at, values in zip(self.position, self.axes.values(), strict=True):
            reach = 0 if values.dtype == object else max(len(values) // 10, 1)
            box.append(slice(max(at - reach, 0), at + reach + 1))
            own.append(min(at, reach))
        near = np.nan_to_num(self.sharpe[tuple(box)])
        return np.delete(near.ravel(), np.ravel_multi_index(own, near.shape) if own else 0)

    def edges(self) -> list[str]:
        places = zip(self.position, self.axes.items(), strict=True)
        return [
            n for at, (n, v) in places if len(v) > 2 and v.dtype != object and at in (0, len(v) - 1)
        ]

    def best_along(self, *kept: int) -> Floats:
        others = tuple(at for at in range(self.sharpe.ndim) if at not in kept)
        return np.asarray(np.fmax.reduce(self.sharpe, axis=others))

    def best_runs(self, *kept: int) -> Ints:
        """The flat positions of the runs that `best_along` gives."""
        shape, front = [self.sharpe.shape[at] for at in kept], range(len(kept))
        runs = np.moveaxis(np.arange(self.sharpe.size).reshape(self.sharpe.shape), kept, front)
        runs = runs.reshape(*shape, -1)
        best = np.nan_to_num(self.sharpe.ravel()[runs], nan=-np.inf).argmax(axis=-1, keepdims=True)
        return np.take_along_axis(runs, best, axis=-1)[..., 0]
