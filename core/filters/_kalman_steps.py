"""The Kalman predict and update for a state of any size, in the symbols of `KalmanFilter`.

Start with `predict_in_place` and `update_in_place`. Baskets, users' matrices and `KalmanFilter`
all go through those two.

They are plain loops that work in place: at these sizes they beat BLAS calls, and compile much
faster. `n` is the size of the state. Where a caller gives it as a constant, the loops are unrolled.
"""

import math

import numpy as np

from kalmanbt.numerics import Floats, compiled, formula

# The columns of a sparse transition.
_ROW, _COLUMN, _VALUE = range(3)
# An observation is redundant if those before it leave no more than this share of its variance.
_SINGULAR_SHARE = 1e-14


@formula
def predict_in_place(
    x: Floats, P: Floats, transition: Floats, noise: Floats, work: Floats, n: int
) -> None:
    """Do the Kalman predict step: move the state x and its covariance P on by one bar.

        x = F x
        P = F P F' + noise

    `transition` is `sparse_transition(F)`, and `noise` is G Q G'. `work` is scratch space, with n
    columns and a row for each of `transition`'s.
    """
    _apply_transition(x[:, None], transition, work, 1)  # F x
    _apply_transition(P, transition, work, n)  # F P
    _apply_transition(P.T, transition, work, n)  # (F P) F'
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] + noise[i, j]


@formula
def update_in_place(
    x: Floats, P: Floats, h: Floats, r: float, z: float, work: Floats, n: int, joseph: bool
) -> tuple[float, float]:
    """Do the Kalman update of x and P with one observation, z = h x + noise of variance r.

        error    = z - h x
        variance = h P h' + r
        k        = P h' / variance          the gain
        x        = x + k error
        P        = (I - k h) P

    With `joseph`, P goes on to (I - k h) P (I - k h)' + k r k'. That is the same but for rounding,
    and stays positive even from a very wide prior.

    Returns the prediction error and its variance. The gain is left in the second row of `work`.
    """
    ph = work[0]
    gain = work[1]
    for i in range(n):
        ph[i] = _dot(P[i], h, n)

    error = z - _dot(h, x, n)
    variance = _dot(h, ph, n) + r
    for i in range(n):
        gain[i] = ph[i] / variance

    for i in range(n):
        x[i] += gain[i] * error
        # Only the lower triangle is kept, but the Joseph form reads the whole row.
        columns = n if joseph else i + 1
        for j in range(columns):
            P[i, j] -= gain[i] * ph[j]
        if joseph:
            correction = gain[i] * r - _dot(P[i], h, n)
            for j in range(i + 1):
                P[i, j] += correction * gain[j]
    _mirror_lower_triangle(P, n)
    return error, variance


@compiled
def predict_step(x: Floats, P: Floats, F: Floats, G: Floats, Q: Floats) -> tuple[Floats, Floats]:
    """Return the predicted state F x and its covariance F P F' + G Q G', as new arrays."""
    x = x.copy()
    P = P.copy()
    work = np.empty((F.size, len(x)))
    predict_in_place(x, P, sparse_transition(F), state_noise(G, Q), work, len(x))
    return x, P


@compiled
def update_step(
    x: Floats, P: Floats, z: Floats, H: Floats, R: Floats
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Do the Kalman update with a vector of observations z, in which NaN marks a missing one.

    Returns a new x and P, the innovation z - H x, its covariance S = H P H' + R, and z's
    log-likelihood. The last is NaN if S is singular.
    """
    innovation = z.copy()
    S = R.copy()
    _add_quadratic_form(S, H, P)
    for row in range(len(z)):
        innovation[row] -= _dot(H[row], x, len(x))

    # All five are changed below.
    x = x.copy()
    P = P.copy()
    z = z.copy()
    H = H.copy()
    R = R.copy()

    log_likelihood = 0.0
    work = np.empty((2, len(x)))
    for row in range(len(z)):
        if math.isnan(z[row]):
            continue
        error, variance = update_in_place(x, P, H[row], R[row, row], z[row], work, len(x), True)
        if not variance > _SINGULAR_SHARE * S[row, row]:
            return x, P, innovation, S, math.nan
        log_likelihood -= 0.5 * (math.log(2 * math.pi * variance) + error * error / variance)

        # Taking observations one at a time is exact if their noises are independent. So remove
        # from each later observation its share of this one's noise.
        for later in range(row + 1, len(z)):
            share = R[later, row] / R[row, row] if R[row, row] > 0 else 0.0
            z[later] -= share * z[row]
            for j in range(len(x)):
                H[later, j] -= share * H[row, j]
            for j in range(len(z)):
                R[later, j] -= share * R[row, j]
    return x, P, innovation, S, log_likelihood


@compiled
def filter_series(
    x: Floats, P: Floats, z: Floats, F: Floats, G: Floats, Q: Floats, H: Floats, R: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, float]:
    """Update and predict over (time, observation) values z, and return `FilterResult`'s fields.

    Each of F, G, Q, H and R has a first axis of time, whose length is 1 if the matrix is constant.
    """
    times, m = z.shape
    n = len(x)
    priors = np.empty((times, n))
    prior_covariances = np.empty((times, n, n))
    posteriors = np.empty((times, n))
    posterior_covariances = np.empty((times, n, n))
    innovations = np.empty((times, m))
    innovation_covariances = np.empty((times, m, m))

    total_log_likelihood = 0.0
    for t in range(times):
        _store_moments(priors, prior_covariances, t, x, P)
        x, P, innovation, S, log_likelihood = update_step(x, P, z[t], H[t % len(H)], R[t % len(R)])
        _store_moments(posteriors, posterior_covariances, t, x, P)
        _store_moments(innovations, innovation_covariances, t, innovation, S)
        total_log_likelihood += log_likelihood
        x, P = predict_step(x, P, F[t % len(F)], G[t % len(G)], Q[t % len(Q)])

    return (
        priors,
        prior_covariances,
        posteriors,
        posterior_covariances,
        innovations,
        innovation_covariances,
        total_log_likelihood,
    )


@compiled
def state_noise(G: Floats, Q: Floats) -> Floats:
    """Compute G Q G', the covariance of the noise that is added to the state on each step."""
    noise = np.zeros((len(G), len(G)))
    _add_quadratic_form(noise, G, Q)
    return noise


@compiled
def sparse_transition(F: Floats) -> Floats:
    """List the row, column and value of each entry of F - I that is not zero, as (entry, 3).

    A usual F has few, so this is a quick way to multiply by it.
    """
    entries = np.empty((F.size, 3))
    count = 0
    for i in range(len(F)):
        for j in range(len(F)):
            entries[count, _ROW] = i
            entries[count, _COLUMN] = j
            entries[count, _VALUE] = F[i, j] - (i == j)
            count += entries[count, _VALUE] != 0  # A zero is overwritten by the next entry.
    return entries[:count]


@formula
def _apply_transition(matrix: Floats, transition: Floats, work: Floats, columns: int) -> None:
    """Multiply `matrix` by F from the left, in place, by adding (F - I) times it to itself."""
    # All the products are taken first, since a row may be both read and added to.
    for entry in range(len(transition)):
        source = np.uint64(transition[entry, _COLUMN])
        factor = transition[entry, _VALUE]
        for j in range(columns):
            work[entry, j] = factor * matrix[source, j]
    for entry in range(len(transition)):
        target = np.uint64(transition[entry, _ROW])
        for j in range(columns):
            matrix[target, j] += work[entry, j]


@formula
def _dot(a: Floats, b: Floats, n: int) -> float:
    """Take the dot product of the first `n` entries of `a` and `b`."""
    total = a[0] * b[0]
    for i in range(1, n):
        total += a[i] * b[i]
    return float(total)


@formula
def _mirror_lower_triangle(matrix: Floats, n: int) -> None:
    """Make an n x n matrix symmetric, by copying its lower triangle to its upper one."""
    for i in range(n):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@formula
def _add_quadratic_form(total: Floats, outer: Floats, inner: Floats) -> None:
    """Add outer @ inner @ outer' to `total`, leaving it exactly symmetric. `inner` is symmetric."""
    for i in range(len(outer)):
        for k in range(len(inner)):
            left = _dot(outer[i], inner[k], len(inner))
            for j in range(i + 1):
                total[i, j] += left * outer[j, k]
    _mirror_lower_triangle(total, len(outer))


@compiled
def _store_moments(
    means: Floats, covariances: Floats, t: int, mean: Floats, covariance: Floats
) -> None:
    """Copy a mean and its covariance into row `t` of their histories."""
    for i in range(len(mean)):
        means[t, i] = mean[i]
        for j in range(len(mean)):
            covariances[t, i, j] = covariance[i, j]
