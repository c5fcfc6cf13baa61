"""Kalman hedge filters for a pair, unrolled for vector lanes.

Each state holds the prediction for the next bar. p is its covariance, q the process noise and r the
observation noise. The filters see y - y0 and x - x0; both are zero unless the prices are centred.
"""

from typing import NamedTuple

from kalmanbt.filters._scalar_update import deviation, observe
from kalmanbt.filters._stream import PairOutputs
from kalmanbt.numerics import Floats, PerLeg


class BasicKalman(NamedTuple):
    """mu and gamma are random walks."""

    mu: float
    gamma: float
    p00: float
    p11: float
    q_mu: float
    q_gamma: float
    r: float
    y0: float
    x0: float
    p01: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["BasicKalman", PairOutputs]:
        y, x = seen
        mu, gamma, p00, p11, q_mu, q_gamma, r, y0, x0, p01 = self
        s, p, error, variance = observe(
            (mu, gamma, 0.0), (p00, p01, 0.0, p11, 0.0, 0.0), (1.0, x - x0, 0.0), r, y - y0, 2
        )
        after = BasicKalman(s[0], s[1], p[0] + q_mu, p[3] + q_gamma, q_mu, q_gamma, r, y0, x0, p[1])
        return after, (mu + y0 - gamma * x0, gamma, error, variance, deviation(p11))


class ThreeStateKalman(NamedTuple):
    """mu, gamma and a third state, whose meaning three coefficients set.

    It adds `drift` times itself to gamma and `load` times itself to y, and decays by `rho`.
    Momentum is (drift, load, rho) = (1, 0, 1); partial cointegration is (0, 1, rho).
    """

    mu: float
    gamma: float
    p00: float
    p11: float
    p22: float
    q_mu: float
    q_gamma: float
    q_third: float
    r: float
    y0: float
    x0: float
    drift: float
    load: float
    rho: float
    third: float = 0.0
    p01: float = 0.0
    p02: float = 0.0
    p12: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["ThreeStateKalman", PairOutputs]:
        (y, x), drift, rho = seen, self.drift, self.rho
        s, p, error, variance = observe(
            (self.mu, self.gamma, self.third),
            (self.p00, self.p01, self.p02, self.p11, self.p12, self.p22),
            (1.0, x - self.x0, self.load),
            self.r,
            y - self.y0,
            3,
        )
        p00, p01, p02, p11, p12, p22 = p
        after = ThreeStateKalman(
            s[0],
            s[1] + drift * s[2],
            p00 + self.q_mu,
            p11 + drift * (2.0 * p12 + drift * p22) + self.q_gamma,
            rho * rho * p22 + self.q_third,
            self.q_mu,
            self.q_gamma,
            self.q_third,
            self.r,
            self.y0,
            self.x0,
            drift,
            self.load,
            rho,
            rho * s[2],
            p01 + drift * p02,
            rho * p02,
            rho * (p12 + drift * p22),
        )
        mu = self.mu + self.y0 - self.gamma * self.x0
        return after, (mu, self.gamma, error, variance, deviation(self.p11))
