"""Backtrader indicators that wrap the filters. They work in a plain Cerebro."""

from kalmanbt.indicators._base import Params, StreamIndicator, Training
from kalmanbt.indicators._filter import FilterIndicator
from kalmanbt.indicators._hedges import (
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
from kalmanbt.indicators._score import ZScore
from kalmanbt.indicators._state_space import KalmanIndicator
from kalmanbt.indicators._trends import AdaptiveTrend, AutoTrend, SteadyTrend, Trend, VelocityTrend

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
