"""Users' own estimators, in plain Python, behind the interface of the compiled ones."""

import math
from typing import Any, Protocol

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt.filters._stream import HEDGE_OUTPUTS, TREND_OUTPUTS, Fitted


class HedgeEstimator(Protocol):
    """Estimates y = mu + gamma x on log prices. A bar is predicted before it is shown."""

    def fit(self, y: Floats, x: Floats) -> None:
        """See the training bars. They are then replayed through `predict` and `update`."""

    def predict(self) -> tuple[float, float]:
        """Return (mu, gamma) for the next bar."""

    def update(self, y: float, x: float) -> None:
        """Learn from one bar."""


class TrendEstimator(Protocol):
    """Estimates the level of a price."""

    def update(self, price: float) -> float:
        """Learn from one bar and return the estimate, or NaN while there is none yet."""


class CustomHedge:
    def __init__(self, estimator: HedgeEstimator, y: Floats, x: Floats) -> None:
        self.fitted = Fitted()
        self._estimator = estimator
        estimator.fit(y.copy(), x.copy())

    def run(self, y: Floats, x: Floats) -> Floats:
        out = np.full((len(HEDGE_OUTPUTS), len(y)), np.nan)
        for bar, (y_now, x_now) in enumerate(zip(y.tolist(), x.tolist(), strict=True)):
            predicted: Any = self._estimator.predict()
            try:
                mu, gamma = map(float, predicted)
            except (TypeError, ValueError):
                mu = gamma = math.nan
            if not math.isfinite(mu + gamma):
                raise InputError(
                    f"{type(self._estimator).__name__}.predict must return two finite numbers, "
                    f"(mu, gamma); got {predicted!r}."
                )
            out[:2, bar] = mu, gamma
            self._estimator.update(y_now, x_now)
        return out


class CustomTrend:
    def __init__(self, estimator: TrendEstimator) -> None:
        self.fitted = Fitted()
        self._estimator = estimator

    def run(self, y: Floats, x: Floats) -> Floats:
        out = np.full((len(TREND_OUTPUTS), len(y)), np.nan)
        for bar, price in enumerate(y.tolist()):
            estimate = self._estimator.update(price)
            if not isinstance(estimate, int | float | np.number) or math.isinf(estimate):
                raise InputError(
                    f"{type(self._estimator).__name__}.update must return the estimate as a "
                    f"number; got {estimate!r}."
                )
            out[0, bar] = estimate
        return out
