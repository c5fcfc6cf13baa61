"""Indicators that estimate the trend of one feed or line.

"The article" is H. Stern, Trend-Following Filters, Part 4 (Alpha Architect, 2022).
"""

from kalmanbt.filters import resolve_method, training_bars
from kalmanbt.indicators._base import Lines, Params, document_method, method_with_params
from kalmanbt.indicators._filter import WITH_OWN_LINES, FilterIndicator
from kalmanbt.settings import add_args_to_docstring


class _TrendIndicator(FilterIndicator):
    """Checks the keywords of a trend indicator, and starts its filter."""

    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        method = resolve_method(self.p.method, hedged=False)
        given_train = params.pop("train", None) if method.trains else None
        train = training_bars(method, given_train)
        method = method_with_params(method, params, hedged=False)
        self._kalmanbt_run(method, legs=1, train=train)


class Trend(_TrendIndicator):
    """Estimates the level of a price, by any trend filter. Every line includes the bar's own price.

    Keywords other than `method` go to the filter. A model given as matrices also takes `train` and
    `fit`, and publishes from bar `train` on. With `auto` you get an `AutoTrend`, which has other
    lines.

    Lines:
        estimate: The level that the price is taken to move about.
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
    """The article's Kalman filter of the price's level, which learns its own noise as it goes.

        state:        level[t] = level[t-1] + g * noise of variance Q
        observation:  price[t] = level[t] + noise of variance R

    Each bar moves the estimate by gain * (price - estimate), where gain = P / (P + R) and P is the
    level's predicted variance. Q and R are then estimated afresh from the last `window` bars, by
    Myers and Tapley's method. One bar is `AdaptiveTrend.step` in core/filters/_trend_filters.py.
    The lines are those of `Trend`.
    """

    params = (("method", "adaptive"),)


class SteadyTrend(Trend):
    """A filter of the price's level at its limiting gain, which is exponential smoothing.

        state:        level[t] = level[t-1] + g * noise of variance Q
        observation:  price[t] = level[t] + noise of variance R

    With k = g^2 * `q_over_r`, the gain is always (sqrt(k^2 + 4 k) - k) / 2. One bar is
    `SteadyTrend.step` in core/filters/_trend_filters.py. The lines are those of `Trend`.
    """

    params = (("method", "steady"),)


class VelocityTrend(Trend):
    """A filter of the price's level and velocity, which does not lag a steady rise or fall.

        state:        level[t]    = level[t-1] + velocity[t-1] + a[t] / 2
                      velocity[t] = velocity[t-1] + a[t]
        observation:  price[t] = level[t] + noise of variance R

    The acceleration a is noise of variance Q = `q_over_r` * R. One bar is `VelocityTrend.step` in
    core/filters/_trend_filters.py. The lines are those of `Trend`.
    """

    params = (("method", "velocity"),)


class AutoTrend(_TrendIndicator):
    """A filter of a price's drift that tunes itself, and does not depend on the price's unit.

    Seventeen small Kalman filters run side by side, each weighted by how well it has been
    predicting. Each observes u, the change in log price over its recent standard deviation:

        state:        drift[t] = rho * drift[t-1] + noise
        observation:  u[t] = drift[t] + noise of variance 1

    They differ in how strong and lasting a drift is, and one says that there is none. Their step is
    in core/filters/_auto_trend.py. It starts from the first 63 bars and publishes from the next.
    Every line includes the bar's own price.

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
add_args_to_docstring(Trend, ["method"])
