"""The Kalman update for one observation and up to three states, unrolled for vector lanes."""

import math

from kalmanbt.numerics import formula

Vector = tuple[float, float, float]
# The upper triangle: p00, p01, p02, p11, p12, p22.
Covariance = tuple[float, float, float, float, float, float]


@formula
def _dot(a: Vector, h: Vector, states: int) -> float:
    two = a[0] * h[0] + a[1] * h[1]
    return two if states == 2 else two + a[2] * h[2]


@formula
def kalman_update(
    state: Vector, p: Covariance, h: Vector, r: float, z: float, states: int
) -> tuple[Vector, Covariance, float, float]:
    """Return the posterior state and covariance, the prediction error and its variance.

    Only the first `states` are observed. The compiler drops the terms of an unused third.
    """
    p00, p01, p02, p11, p12, p22 = p
    ph0 = _dot((p00, p01, p02), h, states)
    ph1 = _dot((p01, p11, p12), h, states)
    ph2 = _dot((p02, p12, p22), h, states)
    variance, error = _dot((ph0, ph1, ph2), h, states) + r, z - _dot(state, h, states)
    precision = 1.0 / variance
    k0, k1, k2 = ph0 * precision, ph1 * precision, ph2 * precision
    posterior = (state[0] + k0 * error, state[1] + k1 * error, state[2] + k2 * error)
    covariance = (
        p00 - k0 * ph0,
        p01 - k0 * ph1,
        p02 - k0 * ph2,
        p11 - k1 * ph1,
        p12 - k1 * ph2,
        p22 - k2 * ph2,
    )
    return posterior, covariance, error, variance


@formula
def standard_deviation(variance: float) -> float:
    """Rounding can leave a variance just under zero."""
    return math.sqrt(max(variance, 0.0))
