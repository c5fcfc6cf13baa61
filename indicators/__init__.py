"""Backtrader indicators that wrap the filters. They work in a plain Cerebro."""

from kalmanbt.indicators._base import Params, StreamIndicator, Training
from kalmanbt.indicators._filter import FilterIndicator
from kalmanbt.indicators.hedge import (
    Hedge,
    JohansenHedge,
    KalmanAutoHedge,
    KalmanChanHedge,
    KalmanHedge,
    KalmanMomentumHedge,
    KalmanPartialHedge,
    LeastSquaresHedge,
    RollingLeastSquaresHedge,
)
from kalmanbt.indicators.kalman import KalmanIndicator
from kalmanbt.indicators.trend import AdaptiveTrend, AutoTrend, SteadyTrend, Trend, VelocityTrend
from kalmanbt.indicators.zscore import ZScore

__all__ = [
    "AdaptiveTrend",
    "AutoTrend",
    "Hedge",
    "JohansenHedge",
    "KalmanAutoHedge",
    "KalmanChanHedge",
    "KalmanHedge",
    "KalmanIndicator",
    "KalmanMomentumHedge",
    "KalmanPartialHedge",
    "LeastSquaresHedge",
    "RollingLeastSquaresHedge",
    "SteadyTrend",
    "Trend",
    "VelocityTrend",
    "ZScore",
]
