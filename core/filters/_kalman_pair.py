"""Kalman hedge filters for a pair, unrolled for vector lanes.

Each state holds the prediction for the next bar. p is its covariance, q the process noise and r the
observation noise. The filters see y - y0 and x - x0; both are zero unless the prices are centred.
"""

from typing import NamedTuple

from kalmanbt.filters._stream import PairOutputs
from kalmanbt.filters._unrolled_update import kalman_update, standard_deviation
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
        s, p, error, variance = kalman_update(
            (mu, gamma, 0.0), (p00, p01, 0.0, p11, 0.0, 0.0), (1.0, x - x0, 0.0), r, y - y0, 2
        )
        after = BasicKalman(s[0], s[1], p[0] + q_mu, p[3] + q_gamma, q_mu, q_gamma, r, y0, x0, p[1])
        return after, (mu + y0 - gamma * x0, gamma, error, variance, standard_deviation(p11))


class MomentumKalman(NamedTuple):
    """gamma has a `velocity`, which is a random walk too."""

    mu: float
    gamma: float
    p00: float
    p11: float
    p22: float
    q_mu: float
    q_gamma: float
    q_velocity: float
    r: float
    y0: float
    x0: float
    velocity: float = 0.0
    p01: float = 0.0
    p02: float = 0.0
    p12: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["MomentumKalman", PairOutputs]:
        y, x = seen
        mu, gamma, p00, p11, p22, q_mu, q_gamma, q_velocity, r, y0, x0, velocity, p01, p02, p12 = (
            self
        )
        s, p, error, variance = kalman_update(
            (mu, gamma, velocity), (p00, p01, p02, p11, p12, p22), (1.0, x - x0, 0.0), r, y - y0, 2
        )
        means = s[0], s[1] + s[2]
        diagonal = p[0] + q_mu, p[3] + (2.0 * p[4] + p[5]) + q_gamma, p[5] + q_velocity
        rest = q_mu, q_gamma, q_velocity, r, y0, x0, s[2], p[1] + p[2], p[2], p[4] + p[5]
        after = MomentumKalman(*(means + diagonal + rest))
        return after, (mu + y0 - gamma * x0, gamma, error, variance, standard_deviation(p11))


class PartialKalman(NamedTuple):
    """y also holds a `spread`, which decays by `rho`."""

    mu: float
    gamma: float
    p00: float
    p11: float
    p22: float
    q_mu: float
    q_gamma: float
    q_spread: float
    r: float
    y0: float
    x0: float
    rho: float
    spread: float = 0.0
    p01: float = 0.0
    p02: float = 0.0
    p12: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["PartialKalman", PairOutputs]:
        y, x = seen
        mu, gamma, p00, p11, p22, q_mu, q_gamma, q_spread, r, y0, x0, rho, spread, p01, p02, p12 = (
            self
        )
        s, p, error, variance = kalman_update(
            (mu, gamma, spread), (p00, p01, p02, p11, p12, p22), (1.0, x - x0, 1.0), r, y - y0, 3
        )
        diagonal = p[0] + q_mu, p[3] + q_gamma, rho * rho * p[5] + q_spread
        rest = q_mu, q_gamma, q_spread, r, y0, x0, rho, rho * s[2], p[1], rho * p[2], rho * p[4]
        after = PartialKalman(*((s[0], s[1]) + diagonal + rest))
        return after, (mu + y0 - gamma * x0, gamma, error, variance, standard_deviation(p11))
