"""Choose the entry threshold from the training bars."""

from functools import cache

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats

_CANDIDATES = np.arange(0, 61) / 20
_ROUGHNESS_PENALTY = 10.0
_FEWEST_SCORES = 20


@cache
def _smoother() -> Floats:
    """Least squares with a penalty on the second differences of the frequency curve."""
    identity = np.eye(len(_CANDIDATES))
    bends = np.diff(identity, n=2, axis=0)
    return np.asarray(np.linalg.inv(identity + _ROUGHNESS_PENALTY * bends.T @ bends), dtype=float)


def auto_threshold(training_scores: Floats, z_window: int) -> float:
    """Maximise threshold x smoothed frequency with which |z| exceeds it."""
    scores = np.abs(training_scores[z_window - 1 :])
    if len(scores) < _FEWEST_SCORES:
        raise InputError(
            f"--threshold auto needs --train of at least {z_window + _FEWEST_SCORES - 1}"
            + (f" with --z-window {z_window}." if z_window > 1 else ".")
        )
    frequency = (scores[:, np.newaxis] > _CANDIDATES).mean(axis=0)
    profit = _CANDIDATES * (_smoother() @ frequency)
    return float(_CANDIDATES[1 + np.argmax(profit[1:])])
