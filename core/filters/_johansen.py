"""Johansen's procedure, with a constant and one lagged difference. Rows are legs."""

from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Floats


class Johansen(NamedTuple):
    """`trace` tests for no cointegration, and `vector` is the combination that reverts most."""

    trace: float
    vector: Floats


def fewest_johansen_bars(legs: int) -> int:
    """With fewer bars than its regressions have terms, any combination fits perfectly."""
    return 3 * legs + 4


def _triangle(rows: Floats) -> Floats:
    """R of the QR of these rows, which it overwrites. LAPACK is slow on a few long columns."""
    triangle = np.zeros((len(rows), len(rows)))
    for at, row in enumerate(rows):
        products = np.einsum("it,t->i", rows[at:], row)
        if products[0] > 0:
            triangle[at, at:] = products / np.sqrt(products[0])
            for later, share in zip(rows[at + 1 :], products[1:] / products[0], strict=True):
                later -= share * row
    return triangle


def johansen_of(logs: Floats) -> Johansen:
    """NaN where there are too few bars, or the legs are flat or collinear."""
    unknown = Johansen(np.nan, np.full(len(logs), np.nan))
    if logs.shape[1] < fewest_johansen_bars(len(logs)):
        return unknown
    moves, legs = np.diff(logs, axis=1), len(logs)
    every = np.vstack([moves[:, :-1], moves[:, 1:], logs[:, 1:-1]])
    every -= every.mean(axis=1, keepdims=True)
    try:
        # A triangle with the same cross-products stands in for all the bars.
        earlier, both = np.split(_triangle(every), [legs], axis=1)
        unexplained = both - earlier @ np.linalg.lstsq(earlier, both)[0]
        (changes, change_scale), (levels, level_scale) = map(
            np.linalg.qr, np.split(unexplained, 2, axis=1)
        )
        if min(map(np.linalg.matrix_rank, (change_scale, level_scale))) < len(logs):
            return unknown
        # The canonical correlations of levels and changes are the roots of the eigenvalues.
        directions, correlations, _ = np.linalg.svd(levels.T @ changes)
        vector = np.linalg.solve(level_scale, directions[:, 0])
    except np.linalg.LinAlgError:
        return unknown
    with np.errstate(divide="ignore", invalid="ignore"):
        return Johansen(float(-every.shape[1] * np.log1p(-(correlations**2)).sum()), vector)
