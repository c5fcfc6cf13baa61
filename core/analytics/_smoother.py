"""The Kalman smoother. It looks ahead by design, so it lives apart from the filters."""

import inspect

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError
from kalmanbt.filters import KalmanFilter
from kalmanbt.numerics import Floats


def _inside_backtrader() -> bool:
    """Whether Backtrader is among the callers, as it is in a strategy or an indicator."""
    frame = inspect.currentframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith("backtrader."):
            return True
        frame = frame.f_back
    return False


def smooth(model: KalmanFilter, z: ArrayLike) -> tuple[Floats, Floats]:
    """Estimate each state from ALL observations, later ones too (Rauch, Tung and Striebel).

    For analysis only: it refuses to run inside a strategy or an indicator.

    Example:
        states, covariances = smooth(KalmanFilter(F=1, H=1, Q=0.01, R=1), [10.0, 10.2, 10.1])

    Args:
        model: The filter whose matrices are used. Its current state is left as it is.
        z: The observations, with NaN for missing ones.

    Returns:
        The states and their covariances, with a row for each observation.
    """
    if _inside_backtrader():
        raise InputError(
            "smooth() uses later bars, so a backtest must not call it. Use KalmanFilter.update "
            "or KalmanIndicator."
        )

    filtered = model.filter(z)
    states = filtered.posterior.copy()
    covariances = filtered.posterior_covariance.copy()

    # Invert each next prior's covariance. It is scaled to unit variances first, so that states in
    # very different units survive the inverse.
    next_covariances = filtered.prior_covariance[1:]
    scale = np.sqrt(np.diagonal(next_covariances, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1.0)
    units = scale[:, :, np.newaxis] * scale[:, np.newaxis, :]
    precision = np.linalg.pinv(next_covariances / units, hermitian=True) / units

    # The smoother's gain is P[t] F[t]' times that inverse.
    F = model._model["F"]
    if len(F) > 1:
        F = F[:-1]
    gains = covariances[:-1] @ F.swapaxes(1, 2) @ precision

    # Going backwards, correct each estimate by how far the next one moved from its prior.
    for t in reversed(range(len(gains))):
        states[t] += gains[t] @ (states[t + 1] - filtered.prior[t + 1])
        covariances[t] += gains[t] @ (covariances[t + 1] - next_covariances[t]) @ gains[t].T
    return states, covariances
