"""The Kalman filters as Backtrader indicators. They work in a plain Cerebro.

`hedge.py` has those for pairs and baskets, `trend.py` those for one price, `zscore.py` the score of
a spread, and `kalman.py` the one that runs matrices of your own.
"""

import sys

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

# A `Result` that an earlier release pickled names its indicators by their modules of that time.
_OLD_MODULES = {"_hedge": Hedge, "_hedges": Hedge, "_trend": Trend, "_trends": Trend}
_OLD_MODULES |= {"_general": KalmanIndicator, "_state_space": KalmanIndicator}
for _name, _indicator in _OLD_MODULES.items():
    sys.modules[f"{__name__}.{_name}"] = sys.modules[_indicator.__module__]
