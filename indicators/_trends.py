"""Trend filters as indicators on one feed or line."""

import numpy as np

from kalmanbt.filters import filter_lines, finite_prices
from kalmanbt.indicators._base import Lines, Params, StreamIndicator, bound_method, document_method
from kalmanbt.numerics import Floats
from kalmanbt.rules import PRICE_GAP
from kalmanbt.settings import document


class Trend(StreamIndicator):
    """Estimates the level of a price, by any trend filter. Every line includes the bar's own price.

    Keywords other than `method` go to the filter.

    Lines:
        estimate: The level.
        gain: The share of the prediction error that the estimate took up.
        q: The variance of the level's own moves.
        r: The variance of the noise in the price.
        innovation: The bar's prediction error, in the filter's own standard deviations.

    Example:
        self.trend = Trend(self.data, method="steady", q_over_r=0.01)
    """

    lines: Lines = ("estimate", "gain", "q", "r", "innovation")
    params: Params = (("method", "adaptive"),)
    plotinfo = {"subplot": False}
    plotlines = {name: {"_plotskip": True} for name in lines[1:]}

    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        self.__stream = bound_method(self.p.method, params, hedged=False).start(np.empty((1, 0)))

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        return filter_lines(PRICE_GAP, self.__stream, finite_prices(inputs[0])[np.newaxis])


class AdaptiveTrend(Trend):
    """A filter of the price's level that learns its noise, Q and R, from the last `window` bars.

    The lines are those of `Trend`.
    """

    params = (("method", "adaptive"),)


class SteadyTrend(Trend):
    """A filter of the price's level at its limiting gain, which is exponential smoothing.

    The lines are those of `Trend`.
    """

    params = (("method", "steady"),)


class VelocityTrend(Trend):
    """A filter of the price's level and velocity, which does not lag a steady rise or fall.

    The lines are those of `Trend`.
    """

    params = (("method", "velocity"),)


for _indicator in Trend.__subclasses__():
    document_method(_indicator)
document(Trend, ["method"])
