"""Choose the entry threshold from the training bars."""

from functools import cache

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats

_CANDIDATES = np.arange(0, 61) / 20  # Thresholds from 0 to 3, in steps of 0.05.
_ROUGHNESS_PENALTY = 10.0
_MIN_SCORES = 20


@cache
def _smoothing_matrix() -> Floats:
    """Return (I + penalty D'D)^-1, which smooths a curve that has a value for each candidate.

    It is least squares with a penalty on the curve's second differences, which D takes.
    """
    identity = np.eye(len(_CANDIDATES))
    differences = np.diff(identity, n=2, axis=0)
    penalty = _ROUGHNESS_PENALTY * differences.T @ differences
    return np.asarray(np.linalg.inv(identity + penalty), dtype=float)


def auto_threshold(training_scores: Floats, z_window: int) -> float:
    """Choose the threshold that maximises threshold x (smoothed frequency of |z| > threshold).

    A higher threshold earns more on each trade, but trades less often. Scores from before the
    first full `z_window` are ignored.
    """
    scores = np.abs(training_scores[z_window - 1 :])
    if len(scores) < _MIN_SCORES:
        raise InputError(
            f"--threshold auto needs --train of at least {z_window + _MIN_SCORES - 1}"
            + (f" with --z-window {z_window}." if z_window > 1 else ".")
        )

    frequency = (scores[:, np.newaxis] > _CANDIDATES).mean(axis=0)
    profit = _CANDIDATES * (_smoothing_matrix() @ frequency)
    best = 1 + np.argmax(profit[1:])  # A threshold of zero is never chosen.
    return float(_CANDIDATES[best])
