"""Few enough points to draw, with every peak and trough among them."""

from collections.abc import Sequence

import numpy as np

from kalmanbt.numerics import Floats, Ints


def extremes(series: Sequence[Floats], most: int) -> Ints:
    """About `most` places at most: both ends, and each series' high and low in each stretch."""
    count = len(series[0])
    if count <= most:
        return np.arange(count)
    size = -(-count // max(most // (2 * len(series)), 1))
    starts, found = np.arange(0, count, size), [np.array([0, count - 1])]
    for values in series:
        stretches = np.append(values, np.full(-count % size, np.nan)).reshape(-1, size)
        unknown = np.isnan(stretches)
        found.append(starts + np.where(unknown, np.inf, stretches).argmin(axis=1))
        found.append(starts + np.where(unknown, -np.inf, stretches).argmax(axis=1))
    return np.unique(np.concatenate(found))
