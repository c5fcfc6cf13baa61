"""A hedge estimator in plain Python: least squares that forgets old bars.

kalmanbt compare --methods kalman,examples/my_hedge.py --param memory=250
"""

import numpy as np


class ForgettingHedge:
    name = "forgetting"

    def __init__(self, memory: float = 500.0) -> None:
        self.weight = 1 / memory

    def fit(self, y: np.ndarray, x: np.ndarray) -> None:
        self.mean_y, self.mean_x = y.mean(), x.mean()
        self.covariance, self.variance = np.cov(y, x)[1]

    def predict(self) -> tuple[float, float]:
        gamma = self.covariance / self.variance
        return self.mean_y - gamma * self.mean_x, gamma

    def update(self, y: float, x: float) -> None:
        dy, dx = y - self.mean_y, x - self.mean_x
        self.mean_y += self.weight * dy
        self.mean_x += self.weight * dx
        self.covariance += self.weight * (dy * dx - self.covariance)
        self.variance += self.weight * (dx * dx - self.variance)
