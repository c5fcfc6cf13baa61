"""A trend filter given as matrices: a level, and a slope that is added to it on each bar.

kalmanbt trend --filter examples/local_linear_trend.py --fit mle
"""

import numpy as np

from kalmanbt.filters import KalmanFilter


class LocalLinearTrend:
    name = "linear-trend"
    fitted = ("q_level", "q_slope", "r")

    def __init__(self, q_level: float = 1e-3, q_slope: float = 1e-6, r: float = 1.0) -> None:
        self.q_level, self.q_slope, self.r = q_level, q_slope, r

    def model(self, prices: np.ndarray) -> KalmanFilter:
        # Variances count in that of a bar's move, so the unit of price does not matter.
        unit = np.diff(prices).var()
        return KalmanFilter(
            F=[[1, 1], [0, 1]],
            H=[1, 0],
            Q=[[unit * self.q_level, 0], [0, unit * self.q_slope]],
            R=unit * self.r,
            x0=[prices[0], 0],
            P0=[[unit, 0], [0, unit]],
        )
