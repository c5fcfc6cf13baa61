"""Kalman and least-squares numerics. Nothing here knows Backtrader."""

from kalmanbt.filters._estimate import (
    estimate_hedge,
    estimate_trend,
    filter_lines,
    finite_prices,
    hedge_inputs,
)
from kalmanbt.filters._johansen import johansen_of
from kalmanbt.filters._kalman_filter import FilterResult, KalmanFilter
from kalmanbt.filters._line import basket_notes, fit_line, persistence
from kalmanbt.filters._method import BuiltInMethod, Method, resolve_method
from kalmanbt.filters._stream import (
    MOST_LEGS,
    CompiledStream,
    FilterState,
    Fitted,
    Stream,
    filter_step,
    ratio_names,
)
from kalmanbt.filters._trend_filters import scalar_steady_gain
from kalmanbt.filters._user_estimators import (
    HEDGE_ESTIMATOR,
    TREND_ESTIMATOR,
    HedgeEstimator,
    TrendEstimator,
)

__all__ = [
    "FilterResult",
    "HedgeEstimator",
    "KalmanFilter",
    "TrendEstimator",
    "estimate_hedge",
    "estimate_trend",
]
