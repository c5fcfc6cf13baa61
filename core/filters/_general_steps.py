"""Compiled steps of the general filter, whose symbols `_general` explains.

Plain loops: at these sizes they beat BLAS calls, and they compile much faster.
"""

import math
from typing import Any

import numpy as np

from kalmanbt.numerics import Floats, compiled


@compiled
def _add_sandwich(total: Floats, outer: Floats, inner: Floats) -> None:
    """total += outer inner outer', exactly symmetric."""
    rows, size = outer.shape
    for i in range(rows):
        for b in range(size):
            left = 0.0
            for a in range(size):
                left += outer[i, a] * inner[a, b]
            for j in range(i + 1):
                total[i, j] += left * outer[j, b]
        for j in range(i):
            total[j, i] = total[i, j]


@compiled
def _apply(matrix: Floats, vector: Floats) -> Floats:
    out = np.zeros(len(matrix))
    for i in range(len(matrix)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    return out


@compiled
def _invert(S: Floats, z: Floats) -> tuple[Floats, float]:
    """Inverse and log determinant of S's observed part (zero elsewhere), by the sweep operator."""
    m = len(z)
    inverse, log_determinant = np.zeros((m, m)), 0.0
    for i in range(m):
        for j in range(m):
            if not (math.isnan(z[i]) or math.isnan(z[j])):
                inverse[i, j] = S[i, j]
    for k in range(m):
        if math.isnan(z[k]):
            continue
        pivot = inverse[k, k]
        if not pivot > 1e-14 * S[k, k]:
            return inverse, math.nan
        log_determinant += math.log(2 * math.pi * pivot)
        inverse[k, k] = 1.0
        for j in range(m):
            inverse[k, j] /= pivot
        for i in range(m):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(m):
                    inverse[i, j] -= factor * inverse[k, j]
    return inverse, log_determinant


@compiled
def predict_step(x: Floats, P: Floats, F: Floats, G: Floats, Q: Floats) -> tuple[Floats, Floats]:
    prior = np.zeros(P.shape)
    _add_sandwich(prior, F, P)
    _add_sandwich(prior, G, Q)
    return _apply(F, x), prior


@compiled
def update_step(
    x: Floats, P: Floats, z: Floats, H: Floats, R: Floats
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Joseph form. Gives x, P, the innovation, its covariance, and the log-likelihood or NaN."""
    m, n = H.shape
    S = R.copy()
    _add_sandwich(S, H, P)
    inverse, log_determinant = _invert(S, z)
    innovation, known = _apply(H, x), np.zeros(m)
    for i in range(m):
        innovation[i] = z[i] - innovation[i]
        known[i] = 0.0 if math.isnan(z[i]) else innovation[i]
    K, retained, posterior = np.zeros((n, m)), np.zeros((n, n)), x.copy()
    for i in range(n):
        gains = _apply(inverse, _apply(H, P[i]))
        retained[i, i] = 1.0
        for a in range(m):
            K[i, a] = gains[a]
            posterior[i] += gains[a] * known[a]
            for j in range(n):
                retained[i, j] -= gains[a] * H[a, j]
    covariance = np.zeros((n, n))
    _add_sandwich(covariance, retained, P)
    _add_sandwich(covariance, K, R)
    surprise, weighted = 0.0, _apply(inverse, known)
    for a in range(m):
        surprise += known[a] * weighted[a]
    return posterior, covariance, innovation, S, -0.5 * (log_determinant + surprise)


@compiled
def _keep(means: Floats, covariances: Floats, t: int, mean: Floats, covariance: Floats) -> None:
    for i in range(len(mean)):
        means[t, i] = mean[i]
        for j in range(len(mean)):
            covariances[t, i, j] = covariance[i, j]


@compiled
def run_series(
    x: Floats, P: Floats, z: Floats, F: Floats, G: Floats, Q: Floats, H: Floats, R: Floats
) -> tuple[Any, ...]:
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
