"""Hedge estimators as indicators on two feeds or more: y first, then each x."""

import backtrader as bt
import numpy as np

from kalmanbt import InputError
from kalmanbt.filters import MOST_LEGS, Stream, filter_lines, hedge_inputs, ratio_names
from kalmanbt.indicators._base import (
    Lines,
    Params,
    StreamIndicator,
    Training,
    bound_method,
    document_method,
    with_lines,
)
from kalmanbt.numerics import Floats
from kalmanbt.settings import HedgeSettings, document


class _LineForEachHedge(type(StreamIndicator)):  # type: ignore[misc]
    def __call__(cls, *given: object, **params: object) -> object:
        legs = min(sum(isinstance(item, bt.LineRoot) for item in given), MOST_LEGS)
        more = tuple(name for name in ratio_names(legs) if name not in cls.lines.getlinealiases())
        return type(StreamIndicator).__call__(
            with_lines(cls, more) if more else cls, *given, **params
        )


class Hedge(StreamIndicator, metaclass=_LineForEachHedge):
    """Estimates log y = mean + hedge_ratio x log x, by any hedge method.

    Give it y and then x; further feeds make a basket. It buffers `train` bars, fits on them,
    replays them, and publishes from the next bar on. From then, `fitted.values` has what training
    found. Keywords other than those below go to the method.

    Lines:
        spread: What is left of log y, per unit of gross exposure.
        hedge_ratio: Of the first x, from earlier bars only. Further feeds add `hedge_ratio_2`,
            `hedge_ratio_3` and so on.
        mean: The constant, from earlier bars only.
        innovation: The bar's prediction error, in the filter's own standard deviations.

    Example:
        self.hedge = Hedge(self.data0, self.data1, method="kalman", alpha=1e-6)
    """

    _mindatas = 2
    lines: Lines = ("spread", "hedge_ratio", "mean", "innovation")
    params: Params = (("method", "kalman"), ("train", None))
    plotlines = {name: {"_plotskip": True} for name in (*lines[2:], *ratio_names(MOST_LEGS))}

    def __init__(self, *extra: object, **params: object) -> None:
        super().__init__(*extra)
        legs = len(self.datas)
        if legs < 2:
            raise InputError(f"{type(self).__name__} needs two feeds, y and x.")
        self.__method = method = bound_method(self.p.method, params, hedged=True)
        train = HedgeSettings(train=self.p.train).train
        method.require(legs, train)
        self._kalmanbt = Training(style=method.style, train=train)
        self.__buffer, self.__buffered = np.empty((legs, train)), 0
        self.__stream: Stream | None = None
        self.addminperiod(train + 1)

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        style, training = self.__method.style, self._kalmanbt
        seen, held = hedge_inputs(style, inputs), 0
        if self.__stream is None:
            held = min(training.train - self.__buffered, seen.shape[1])
            self.__buffer[:, self.__buffered : self.__buffered + held] = seen[:, :held]
            self.__buffered += held
            if self.__buffered < training.train:
                return {}
            self.__stream = self.__method.start(self.__buffer)
            training.fitted = self.__stream.fitted
            training.in_sample = filter_lines(style, self.__stream, self.__buffer)
        lines, unknown = filter_lines(style, self.__stream, seen[:, held:]), np.full(held, np.nan)
        return {name: np.append(unknown, line) for name, line in lines.items()} if held else lines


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


for _indicator in Hedge.__subclasses__():
    document_method(_indicator)
document(Hedge, ["method", "train"])
