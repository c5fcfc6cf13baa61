"""The Kalman update for one observation and two or three states, written out term by term.

It has no loops or arrays, so a sweep can step many filters side by side in vector lanes. The pair
filters and the `velocity` trend filter call it. `_kalman_steps.py` has the same update for a state
of any size.
"""

import math

from kalmanbt.numerics import formula

Vector = tuple[float, float, float]
# The upper triangle of a symmetric 3 x 3 matrix: p00, p01, p02, p11, p12, p22.
Covariance = tuple[float, float, float, float, float, float]


@formula
def _dot(a: Vector, h: Vector, states: int) -> float:
    """Take the dot product of the first `states` entries, two or three, of `a` and `h`."""
    first_two = a[0] * h[0] + a[1] * h[1]
    return first_two if states == 2 else first_two + a[2] * h[2]


@formula
def kalman_update(
    state: Vector, covariance: Covariance, h: Vector, r: float, z: float, states: int
) -> tuple[Vector, Covariance, float, float]:
    """Update a state x and its covariance P with one observation, z = h x + noise of variance r.

        error    = z - h x
        variance = h P h' + r
        k        = P h' / variance          the gain
        x        = x + k error
        P        = P - k h P

    Returns the new x and P, the prediction error and its variance. Only the first `states` entries
    of x are observed. A filter with two states passes zeros for the third, and the compiler drops
    those terms.
    """
    p00, p01, p02, p11, p12, p22 = covariance

    # P h', which is each state's covariance with the prediction error.
    ph0 = _dot((p00, p01, p02), h, states)
    ph1 = _dot((p01, p11, p12), h, states)
    ph2 = _dot((p02, p12, p22), h, states)

    variance = _dot((ph0, ph1, ph2), h, states) + r
    error = z - _dot(state, h, states)

    precision = 1.0 / variance
    k0 = ph0 * precision
    k1 = ph1 * precision
    k2 = ph2 * precision

    posterior = (state[0] + k0 * error, state[1] + k1 * error, state[2] + k2 * error)
    posterior_covariance = (
        p00 - k0 * ph0,
        p01 - k0 * ph1,
        p02 - k0 * ph2,
        p11 - k1 * ph1,
        p12 - k1 * ph2,
        p22 - k2 * ph2,
    )
    return posterior, posterior_covariance, error, variance


@formula
def standard_deviation(variance: float) -> float:
    """Take the square root of a variance, or give 0 if rounding has left it just under zero."""
    return math.sqrt(max(variance, 0.0))
