"""The Kalman update for one observation and up to three states, unrolled for vector lanes."""

from kalmanbt._jit import formula

Vector = tuple[float, float, float]
# The upper triangle: p00, p01, p02, p11, p12, p22.
Covariance = tuple[float, float, float, float, float, float]


@formula
def observe(
    state: Vector, p: Covariance, h: Vector, r: float, z: float
) -> tuple[Vector, Covariance, float, float]:
    """Return the posterior state and covariance, the prediction error and its variance.

    Two-state filters pass zeros for the third state, and the compiler drops the unused terms.
    """
    p00, p01, p02, p11, p12, p22 = p
    ph0 = p00 * h[0] + p01 * h[1] + p02 * h[2]
    ph1 = p01 * h[0] + p11 * h[1] + p12 * h[2]
    ph2 = p02 * h[0] + p12 * h[1] + p22 * h[2]
    variance = ph0 * h[0] + ph1 * h[1] + ph2 * h[2] + r
    error = z - (state[0] * h[0] + state[1] * h[1] + state[2] * h[2])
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
