"""Backtrader indicators that wrap the filters. They work in a plain Cerebro."""

from kalmanbt.indicators._base import Params, StreamIndicator, Training
from kalmanbt.indicators._hedges import (
    Hedge,
    JohansenHedge,
    KalmanChanHedge,
    KalmanHedge,
    KalmanMomentumHedge,
    KalmanPartialHedge,
    LeastSquaresHedge,
    RollingLeastSquaresHedge,
)
from kalmanbt.indicators._score import ZScore
from kalmanbt.indicators._state_space import KalmanIndicator
from kalmanbt.indicators._trends import AdaptiveTrend, SteadyTrend, Trend, VelocityTrend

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
