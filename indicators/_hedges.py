"""Hedge estimators as indicators on two feeds or more: y first, then each x."""

import backtrader as bt
import numpy as np

from kalmanbt import InputError
from kalmanbt.filters import (
    MOST_LEGS,
    Fitted,
    Stream,
    hedge_inputs,
    hedge_lines,
    ratio_names,
    resolve_method,
)
from kalmanbt.indicators._base import Lines, Params, StreamIndicator, bound_method, with_lines
from kalmanbt.numerics import Floats
from kalmanbt.settings import HedgeSettings


class _LineForEachHedge(type(StreamIndicator)):  # type: ignore[misc]
    def __call__(cls, *given: object, **params: object) -> object:
        legs = min(sum(isinstance(item, bt.LineRoot) for item in given), MOST_LEGS)
        more = tuple(name for name in ratio_names(legs) if name not in cls.lines.getlinealiases())
        return type(StreamIndicator).__call__(
            with_lines(cls, more) if more else cls, *given, **params
        )


class Hedge(StreamIndicator, metaclass=_LineForEachHedge):
    """Any hedge `method`: a built-in name, or a `HedgeEstimator` of your own.

    Other keyword arguments go to the method. It buffers `train` bars, fits, replays them and
    publishes from the next bar on. `mean` and `hedge_ratio` at a bar use earlier bars only;
    `innovation` is the prediction error in standard deviations. A third feed adds the line
    `hedge_ratio_2`, and so on. Once the lines begin, `fitted` has what training found.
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
        self._method = bound_method(resolve_method(self.p.method, hedged=True), params)
        self.style, self.train = self._method.style, HedgeSettings(train=self.p.train).train
        self._method.require(legs, self.train)
        self.fitted = Fitted()
        self._names = ("spread", "innovation", "mean", *ratio_names(legs))
        self._buffer, self._buffered = np.empty((legs, self.train)), 0
        self._stream: Stream | None = None
        self.addminperiod(self.train + 1)

    def _written(self) -> list[bt.LineBuffer]:
        return [getattr(self.lines, name) for name in self._names]

    def _compute(self, inputs: Floats) -> Floats:
        seen = hedge_inputs(self.style, inputs)
        out, held = np.full((len(self._names), seen.shape[1]), np.nan), 0
        if self._stream is None:
            held = min(self.train - self._buffered, seen.shape[1])
            self._buffer[:, self._buffered : self._buffered + held] = seen[:, :held]
            self._buffered += held
            if self._buffered < self.train:
                return out
            self._stream = self._method.start(self._buffer)
            self.fitted, replayed = (
                self._stream.fitted,
                hedge_lines(self.style, self._stream, self._buffer),
            )
            self.in_sample = dict(zip(self._names, replayed, strict=True))
        out[:, held:] = hedge_lines(self.style, self._stream, seen[:, held:])
        return out


class LeastSquaresHedge(Hedge):
    """The training fit, kept for good."""

    params = (("method", "ls"),)


class RollingLeastSquaresHedge(Hedge):
    """Refitted on the `train` bars before each bar."""

    params = (("method", "rolling-ls"),)


class KalmanHedge(Hedge):
    """Mean and hedge ratio as random walks. Takes `alpha`, `fit` and `center`."""

    params = (("method", "kalman"),)


class KalmanMomentumHedge(Hedge):
    """The hedge ratio also has a velocity. Takes `alpha`, `fit` and `center`."""

    params = (("method", "kalman-momentum"),)


class KalmanPartialHedge(Hedge):
    """The residual is an AR(1) state. Takes `alpha`, `rho`, `fit` and `center`."""

    params = (("method", "kalman-partial"),)


class JohansenHedge(Hedge):
    """The combination that reverts most strongly over the training bars, kept for good."""

    params = (("method", "johansen"),)


class KalmanChanHedge(Hedge):
    """Chan's filter, on prices. Takes `delta` and `ve`; `train` may be 0.

    `mean` and `hedge_ratio` include the bar's own prices, and `innovation` is the score.
    """

    params = (("method", "kalman-chan"),)
