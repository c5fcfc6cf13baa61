"""The `kalman-chan` hedge filter, from E. Chan, Algorithmic Trading (2013), chapter 3.

It works on prices, not their logs. It needs no training: the state and its covariance start at 0.
"""

from typing import NamedTuple

from kalmanbt.filters._kalman_basket import BasketKalman, HedgeModel
from kalmanbt.filters._stream import CompiledStream, PairOutputs, Stream
from kalmanbt.filters._unrolled_update import kalman_update, standard_deviation
from kalmanbt.numerics import Floats, PerLeg


class ChanKalman(NamedTuple):
    """Chan's Kalman filter for a pair of prices y and x, as predicted for the next bar.

    State, whose covariance has the entries p00, p01 and p11:
        mu[t+1]    = mu[t] + noise                      of variance q
        gamma[t+1] = gamma[t] + noise                   of variance q

    Observation:
        y[t]       = mu[t] + gamma[t] x[t] + noise      of variance r

    It outputs mu and gamma as updated by the bar itself, since Chan trades on those.
    """

    q: float
    r: float
    mu: float = 0.0
    gamma: float = 0.0
    p00: float = 0.0
    p01: float = 0.0
    p11: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["ChanKalman", PairOutputs]:
        """Update with one bar's prices, and return the next bar's filter and the outputs."""
        y, x = seen

        # Update, with H = [1, x].
        prior = (self.mu, self.gamma, 0.0)
        prior_covariance = (self.p00, self.p01, 0.0, self.p11, 0.0, 0.0)
        h = (1.0, x, 0.0)
        posterior, covariance, error, variance = kalman_update(
            prior, prior_covariance, h, self.r, y, states=2
        )
        mu, gamma, _ = posterior
        p00, p01, _, p11, _, _ = covariance

        # Predict, with F = I: the state stays, and P becomes P + Q.
        predicted = ChanKalman(
            q=self.q, r=self.r, mu=mu, gamma=gamma, p00=p00 + self.q, p01=p01, p11=p11 + self.q
        )
        return predicted, (mu, gamma, error, variance, standard_deviation(p11))


def start_chan(prices: Floats, *, delta: float, ve: float) -> Stream:
    """Start `kalman-chan`, with Q = delta / (1 - delta) for each state and R = ve.

    The training `prices` only give the number of legs.
    """
    legs = len(prices)
    q = delta / (1 - delta)
    if legs == 2:
        return CompiledStream(ChanKalman(q, ve))

    zeros = (0.0,) * legs
    model = HedgeModel(state=zeros, p=zeros, q=(q,) * legs, r=ve, origin=zeros, posterior=True)
    return BasketKalman(model)
