"""Trend filters as indicators on one feed or line."""

from kalmanbt.filters import resolve_method, training_bars
from kalmanbt.indicators._base import Lines, Params, bound_method, document_method
from kalmanbt.indicators._filter import WITH_OWN_LINES, FilterIndicator
from kalmanbt.settings import document


class _TrendIndicator(FilterIndicator):
    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        method = resolve_method(self.p.method, hedged=False)
        train = training_bars(method, params.pop("train", None) if method.trains else None)
        self._kalmanbt_run(bound_method(method, params, hedged=False), 1, train)


class Trend(_TrendIndicator):
    """Estimates the level of a price, by any trend filter. Every line includes the bar's own price.

    Keywords other than `method` go to the filter. A model given as matrices also takes `train` and
    `fit`, and publishes from bar `train` on. With `auto` you get an `AutoTrend`, which has other
    lines.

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


class AutoTrend(_TrendIndicator):
    """A filter of a price's drift that tunes itself, and does not depend on the price's unit.

    Seventeen small Kalman filters run side by side, each weighted by how well it has been
    predicting. They differ in how strong and lasting a drift is, and one says that there is none.
    It starts from the first 63 bars and publishes from the next. Every line includes the bar's own
    price.

    Lines:
        score: Roughly the yearly Sharpe ratio of buying a bar from now, on daily bars.
        trending: The weight of the models that have a drift.
        innovation: The bar's prediction error, in the filters' own standard deviations.

    Example:
        self.trend = AutoTrend(self.data)
    """

    lines: Lines = ("score", "trending", "innovation")
    params: Params = (("method", "auto"),)
    plotlines = {name: {"_plotskip": True} for name in lines[1:]}


WITH_OWN_LINES["drift"] = AutoTrend
for _indicator in Trend.__subclasses__():
    document_method(_indicator)
document(Trend, ["method"])
