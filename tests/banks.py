"""The self-tuning filters, written the long way on FilterPy. The benchmarks use these too."""

from itertools import product

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter


def _reweighed(weights, prior, errors, variances):
    weights = weights * variances**-0.5 * (1 + errors**2 / (3 * variances)) ** -3
    return 0.999 * weights / weights.sum() + 0.001 * prior


def _next(v, move):
    return max(v + (min(move**2, 16 * v) - v) / 40, 1e-12)


def filterpy_bank(logs, hurdle=10e-4):
    """kalman-auto, with the level as a state of its own. The states are gammas, level and e."""
    moves, k = np.diff(logs, axis=1), len(logs) - 1
    X, dy = moves[1:, :62].T, moves[0, :62]
    gamma = np.linalg.lstsq(X, dy, rcond=None)[0]
    v = np.mean((dy - X @ gamma) ** 2)
    rhos = 0.5 ** (1 / 2 ** np.arange(1, 7))
    models = [*product(rhos, (0, 0.25, 0.5, 0.75), (1e-6, 1e-4)), (0, 1, 1e-6), (0, 1, 1e-4)]
    prior = weights = np.r_[[0.5 / 48] * 48, 0.25, 0.25]
    rho, filters, rows = np.array(models)[:, 0], [], []
    for own, s, _ in models:
        f = KalmanFilter(k + 2, 1)
        f.x, f.P, f.R = np.r_[gamma, logs[0, 0], 0], np.zeros((k + 2, k + 2)), np.zeros((1, 1))
        f.P[:k, :k], f.H[0, k:], f.F[-1, -1] = v * np.linalg.inv(X.T @ X), 1, own
        f.P[k:, k:] = (1 - s) * v / (2 * (1 - own)) * np.array([[1, -1], [-1, 1]])
        filters.append(f)
    innovation = 0.0
    for bar, y in enumerate(logs[0]):
        if bar:
            dx, errors, variances = moves[1:, bar - 1], np.empty(50), np.empty(50)
            for at, (f, (own, s, q)) in enumerate(zip(filters, models, strict=True)):
                G = np.eye(k + 2)
                f.F[k, :k] = G[k, :k] = dx
                f.predict(Q=G @ np.diag([*[q] * k, s * v, (1 - s) * v * (1 + own) / 2]) @ G.T)
                errors[at], variances[at] = y - f.x[k:].sum(), f.P[k:, k:].sum()
                f.P[k, k] += max(0, errors[at] ** 2 / 9 - variances[at])
                f.update(y)
            innovation = weights @ (errors / np.sqrt(variances))
            weights = _reweighed(weights, prior, errors, variances)
            v = _next(v, moves[0, bar - 1] - gamma @ dx)
        states = np.array([f.x for f in filters])
        gamma, e = weights @ states[:, :k], states[:, -1]
        gap = abs(weights @ (rho * e)) / (1 + np.abs(gamma).sum())
        score = 16 * weights @ (rho * (1 - rho) * e) / np.sqrt(v)
        scatter = (states[:, 0] - gamma[0]) ** 2 + [f.P[0, 0] for f in filters]
        score *= 1 - hurdle / gap if gap > hurdle else 0
        rows.append((score, gamma[0], np.sqrt(weights @ scatter), weights[:48].sum(), innovation))
    return pd.DataFrame(
        rows, columns=["score", "hedge_ratio", "hedge_ratio_sd", "reverting", "innovation"]
    )


def filterpy_trend_scores(logs):
    moves, filters, scores = np.diff(logs), [], [0.0]
    for half_life, c in [*product((4, 16, 64, 256), (0.5, 1, 2, 4)), (1, 0)]:
        f, rho = KalmanFilter(1, 1), 0.5 ** (1 / half_life)
        f.F[:], f.H[:], f.P[:], f.Q[:] = rho, 1, (c / 16) ** 2, (1 - rho**2) * (c / 16) ** 2
        filters.append(f)
    prior = weights = np.r_[[0.5 / 16] * 16, 0.5]
    v = np.mean(moves[:62] ** 2)
    for move in moves:
        errors, variances = np.empty(17), np.empty(17)
        for at, f in enumerate(filters):
            f.predict()
            errors[at], variances[at] = move / np.sqrt(v) - f.x.item(), f.P.item() + 1
            f.update(move / np.sqrt(v), R=max(1, errors[at] ** 2 / 9 - f.P.item()))
        weights, v = _reweighed(weights, prior, errors, variances), _next(v, move)
        scores.append(16 * weights @ [f.F.item() ** 2 * f.x.item() for f in filters])
    return np.array(scores)
