"""Kalman and least-squares numerics. Nothing here knows Backtrader."""

from kalmanbt.filters._custom import HedgeEstimator, TrendEstimator
from kalmanbt.filters._general import FilterResult, KalmanFilter
from kalmanbt.filters._series import estimate_hedge, estimate_trend

__all__ = [
    "FilterResult",
    "HedgeEstimator",
    "KalmanFilter",
    "TrendEstimator",
    "estimate_hedge",
    "estimate_trend",
]
