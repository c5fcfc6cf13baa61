"""A hedge given as matrices, in which the hedge ratio reverts to a long-run mean.

kalmanbt compare --methods kalman,examples/reverting_hedge.py --param half_life=120
"""

import numpy as np

from kalmanbt.filters import KalmanFilter


class RevertingHedge:
    """The states are mu, gamma and gamma's mean, which the filter also learns."""

    name = "reverting-ratio"
    fitted = ("q_mu", "q_gamma", "r")

    def __init__(
        self, half_life: float = 60.0, q_mu: float = 1e-6, q_gamma: float = 1e-4, r: float = 1e-3
    ) -> None:
        self.pull = 1 - 0.5 ** (1 / half_life)
        self.q_mu, self.q_gamma, self.r = q_mu, q_gamma, r

    def model(self, y: np.ndarray, x: np.ndarray) -> KalmanFilter:
        centre, pull = x.mean(), self.pull
        gamma = (x - centre) @ y / ((x - centre) @ (x - centre))
        # Whenever gamma moves, mu offsets it at the centre, so the unit of x does not matter.
        turn = np.array([[1, -centre, 0], [0, 1, 0], [0, 0, 1]])
        return KalmanFilter(
            F=[[1, pull * centre, -pull * centre], [0, 1 - pull, pull], [0, 0, 1]],
            G=turn[:, :2],
            H=[1, centre, 0],
            Q=[[self.q_mu, 0], [0, self.q_gamma]],
            R=self.r,
            x0=[y.mean() - gamma * centre, gamma, gamma],
            P0=turn @ np.diag([1e-3, 1e-2, 1e-2]) @ turn.T,
        )

    def observe(self, x: float) -> tuple[float, float, float]:
        return 1.0, x, 0.0
