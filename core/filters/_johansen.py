"""Johansen's cointegration procedure, with a constant and one lagged difference."""

from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Floats


class Johansen(NamedTuple):
    """The result of Johansen's procedure.

    Attributes:
        trace: The trace statistic. A large one is evidence that the legs are cointegrated.
        vector: Each leg's weight in the combination that reverts most: the first eigenvector.
    """

    trace: float
    vector: Floats


def fewest_johansen_bars(legs: int) -> int:
    """Count the bars that Johansen's procedure needs. With fewer, any mix of legs fits exactly."""
    return 3 * legs + 4


def _qr_triangle(rows: Floats) -> Floats:
    """Compute R of the QR decomposition of `rows` transposed, overwriting `rows`.

    This is modified Gram-Schmidt, since LAPACK is slow on a few long columns.
    """
    triangle = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        products = np.einsum("it,t->i", rows[i:], row)
        if products[0] > 0:
            triangle[i, i:] = products / np.sqrt(products[0])
            for later, share in zip(rows[i + 1 :], products[1:] / products[0], strict=True):
                later -= share * row
    return triangle


def johansen_procedure(logs: Floats) -> Johansen:
    """Run Johansen's procedure on (leg, bar) log prices.

    The result is NaN if there are too few bars, or the legs are flat or collinear.
    """
    legs = len(logs)
    unknown = Johansen(np.nan, np.full(legs, np.nan))
    if logs.shape[1] < fewest_johansen_bars(legs):
        return unknown

    # Three blocks of rows: the lagged changes, the changes, and the levels before them.
    moves = np.diff(logs, axis=1)
    variables = np.vstack([moves[:, :-1], moves[:, 1:], logs[:, 1:-1]])
    variables -= variables.mean(axis=1, keepdims=True)
    bars = variables.shape[1]

    try:
        # A triangle with the same cross-products stands in for all the bars.
        lagged, current = np.split(_qr_triangle(variables), [legs], axis=1)

        # Take what the lagged changes explain out of the changes and the levels.
        residuals = current - lagged @ np.linalg.lstsq(lagged, current)[0]
        change_residuals, level_residuals = np.split(residuals, 2, axis=1)
        change_basis, change_scale = np.linalg.qr(change_residuals)
        level_basis, level_scale = np.linalg.qr(level_residuals)
        if min(np.linalg.matrix_rank(change_scale), np.linalg.matrix_rank(level_scale)) < legs:
            return unknown

        # The canonical correlations of levels and changes are the roots of the eigenvalues.
        directions, correlations, _ = np.linalg.svd(level_basis.T @ change_basis)
        vector = np.linalg.solve(level_scale, directions[:, 0])
    except np.linalg.LinAlgError:
        return unknown

    with np.errstate(divide="ignore", invalid="ignore"):
        trace = float(-bars * np.log1p(-(correlations**2)).sum())
    return Johansen(trace, vector)
