"""Indicators that estimate a hedge ratio, on two feeds or more: y first, then each x.

The model is y = mu + gamma x + noise, in log prices, and the methods differ in how they let mu and
gamma move. "The book" is D. P. Palomar, Portfolio Optimization (2025), sections 15.5 and 15.6.
"""

from kalmanbt import InputError
from kalmanbt.filters import MOST_LEGS
from kalmanbt.indicators._base import Lines, Params, document_method, method_with_params
from kalmanbt.indicators._filter import WITH_OWN_LINES, FilterIndicator
from kalmanbt.rules import ratio_names
from kalmanbt.settings import HedgeSettings, add_args_to_docstring


class _HedgeIndicator(FilterIndicator):
    """Checks the feeds and the keywords of a hedge indicator, and starts its method."""

    _mindatas = 2

    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        if len(self.datas) < 2:
            raise InputError(f"{type(self).__name__} needs two feeds, y and x.")
        method = method_with_params(self.p.method, params, hedged=True)
        train = HedgeSettings(train=self.p.train).train
        self._kalmanbt_run(method, legs=len(self.datas), train=train)


class Hedge(_HedgeIndicator):
    """Estimates log y = mean + hedge_ratio * log x, by any hedge method.

    Give it y and then x; further feeds make a basket. It buffers `train` bars, fits on them,
    replays them, and publishes from the next bar on. From then, `fitted.values` has what training
    found. Keywords other than those below go to the method. With `kalman-auto` you get a
    `KalmanAutoHedge`, which has other lines.

    Lines:
        spread: What the hedge leaves of log y, for each unit of gross exposure:
            (log y - hedge_ratio log x - mean) / (1 + |hedge_ratio|).
        hedge_ratio: The slope gamma of the first x, from earlier bars only. Further feeds add
            `hedge_ratio_2`, `hedge_ratio_3` and so on.
        mean: The constant mu, from earlier bars only.
        innovation: The bar's prediction error, in the filter's own standard deviations.

    Example:
        self.hedge = Hedge(self.data0, self.data1, method="kalman", alpha=1e-6)
    """

    lines: Lines = ("spread", "hedge_ratio", "mean", "innovation")
    params: Params = (("method", "kalman"), ("train", None))
    plotlines = {name: {"_plotskip": True} for name in (*lines[2:], *ratio_names(MOST_LEGS))}


class KalmanHedge(Hedge):
    """The book's Kalman filter, in which the mean mu and the hedge ratio gamma are random walks.

    With y and x the log prices of the two feeds:

        state:        mu[t]    = mu[t-1]    + noise of variance alpha * ve
                      gamma[t] = gamma[t-1] + noise of variance alpha * vg
        observation:  y[t] = mu[t] + gamma[t] * x[t] + noise of variance ve

    Least squares on the `train` bars gives the first mu and gamma, the variance ve of its
    residuals, and vg = ve / Var(x). A larger `alpha` adapts faster. One bar's predict and update
    are `BasicKalman.step` in core/filters/_kalman_pair.py.

    The lines are those of `Hedge`: `spread`, `hedge_ratio` (gamma), `mean` (mu) and `innovation`.
    The mean and the ratio at a bar are predictions from earlier bars.

    Example:
        self.hedge = KalmanHedge(self.data0, self.data1, train=250, alpha=1e-6)
        self.score = ZScore(self.hedge.spread)
    """

    params = (("method", "kalman"),)


class KalmanMomentumHedge(Hedge):
    """A Kalman hedge whose ratio gamma also has a velocity, and so can follow a drift.

    With y and x the log prices, and ve and vg from training as in `KalmanHedge`:

        state:        mu[t]       = mu[t-1]                    + noise of variance alpha * ve
                      gamma[t]    = gamma[t-1] + velocity[t-1] + noise of variance alpha * vg
                      velocity[t] = velocity[t-1]              + noise of variance alpha * vg
        observation:  y[t] = mu[t] + gamma[t] * x[t] + noise of variance ve

    One bar is `MomentumKalman.step` in core/filters/_kalman_pair.py. The lines are those of
    `Hedge`.
    """

    params = (("method", "kalman-momentum"),)


class KalmanPartialHedge(Hedge):
    """A Kalman hedge in which the residual e is a state too, and decays by `rho` on each bar.

    With y and x the log prices, and ve and vg from training as in `KalmanHedge`:

        state:        mu[t]    = mu[t-1]      + noise of variance alpha * ve
                      gamma[t] = gamma[t-1]   + noise of variance alpha * vg
                      e[t]     = rho * e[t-1] + noise of variance (1 - rho^2) * ve
        observation:  y[t] = mu[t] + gamma[t] * x[t] + e[t], with no further noise

    One bar is `PartialKalman.step` in core/filters/_kalman_pair.py. The lines are those of `Hedge`.
    """

    params = (("method", "kalman-partial"),)


class KalmanChanHedge(Hedge):
    """The Kalman hedge of E. Chan's Algorithmic Trading (2013), on prices and not their logs.

    With y and x the prices of the two feeds:

        state:        mu[t]    = mu[t-1]    + noise of variance delta / (1 - delta)
                      gamma[t] = gamma[t-1] + noise of variance delta / (1 - delta)
        observation:  y[t] = mu[t] + gamma[t] * x[t] + noise of variance ve

    The state starts at zero, so `train` may be 0. One bar is `ChanKalman.step` in
    core/filters/_chan.py. The lines are those of `Hedge`, but `mean` and `hedge_ratio` include the
    bar's own prices, and `innovation` is the score to trade.
    """

    params = (("method", "kalman-chan"),)


class LeastSquaresHedge(Hedge):
    """Fits y = mu + gamma * x to the log prices of the training bars, and keeps that fit for good.

    The fit is `fit_hedge_regression` in core/filters/_hedge_regression.py.
    The lines are those of `Hedge`.
    """

    params = (("method", "ls"),)


class RollingLeastSquaresHedge(Hedge):
    """Fits y = mu + gamma * x afresh on each bar, to the log prices of the `train` bars before it.

    The fit is `RollingLeastSquares` in core/filters/_rolling_least_squares.py.
    The lines are those of `Hedge`.
    """

    params = (("method", "rolling-ls"),)


class JohansenHedge(Hedge):
    """The mix of the log prices that reverts most strongly over the training bars, kept for good.

    It is the first eigenvector of Johansen's test, scaled to y - gamma * x, and mu makes the
    training spread's mean zero. The test is in core/filters/_johansen.py. The lines are those of
    `Hedge`.
    """

    params = (("method", "johansen"),)


class KalmanAutoHedge(_HedgeIndicator):
    """A hedge that tunes itself, and does not depend on the unit of any price.

    Fifty small Kalman filters run side by side, each weighted by how well it has been predicting.
    Each splits the log price y into a level that follows the hedge x, and a residual e to trade:

        state:        gamma[t] = gamma[t-1] + noise of variance q
                      level[t] = level[t-1] + gamma[t] * (x[t] - x[t-1]) + noise of variance s * v
                      e[t]     = rho * e[t-1] + noise of variance (1 - s) * v * (1 + rho) / 2
        observation:  y[t] = level[t] + e[t], with no further noise

    v is the recent variance of y's hedged changes. The filters differ in rho, s and q, and two say
    that nothing reverts. Their step is in core/filters/_auto_hedge.py. It starts from the first 63
    bars, and publishes from bar `train` on. Every line includes the bar's own prices.

    Lines:
        score: Roughly the yearly Sharpe ratio of selling the spread a bar from now, on daily bars.
        hedge_ratio: The mean gamma of the first x. Further feeds add `hedge_ratio_2` and so on.
        hedge_ratio_sd: The standard deviation of `hedge_ratio`.
        reverting: The weight of the models in which the spread reverts. It is not a probability:
            unrelated random walks average 0.3.
        innovation: The bar's prediction error, in the filters' own standard deviations.

    Example:
        self.hedge = KalmanAutoHedge(self.data0, self.data1, train=63)
    """

    lines: Lines = ("score", "hedge_ratio", "hedge_ratio_sd", "reverting", "innovation")
    params: Params = (("method", "kalman-auto"), ("train", None))
    plotlines = {name: {"_plotskip": True} for name in (*lines[1:], *ratio_names(MOST_LEGS))}


WITH_OWN_LINES["reversion"] = KalmanAutoHedge
for _indicator in (*Hedge.__subclasses__(), KalmanAutoHedge):
    document_method(_indicator)
add_args_to_docstring(Hedge, ["method", "train"])
