"""Kalman and least-squares numerics. Nothing here knows Backtrader."""

from kalmanbt.filters._hedge_regression import ar1_slope, check_basket, fit_hedge_regression
from kalmanbt.filters._johansen import johansen_procedure
from kalmanbt.filters._kalman_filter import FilterResult, KalmanFilter
from kalmanbt.filters._method import (
    BuiltInMethod,
    Method,
    ModelMethod,
    find_method,
    is_method,
    resolve_method,
)
from kalmanbt.filters._stream import (
    MOST_LEGS,
    CompiledStream,
    FilterState,
    Fitted,
    Stream,
    filter_step,
)
from kalmanbt.filters._trend_filters import scalar_steady_gain
from kalmanbt.filters._user_estimators import HedgeEstimator, TrendEstimator
from kalmanbt.filters._user_models import HedgeStateSpace, TrendStateSpace
from kalmanbt.filters._whole_series import (
    estimate_hedge,
    estimate_trend,
    filter_inputs,
    run_to_lines,
    training_bars,
)

__all__ = [
    "FilterResult",
    "HedgeEstimator",
    "HedgeStateSpace",
    "KalmanFilter",
    "TrendEstimator",
    "TrendStateSpace",
    "estimate_hedge",
    "estimate_trend",
]
from kalmanbt.filters._whole_series import outputs_to_lines
