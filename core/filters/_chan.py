"""The filter of E. Chan, Algorithmic Trading (2013), chapter 3: on prices, and from zero."""

from typing import NamedTuple

from kalmanbt.filters._kalman_basket import BasketKalman, HedgeModel
from kalmanbt.filters._stream import CompiledStream, PairOutputs, Stream
from kalmanbt.filters._unrolled_update import kalman_update, standard_deviation
from kalmanbt.numerics import Floats, PerLeg


class ChanKalman(NamedTuple):
    """It gives mu and gamma after the bar is seen, since those are what he trades on."""

    q: float
    r: float
    mu: float = 0.0
    gamma: float = 0.0
    p00: float = 0.0
    p01: float = 0.0
    p11: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["ChanKalman", PairOutputs]:
        (y, x), (q, r, mu, gamma, p00, p01, p11) = seen, self
        s, p, error, variance = kalman_update(
            (mu, gamma, 0.0), (p00, p01, 0.0, p11, 0.0, 0.0), (1.0, x, 0.0), r, y, 2
        )
        after = ChanKalman(q, r, s[0], s[1], p[0] + q, p[1], p[3] + q)
        return after, (s[0], s[1], error, variance, standard_deviation(p[3]))


def start_chan(prices: Floats, *, delta: float, ve: float) -> Stream:
    q, zeros = delta / (1 - delta), (0.0,) * len(prices)
    if len(prices) == 2:
        return CompiledStream(ChanKalman(q, ve))
    return BasketKalman(HedgeModel(zeros, zeros, (q,) * len(prices), ve, zeros, updated=True))
