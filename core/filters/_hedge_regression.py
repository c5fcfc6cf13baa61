"""The least-squares fit of y = mu + sum(gamma x) + noise, from which hedge filters start.

Log prices are (leg, bar) arrays. y is the first leg, and each other leg is a hedge x.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kalmanbt import InputError, join_names
from kalmanbt.numerics import Floats

# A variance of log prices below this is rounding, not movement.
FLAT_VARIANCE = 1e-20
# Limits on the variance inflation, 1 / (1 - R^2), of one leg regressed on the others.
_COLLINEAR = 1e5  # A copy rounded to cents exceeds this.
_NEARLY_COLLINEAR = 1e3  # Two funds on one index exceed this.


@dataclass(frozen=True)
class HedgeRegression:
    """A fit of y = mu + sum(gamma x) + noise to the training bars.

    Attributes:
        mu: The intercept.
        gammas: The hedge ratio of each x.
        ve: The variance of the residuals.
        vg: ve / Var(x) for each x, which sets the scale of its gamma's variance in a filter.
        residuals: y less its fit, on each bar.
    """

    mu: float
    gammas: Floats
    ve: float
    vg: Floats
    residuals: Floats


def _covariance(centred: Floats) -> Floats:
    """Compute the legs' covariance from log prices less their means, and refuse a constant leg."""
    # einsum, not BLAS, whose rounding depends on its thread count.
    covariance: Floats = np.einsum("it,jt->ij", centred, centred) / (centred.shape[1] - 1)
    if covariance.diagonal().min() < FLAT_VARIANCE:
        raise InputError(
            f"A leg is constant over the {centred.shape[1]} training bars, so no hedge ratio can "
            "be fitted. Move --start or lengthen --train."
        )
    return covariance


def _collinear_legs(covariance: Floats, names: Sequence[str], limit: float) -> list[str]:
    """Name the legs that are collinear, if any leg's variance inflation exceeds `limit`.

    Legs with a smaller part in the mix are named too, down to a hundredth of the limit.
    """
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviations, deviations)
    # The inflations are the diagonal of the correlation's inverse, which may be nearly singular.
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    inflations = (eigenvectors**2 / np.maximum(eigenvalues, 1e-16)).sum(axis=1)
    if inflations.max() <= limit:
        return []
    return [
        name for name, inflation in zip(names, inflations, strict=True) if inflation > limit / 100
    ]


def _require_independent(covariance: Floats, names: Sequence[str]) -> None:
    """Refuse legs of which one is a copy or a mix of the others."""
    if collinear := _collinear_legs(covariance, names, _COLLINEAR):
        raise InputError(
            f"{join_names(collinear)} are collinear over the training bars: one is a copy or a mix "
            "of the others, so their hedge ratios cannot be told apart. Leave one out."
        )


def check_basket(logs: Floats, symbols: Sequence[str]) -> list[str]:
    """Raise an InputError that names a basket's collinear legs, if it has any.

    Returns a list with a warning if the hedging legs are only nearly collinear, or else an empty
    one.
    """
    covariance = _covariance(logs - logs.mean(axis=1, keepdims=True))
    _require_independent(covariance, symbols)
    collinear = _collinear_legs(covariance[1:, 1:], symbols[1:], _NEARLY_COLLINEAR)
    note = (
        f"{join_names(collinear)} are nearly collinear over the training bars, "
        "so their hedge ratios "
        "are mostly noise, and can be large and opposed. Consider leaving one out."
    )
    return [note] if collinear else []


def fit_hedge_regression(logs: Floats, gammas: Floats | None = None) -> HedgeRegression:
    """Regress the first leg of (leg, bar) log prices on the others, by least squares.

    If `gammas` are given, they are kept and only the rest is fitted. Legs that are constant,
    collinear or exact copies are refused.
    """
    legs = len(logs)
    means = logs.mean(axis=1)
    centred = logs - means[:, np.newaxis]
    covariance = _covariance(centred)
    if legs > 2:
        _require_independent(covariance, [f"leg {leg + 1}" for leg in range(legs)])

    if gammas is None:
        among_hedges = covariance[1:, 1:]
        with_y = covariance[1:, 0]
        slopes = with_y / among_hedges[0] if legs == 2 else np.linalg.solve(among_hedges, with_y)
        gammas = np.asarray(slopes, float)

    residuals = centred[0] - np.einsum("j,jt->t", gammas, centred[1:])
    ve = float(np.einsum("t,t", residuals, residuals)) / (len(residuals) - 1)
    if ve < FLAT_VARIANCE:
        raise InputError(
            "One leg is an exact copy of the other over the training bars, so there is no spread "
            "to trade. Choose two different assets."
        )

    mu = float(means[0] - np.einsum("j,j", gammas, means[1:]))
    vg = ve / covariance.diagonal()[1:]
    return HedgeRegression(mu, gammas, ve, vg, residuals)


def regress_changes(changes: Floats) -> tuple[Floats, float, Floats]:
    """Regress the first leg's changes on the other legs' changes X, with no constant.

    Returns the gammas, the mean squared residual, and (X'X)^-1. The product of the last two is the
    gammas' covariance.
    """
    bars = changes.shape[1]
    products = np.einsum("it,jt->ij", changes, changes)
    among_hedges = products[1:, 1:]
    hedges = len(among_hedges)

    is_flat = among_hedges.diagonal().min() < FLAT_VARIANCE * bars
    if is_flat or (hedges > 1 and _collinear_legs(among_hedges, [""] * hedges, _COLLINEAR)):
        fault = "is constant" if is_flat else "moves as a copy or a mix of the others"
        raise InputError(
            f"A hedge {fault} over the first {bars + 1} bars, so no hedge ratio can be fitted. "
            "Move --start, or leave it out."
        )

    inverse = np.asarray(np.linalg.inv(among_hedges), float)
    gammas = np.einsum("ij,j->i", inverse, products[1:, 0])
    residuals = changes[0] - np.einsum("j,jt->t", gammas, changes[1:])
    mean_square = float(np.einsum("t,t", residuals, residuals)) / bars
    return gammas, mean_square, inverse


def ar1_slope(series: Floats) -> float:
    """Estimate a series' AR(1) slope, by regressing each value on the one before. NaN if flat."""
    before = series[:-1] - series[:-1].mean()
    after = series[1:] - series[1:].mean()
    squares = float(np.einsum("i,i", before, before))
    return float(np.einsum("i,i", before, after)) / squares if squares > 0 else np.nan
