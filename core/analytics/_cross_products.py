"""Engle-Granger with fixed lags for symbols that have every bar, from their cross-products.

A pair's residual is y - gamma x, so each sum in its regression is a combination of sums over the
symbols' own levels and changes. One matrix product gives those for all pairs at once.
"""

import math

import numpy as np

from kalmanbt.numerics import Floats, Ints, compiled

# Symbols whose products with all others are taken together. It is fixed, so that the rounding of a
# pair's sums does not depend on which other pairs are asked for.
_STRIP = 64
# With less of a leg's variance left than this, the subtractions would lose too many digits.
_LEAST_RESIDUAL = 1e-4


@compiled
def _from_products(
    logs: Floats,
    own: Floats,
    strip: Floats,
    top: int,
    firsts: Ints,
    seconds: Ints,
    places: Ints,
    out: Floats,
) -> None:
    """The variables of a symbol are its lagged changes, its level and last its change."""
    n, size = logs.shape[1], own.shape[1]
    lags, level, sums = size - 2, size - 2, np.empty((size, size))
    mixed = np.empty((size, size))
    for place in places:
        first, second = firsts[place], seconds[place]
        row, column = (first - top) * size, (second - top) * size
        for i in range(size):
            for j in range(i + 1):
                mixed[i, j] = strip[row + i, column + j] + strip[row + j, column + i]
        # The regression leaves out the first bars and the last, which the hedge ratio does not.
        both = mixed[level, level] / 2 + logs[first, -1] * logs[second, -1]
        squares = (
            own[first, level, level] + logs[first, -1] ** 2,
            own[second, level, level] + logs[second, -1] ** 2,
        )
        for t in range(lags):
            both += logs[first, t] * logs[second, t]
            squares = squares[0] + logs[first, t] ** 2, squares[1] + logs[second, t] ** 2
        product = squares[0] * squares[1]
        if not (product - both * both > _LEAST_RESIDUAL * product and min(squares) > 1e-15 * n):
            continue
        out[0, place] = n
        for leg in range(2):
            y, x = (first, second) if leg == 0 else (second, first)
            gamma = both / squares[1 - leg]
            for i in range(size):
                for j in range(i + 1):
                    sums[i, j] = own[y, i, j] - gamma * (mixed[i, j] - gamma * own[x, i, j])
            start, end = logs[y, 0] - gamma * logs[x, 0], logs[y, -1] - gamma * logs[x, -1]
            spread = sums[level, level] - end * end / (n - 1)
            lagged = sums[level, level] + sums[size - 1, level] - start * end / (n - 1)
            for t in range(lags):
                residual = logs[y, t] - gamma * logs[x, t]
                spread += residual * residual
                lagged += residual * (logs[y, t + 1] - gamma * logs[x, t + 1])
            for j in range(size - 1):  # Sweep out all but the change, the level last.
                inverse = 1 / sums[j, j]
                for i in range(j + 1, size):
                    for k in range(j + 1, i + 1):
                        sums[i, k] -= sums[i, j] * sums[k, j] * inverse
            scatter = sums[level, level] * sums[size - 1, size - 1] / (n - 2 * lags - 2)
            out[1 + leg, place] = sums[size - 1, level] / math.sqrt(scatter)
            out[3 + leg, place], out[5 + leg, place] = gamma, lagged / spread


def test_from_products(logs: Floats, firsts: Ints, seconds: Ints, lags: int, out: Floats) -> None:
    """Fill the columns of `out` for the pairs that this suits, and leave the others."""
    centred = np.ascontiguousarray(logs - logs.mean(axis=1, keepdims=True))
    changes, n, size = np.diff(centred), logs.shape[1] - 1, lags + 2
    variables = [changes[:, lags - lag : n - lag] for lag in range(1, lags + 1)]
    stacked = np.stack([*variables, centred[:, lags:n], changes[:, lags:]], axis=1)
    own, rows = stacked @ stacked.swapaxes(1, 2), stacked.reshape(len(logs) * size, -1)
    strips = np.where(firsts < seconds, firsts // _STRIP, -1)
    for number in np.flatnonzero(np.bincount(strips + 1)[1:]).tolist():
        top = number * _STRIP
        strip = rows[top * size : (top + _STRIP) * size] @ rows[top * size :].T
        places = np.flatnonzero(strips == number)
        _from_products(centred, own, strip, top, firsts, seconds, places, out)
