"""Trend filters as indicators on one feed or line."""

import numpy as np

from kalmanbt.filters import finite_prices, resolve_method
from kalmanbt.indicators._base import Lines, Params, StreamIndicator, bound_method
from kalmanbt.numerics import Floats


class Trend(StreamIndicator):
    """Any trend `method`: a built-in name, or a `TrendEstimator` of your own.

    Other keyword arguments go to the method. Every line includes the bar's own price;
    `innovation` is the prediction error in standard deviations.
    """

    lines: Lines = ("estimate", "gain", "q", "r", "innovation")
    params: Params = (("method", "adaptive"),)
    plotinfo = {"subplot": False}
    plotlines = {name: {"_plotskip": True} for name in lines[1:]}

    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        method = bound_method(resolve_method(self.p.method, hedged=False), params)
        self._stream = method.start(np.empty((1, 0)))

    def _compute(self, inputs: Floats) -> Floats:
        *lines, error, variance = self._stream.run(finite_prices(inputs[0])[np.newaxis])
        return np.array([*lines, error / np.sqrt(variance)])


class AdaptiveTrend(Trend):
    """One state, with Q and R learned from the last `window` bars. Also takes `g`."""

    params = (("method", "adaptive"),)


class SteadyTrend(Trend):
    """One state at the limiting gain for `q_over_r` and `g`."""

    params = (("method", "steady"),)


class VelocityTrend(Trend):
    """Price and velocity, so no lag on a ramp. Takes `q_over_r`."""

    params = (("method", "velocity"),)
