"""Hedge estimators as indicators on two feeds: y first, x second."""

from typing import Any

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt._options import checked
from kalmanbt.filters._methods import hedge_method
from kalmanbt.filters._series import log_prices
from kalmanbt.filters._stream import Fitted, Stream
from kalmanbt.indicators._base import StreamIndicator, method_params
from kalmanbt.rules._spread import spread


class Hedge(StreamIndicator):
    """Any hedge `method`: a built-in name, or a `HedgeEstimator` of your own.

    Other keyword arguments go to the method. It buffers `train` bars, fits, replays them and
    publishes from the next bar on. `mean` and `hedge_ratio` at a bar use earlier bars only;
    `innovation` is the prediction error in standard deviations.
    """

    _mindatas = 2
    lines: Any = ("spread", "hedge_ratio", "mean", "innovation")
    params: Any = (("method", "kalman"), ("train", None))
    plotlines = {name: {"_plotskip": True} for name in lines[1:]}

    def __init__(self, *extra: Any, **params: Any) -> None:
        super().__init__(*extra)
        if len(self.datas) != 2:
            raise InputError(f"{type(self).__name__} needs two feeds, y and x.")
        self._method = hedge_method(self.p.method)
        self._params = method_params(self._method, params)
        self._train = checked("train", self.p.train)
        self._buffer, self._buffered = np.empty((2, self._train)), 0
        self._stream: Stream | None = None
        # The lines' in-sample values, and what the fit found. Known once the lines begin.
        self._training = np.empty((len(Hedge.lines.getlinealiases()), 0))
        self._fitted = Fitted()
        self.addminperiod(self._train + 1)

    def _compute(self, inputs: Floats) -> Floats:
        logs = np.array([log_prices(prices) for prices in inputs])
        out, held = np.full((len(self._training), logs.shape[1]), np.nan), 0
        if self._stream is None:
            held = min(self._train - self._buffered, logs.shape[1])
            self._buffer[:, self._buffered : self._buffered + held] = logs[:, :held]
            self._buffered += held
            if self._buffered < self._train:
                return out
            self._stream = self._method.start(*self._buffer, **self._params)
            self._training, self._fitted = _lines(self._stream, self._buffer), self._stream.fitted
        out[:, held:] = _lines(self._stream, logs[:, held:])
        return out


def _lines(stream: Stream, logs: Floats) -> Floats:
    y, x = logs
    mu, gamma, error, variance = stream.run(y, x)
    return np.array([spread(y, x, mu, gamma), gamma, mu, error / np.sqrt(variance)])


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
