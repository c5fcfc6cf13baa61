"""Users' own estimators, behind the interface of the built-in ones."""

import math
from typing import Protocol

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats
from kalmanbt.user_code import Role, UserClass


class HedgeEstimator(Protocol):
    """What a hedge method of your own needs. It estimates y = mu + gamma x, on log prices.

    Each bar is predicted before it is shown, so the estimator cannot look ahead. The keywords of
    its `__init__` are its parameters. It need not inherit from this; see `examples/my_hedge.py`.
    """

    def fit(self, y: Floats, x: Floats) -> None:
        """See the training bars. They are then replayed through `predict` and `update`."""

    def predict(self) -> tuple[float, float]:
        """Return (mu, gamma) for the next bar."""

    def update(self, y: float, x: float) -> None:
        """Learn from one bar."""


class TrendEstimator(Protocol):
    """What a trend filter of your own needs. It estimates the level of a price, a bar at a time.

    The keywords of its `__init__` are its parameters. It need not inherit from this; see
    `examples/my_trend.py`.
    """

    def update(self, price: float) -> float:
        """Learn from one bar and return the estimate, or NaN while there is none yet."""


def _fit(estimator: HedgeEstimator, logs: Floats) -> None:
    estimator.fit(logs[0].copy(), logs[1].copy())


def _plain_hedge(estimator: HedgeEstimator, logs: Floats) -> Floats:
    mus, gammas = [], []
    for y, x in zip(*logs.tolist(), strict=True):
        predicted = estimator.predict()
        try:
            mu, gamma = map(float, predicted)
        except (TypeError, ValueError):
            mu = gamma = math.nan
        if not math.isfinite(mu + gamma):
            raise InputError(
                f"{type(estimator).__name__}.predict must return two finite numbers, "
                f"(mu, gamma); got {predicted!r}."
            )
        mus.append(mu)
        gammas.append(gamma)
        estimator.update(y, x)
    return np.array([mus, gammas])


def _hedge_loop(estimator: HedgeEstimator, logs: Floats, out: Floats) -> None:
    for bar in range(logs.shape[1]):
        out[0, bar], out[1, bar] = estimator.predict()
        if not math.isfinite(out[0, bar] + out[1, bar]):
            raise ValueError
        estimator.update(logs[0, bar], logs[1, bar])


def _plain_trend(estimator: TrendEstimator, prices: Floats) -> Floats:
    estimates, numbers = [], (float, int, np.floating, np.integer)
    for price in prices[0].tolist():
        estimate = estimator.update(price)
        if not isinstance(estimate, numbers) or math.isinf(estimate):
            raise InputError(
                f"{type(estimator).__name__}.update must return the estimate as a number; "
                f"got {estimate!r}."
            )
        estimates.append(estimate)
    return np.array([estimates], dtype=float)


def _trend_loop(estimator: TrendEstimator, prices: Floats, out: Floats) -> None:
    begun = False
    for bar in range(prices.shape[1]):
        out[0, bar] = estimator.update(prices[0, bar])
        # Compiled code gives NaN where Python would raise, as for the root of a negative number.
        if math.isinf(out[0, bar]) or (begun and math.isnan(out[0, bar])):
            raise ValueError
        begun = not math.isnan(out[0, bar])
    if not begun:
        raise ValueError


HEDGE_ESTIMATOR = Role(
    "hedge estimator (a class with fit, predict and update)",
    ("fit", "predict", "update"),
    {"predict": 0, "update": 2},
    _plain_hedge,
    _hedge_loop,
    outputs=2,
    train=_fit,
)
TREND_ESTIMATOR = Role(
    "trend filter (a class with update)",
    ("update",),
    {"update": 1},
    _plain_trend,
    _trend_loop,
    outputs=1,
    lacks=("predict",),
)


class CustomStream:
    """In plain Python. The outputs that the user's class does not give are NaN."""

    def __init__(self, code: UserClass, role: Role, training: Floats, outputs: int) -> None:
        self.fitted = Fitted()
        self._code, self._role, self._outputs = code, role, outputs
        self._estimator = code.make(role, training)

    def run(self, seen: Floats) -> Floats:
        out = np.full((self._outputs, seen.shape[1]), np.nan)
        with self._code.blaming():
            out[: self._role.outputs] = self._role.plain(self._estimator, seen)
        return out
