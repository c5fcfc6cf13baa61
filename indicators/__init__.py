"""Backtrader indicators that wrap the filters. They work in a plain Cerebro."""

from kalmanbt.indicators._general import KalmanIndicator
from kalmanbt.indicators._hedge import (
    Hedge,
    JohansenHedge,
    KalmanChanHedge,
    KalmanHedge,
    KalmanMomentumHedge,
    KalmanPartialHedge,
    LeastSquaresHedge,
    RollingLeastSquaresHedge,
)
from kalmanbt.indicators._trend import AdaptiveTrend, SteadyTrend, Trend, VelocityTrend
from kalmanbt.indicators._zscore import ZScore

__all__ = [
    "AdaptiveTrend",
    "Hedge",
    "JohansenHedge",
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
