"""Hedge estimators as indicators on two feeds or more: y first, then each x."""

from kalmanbt import InputError
from kalmanbt.filters import MOST_LEGS
from kalmanbt.indicators._base import Lines, Params, bound_method, document_method
from kalmanbt.indicators._filter import WITH_OWN_LINES, FilterIndicator
from kalmanbt.rules import ratio_names
from kalmanbt.settings import HedgeSettings, document


class _HedgeIndicator(FilterIndicator):
    _mindatas = 2

    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        if len(self.datas) < 2:
            raise InputError(f"{type(self).__name__} needs two feeds, y and x.")
        method = bound_method(self.p.method, params, hedged=True)
        self._kalmanbt_run(method, len(self.datas), HedgeSettings(train=self.p.train).train)


class Hedge(_HedgeIndicator):
    """Estimates log y = mean + hedge_ratio x log x, by any hedge method.

    Give it y and then x; further feeds make a basket. It buffers `train` bars, fits on them,
    replays them, and publishes from the next bar on. From then, `fitted.values` has what training
    found. Keywords other than those below go to the method. With `kalman-auto` you get a
    `KalmanAutoHedge`, which has other lines.

    Lines:
        spread: What is left of log y, per unit of gross exposure.
        hedge_ratio: Of the first x, from earlier bars only. Further feeds add `hedge_ratio_2`,
            `hedge_ratio_3` and so on.
        mean: The constant, from earlier bars only.
        innovation: The bar's prediction error, in the filter's own standard deviations.

    Example:
        self.hedge = Hedge(self.data0, self.data1, method="kalman", alpha=1e-6)
    """

    lines: Lines = ("spread", "hedge_ratio", "mean", "innovation")
    params: Params = (("method", "kalman"), ("train", None))
    plotlines = {name: {"_plotskip": True} for name in (*lines[2:], *ratio_names(MOST_LEGS))}


class LeastSquaresHedge(Hedge):
    """The least-squares fit of the training bars, kept for good. The lines are those of `Hedge`."""

    params = (("method", "ls"),)


class RollingLeastSquaresHedge(Hedge):
    """Least squares on the `train` bars before each bar. The lines are those of `Hedge`."""

    params = (("method", "rolling-ls"),)


class KalmanHedge(Hedge):
    """The book's Kalman filter, in which the mean and the hedge ratio are random walks.

    It starts from least squares on the training bars. The lines are those of `Hedge`: `spread`,
    `hedge_ratio`, `mean` and `innovation`. The mean and the ratio at a bar use earlier bars only.

    Example:
        self.hedge = KalmanHedge(self.data0, self.data1, train=250, alpha=1e-6)
        self.score = ZScore(self.hedge.spread)
    """

    params = (("method", "kalman"),)


class KalmanMomentumHedge(Hedge):
    """As `KalmanHedge`, but the hedge ratio also has a velocity, and so can follow a drift."""

    params = (("method", "kalman-momentum"),)


class KalmanPartialHedge(Hedge):
    """As `KalmanHedge`, but the residual is a state too, which decays by `rho` on each bar."""

    params = (("method", "kalman-partial"),)


class JohansenHedge(Hedge):
    """The combination that reverts most strongly over the training bars, kept for good.

    The lines are those of `Hedge`.
    """

    params = (("method", "johansen"),)


class KalmanChanHedge(Hedge):
    """The filter of E. Chan's Algorithmic Trading, on prices and not logs. `train` may be 0.

    `mean` and `hedge_ratio` include the bar's own prices, and `innovation` is the score.
    """

    params = (("method", "kalman-chan"),)


class KalmanAutoHedge(_HedgeIndicator):
    """A hedge that tunes itself, and does not depend on the unit of any price.

    Fifty small Kalman filters run side by side, each weighted by how well it has been predicting.
    They differ in how fast the spread reverts, and two say that it does not. It starts from the
    first 63 bars, and publishes from bar `train` on. Every line includes the bar's own prices.

    Lines:
        score: Roughly the yearly Sharpe ratio of selling the spread a bar from now, on daily bars.
        hedge_ratio: Of the first x. Further feeds add `hedge_ratio_2` and so on.
        hedge_ratio_sd: Its standard deviation.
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
document(Hedge, ["method", "train"])
