"""The training fit of y = mu + sum(gamma x) + noise. Rows are legs, and y is the first."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kalmanbt import InputError, listing
from kalmanbt.numerics import Floats

# A variance of log prices below this is rounding, not movement.
FLAT_VARIANCE = 1e-20
# Variance inflation, 1 / (1 - R^2), of one leg on the others. A copy rounded to cents passes the
# first of these, and two funds on one index the second.
_COLLINEAR, _NEARLY_COLLINEAR = 1e5, 1e3


@dataclass(frozen=True)
class HedgeRegression:
    """ve is the residuals' variance, and vg is ve / Var(x) for each x."""

    mu: float
    gammas: Floats
    ve: float
    vg: Floats
    residuals: Floats


def _covariance(centred: Floats) -> Floats:
    # einsum, not BLAS, whose rounding depends on its thread count.
    covariance: Floats = np.einsum("it,jt->ij", centred, centred) / (centred.shape[1] - 1)
    if covariance.diagonal().min() < FLAT_VARIANCE:
        raise InputError(
            f"A leg is constant over the {centred.shape[1]} training bars, so no hedge ratio can "
            "be fitted. Move --start or lengthen --train."
        )
    return covariance


def _entangled(covariance: Floats, names: Sequence[str], inflation: float) -> list[str]:
    """The legs that the others explain to within 1 / `inflation` of their variance."""
    deviations = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    inflations = (vectors**2 / np.maximum(values, 1e-16)).sum(axis=1)
    if inflations.max() <= inflation:
        return []
    return [name for name, own in zip(names, inflations, strict=True) if own > inflation / 100]


def _require_independent(covariance: Floats, names: Sequence[str]) -> None:
    if entangled := _entangled(covariance, names, _COLLINEAR):
        raise InputError(
            f"{listing(entangled)} are collinear over the training bars: one is a copy or a mix "
            "of the others, so their hedge ratios cannot be told apart. Leave one out."
        )


def basket_notes(logs: Floats, symbols: Sequence[str]) -> list[str]:
    """Refuse collinear legs by name, and warn of hedges that are nearly so."""
    covariance = _covariance(logs - logs.mean(axis=1, keepdims=True))
    _require_independent(covariance, symbols)
    entangled = _entangled(covariance[1:, 1:], symbols[1:], _NEARLY_COLLINEAR)
    note = (
        f"{listing(entangled)} are nearly collinear over the training bars, so their hedge ratios "
        "are mostly noise, and can be large and opposed. Consider leaving one out."
    )
    return [note] if entangled else []


def fit_line(logs: Floats, gammas: Floats | None = None) -> HedgeRegression:
    """By least squares, or about the `gammas` given."""
    means = logs.mean(axis=1)
    centred = logs - means[:, np.newaxis]
    covariance = _covariance(centred)
    if len(logs) > 2:
        _require_independent(covariance, [f"leg {leg + 1}" for leg in range(len(logs))])
    if gammas is None:
        among, with_y = covariance[1:, 1:], covariance[1:, 0]
        gammas = np.asarray(
            with_y / among[0] if len(logs) == 2 else np.linalg.solve(among, with_y), float
        )
    residuals = centred[0] - np.einsum("j,jt->t", gammas, centred[1:])
    ve = float(np.einsum("t,t", residuals, residuals)) / (len(residuals) - 1)
    if ve < FLAT_VARIANCE:
        raise InputError(
            "One leg is an exact copy of the other over the training bars, so there is no spread "
            "to trade. Choose two different assets."
        )
    mu = float(means[0] - np.einsum("j,j", gammas, means[1:]))
    return HedgeRegression(mu, gammas, ve, ve / covariance.diagonal()[1:], residuals)


def regress_changes(changes: Floats) -> tuple[Floats, float, Floats]:
    """Of y's changes on the others', with no constant: gammas, mean squared residual, (X'X)^-1."""
    products, bars = np.einsum("it,jt->ij", changes, changes), changes.shape[1]
    among = products[1:, 1:]
    is_flat = among.diagonal().min() < FLAT_VARIANCE * bars
    if is_flat or (len(among) > 1 and _entangled(among, [""] * len(among), _COLLINEAR)):
        fault = "is constant" if is_flat else "moves as a copy or a mix of the others"
        raise InputError(
            f"A hedge {fault} over the first {bars + 1} bars, so no hedge ratio can be fitted. "
            "Move --start, or leave it out."
        )
    inverse = np.asarray(np.linalg.inv(among), float)
    gammas = np.einsum("ij,j->i", inverse, products[1:, 0])
    residuals = changes[0] - np.einsum("j,jt->t", gammas, changes[1:])
    return gammas, float(np.einsum("t,t", residuals, residuals)) / bars, inverse


def persistence(series: Floats) -> float:
    """Slope of a series on its previous value."""
    before, after = series[:-1] - series[:-1].mean(), series[1:] - series[1:].mean()
    squares = float(np.einsum("i,i", before, before))
    return float(np.einsum("i,i", before, after)) / squares if squares > 0 else np.nan
