"""The Kalman steps for a state of any size, in the symbols that `KalmanFilter` explains.

Plain loops that work in place: at these sizes they beat BLAS calls, and compile much faster. `n` is
the size of the state. Where a caller gives it as a constant, the loops are unrolled.
"""

import math

import numpy as np

from kalmanbt.numerics import Floats, compiled, formula


@formula
def _dot(a: Floats, b: Floats, n: int) -> float:
    total = a[0] * b[0]
    for i in range(1, n):
        total += a[i] * b[i]
    return float(total)


@formula
def _mirror(lower: Floats, n: int) -> None:
    for i in range(n):
        for j in range(i):
            lower[j, i] = lower[i, j]


@formula
def _add_sandwich(total: Floats, outer: Floats, inner: Floats) -> None:
    """total += outer inner outer', exactly symmetric."""
    for i in range(len(outer)):
        for b in range(len(inner)):
            left = _dot(outer[i], inner[b], len(inner))
            for j in range(i + 1):
                total[i, j] += left * outer[j, b]
    _mirror(total, len(outer))


@compiled
def sparse_transition(F: Floats) -> Floats:
    """The row, column and value of each entry of F - I that is not zero. A usual F has few."""
    found, count = np.empty((F.size, 3)), 0
    for i in range(len(F)):
        for k in range(len(F)):
            found[count, 0], found[count, 1], found[count, 2] = i, k, F[i, k] - (i == k)
            count += found[count, 2] != 0
    return found[:count]


@formula
def _move(rows: Floats, moves: Floats, work: Floats, width: int) -> None:
    for at in range(len(moves)):
        source, share = np.uint64(moves[at, 1]), moves[at, 2]
        for j in range(width):
            work[at, j] = share * rows[source, j]
    for at in range(len(moves)):
        target = np.uint64(moves[at, 0])
        for j in range(width):
            rows[target, j] += work[at, j]


@formula
def predict_in_place(
    x: Floats, P: Floats, moves: Floats, noise: Floats, work: Floats, n: int
) -> None:
    """x becomes F x, and P becomes F P F' + noise. `moves` are the `departures` of F."""
    _move(x[:, None], moves, work, 1)
    _move(P, moves, work, n)
    _move(P.T, moves, work, n)
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] + noise[i, j]


@formula
def update_in_place(
    x: Floats, P: Floats, h: Floats, r: float, z: float, work: Floats, n: int, joseph: bool
) -> tuple[float, float]:
    """Take in z = h x + noise of variance r. Return the prediction error and its variance.

    P becomes (I - k h) P. `joseph` goes on to (I - k h) P (I - k h)' + k r k', which is the same
    but for rounding, and stays positive even from a very wide prior. The gain k is left in
    the second row of `work`.
    """
    ph, gain = work[0], work[1]
    for i in range(n):
        ph[i] = _dot(P[i], h, n)
    error, variance = z - _dot(h, x, n), _dot(h, ph, n) + r
    for i in range(n):
        gain[i] = ph[i] / variance
    for i in range(n):
        x[i] += gain[i] * error
        for j in range(n if joseph else i + 1):
            P[i, j] -= gain[i] * ph[j]
        if joseph:
            correction = gain[i] * r - _dot(P[i], h, n)
            for j in range(i + 1):
                P[i, j] += correction * gain[j]
    _mirror(P, n)
    return error, variance


@compiled
def state_noise(G: Floats, Q: Floats) -> Floats:
    noise = np.zeros((len(G), len(G)))
    _add_sandwich(noise, G, Q)
    return noise


@compiled
def predict_step(x: Floats, P: Floats, F: Floats, G: Floats, Q: Floats) -> tuple[Floats, Floats]:
    x, P = x.copy(), P.copy()
    predict_in_place(
        x, P, sparse_transition(F), state_noise(G, Q), np.empty((F.size, len(x))), len(x)
    )
    return x, P


@compiled
def update_step(
    x: Floats, P: Floats, z: Floats, H: Floats, R: Floats
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Gives x, P, the innovation, its covariance, and the log-likelihood or NaN."""
    innovation, S = z.copy(), R.copy()
    _add_sandwich(S, H, P)
    for a in range(len(z)):
        innovation[a] -= _dot(H[a], x, len(x))
    x, P, z, H, R = x.copy(), P.copy(), z.copy(), H.copy(), R.copy()
    likelihood, work = 0.0, np.empty((2, len(x)))
    for a in range(len(z)):
        if math.isnan(z[a]):
            continue
        error, variance = update_in_place(x, P, H[a], R[a, a], z[a], work, len(x), True)
        if not variance > 1e-14 * S[a, a]:
            return x, P, innovation, S, math.nan
        likelihood -= 0.5 * (math.log(2 * math.pi * variance) + error * error / variance)
        # One at a time is exact once each later observation has lost its share of this one's noise.
        for b in range(a + 1, len(z)):
            share = R[b, a] / R[a, a] if R[a, a] > 0 else 0.0
            z[b] -= share * z[a]
            for j in range(len(x)):
                H[b, j] -= share * H[a, j]
            for j in range(len(z)):
                R[b, j] -= share * R[a, j]
    return x, P, innovation, S, likelihood


@compiled
def _keep(means: Floats, covariances: Floats, t: int, mean: Floats, covariance: Floats) -> None:
    for i in range(len(mean)):
        means[t, i] = mean[i]
        for j in range(len(mean)):
            covariances[t, i, j] = covariance[i, j]


@compiled
def filter_series(
    x: Floats, P: Floats, z: Floats, F: Floats, G: Floats, Q: Floats, H: Floats, R: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, float]:
    """The fields of `FilterResult`, in order."""
    (times, m), n = z.shape, len(x)
    priors, prior_covariances = np.empty((times, n)), np.empty((times, n, n))
    posteriors, posterior_covariances = np.empty((times, n)), np.empty((times, n, n))
    errors, error_covariances = np.empty((times, m)), np.empty((times, m, m))
    total = 0.0
    for t in range(times):
        _keep(priors, prior_covariances, t, x, P)
        x, P, error, S, likelihood = update_step(x, P, z[t], H[t % len(H)], R[t % len(R)])
        _keep(posteriors, posterior_covariances, t, x, P)
        _keep(errors, error_covariances, t, error, S)
        total += likelihood
        x, P = predict_step(x, P, F[t % len(F)], G[t % len(G)], Q[t % len(Q)])
    states = priors, prior_covariances, posteriors, posterior_covariances
    return states + (errors, error_covariances, total)
