"""Run a user's own hedge estimator or trend filter as if it were a built-in one.

Each kind has two loops. The plain one runs in Python, and explains a bad return value. Numba
compiles the other, which only raises at anything unusual, and so leaves that run to the plain one.
"""

import math
from typing import Protocol

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats
from kalmanbt.user_code import Role, UserClass


class HedgeEstimator(Protocol):
    """The interface of a hedge method of your own, which estimates y = mu + gamma x on log prices.

    Each bar is predicted before it is shown, so the estimator cannot look ahead. The keywords of
    its `__init__` are its parameters. It need not inherit from this; see `examples/my_hedge.py`.
    """

    def fit(self, y: Floats, x: Floats) -> None:
        """Fit to the training log prices, which are then replayed by `predict` and `update`."""

    def predict(self) -> tuple[float, float]:
        """Return (mu, gamma) for the next bar."""

    def update(self, y: float, x: float) -> None:
        """Learn from one bar's log prices."""


class TrendEstimator(Protocol):
    """The interface of a trend filter of your own, which estimates a price's level bar by bar.

    The keywords of its `__init__` are its parameters. It need not inherit from this; see
    `examples/my_trend.py`.
    """

    def update(self, price: float) -> float:
        """Learn from one bar and return the estimate, or NaN while there is none yet."""


def _train_hedge(estimator: HedgeEstimator, logs: Floats) -> None:
    """Call the estimator's `fit` with copies of the training log prices, which it may change."""
    estimator.fit(logs[0].copy(), logs[1].copy())


def _plain_hedge_loop(estimator: HedgeEstimator, logs: Floats) -> Floats:
    """Step a hedge estimator through (2, bar) log prices, and return rows of mu and gamma."""
    mus = []
    gammas = []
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


def _compiled_hedge_loop(estimator: HedgeEstimator, logs: Floats, out: Floats) -> None:
    """Step a compiled hedge estimator through (2, bar) log prices, into rows of mu and gamma."""
    for bar in range(logs.shape[1]):
        out[0, bar], out[1, bar] = estimator.predict()
        if not math.isfinite(out[0, bar] + out[1, bar]):
            raise ValueError
        estimator.update(logs[0, bar], logs[1, bar])


def _plain_trend_loop(estimator: TrendEstimator, prices: Floats) -> Floats:
    """Step a trend filter through (1, bar) prices, and return its estimates as one row."""
    number_types = (float, int, np.floating, np.integer)
    estimates = []
    for price in prices[0].tolist():
        estimate = estimator.update(price)
        if not isinstance(estimate, number_types) or math.isinf(estimate):
            raise InputError(
                f"{type(estimator).__name__}.update must return the estimate as a number; "
                f"got {estimate!r}."
            )
        estimates.append(estimate)
    return np.array([estimates], dtype=float)


def _compiled_trend_loop(estimator: TrendEstimator, prices: Floats, out: Floats) -> None:
    """Step a compiled trend filter through (1, bar) prices, into one row of estimates."""
    has_estimate = False
    for bar in range(prices.shape[1]):
        out[0, bar] = estimator.update(prices[0, bar])
        # Compiled code gives NaN where Python would raise, as for the root of a negative number.
        if math.isinf(out[0, bar]) or (has_estimate and math.isnan(out[0, bar])):
            raise ValueError
        has_estimate = not math.isnan(out[0, bar])
    if not has_estimate:
        raise ValueError


HEDGE_ESTIMATOR = Role(
    "hedge estimator (a class with fit, predict and update)",
    ("fit", "predict", "update"),
    {"predict": 0, "update": 2},
    _plain_hedge_loop,
    _compiled_hedge_loop,
    outputs=2,
    train=_train_hedge,
)
TREND_ESTIMATOR = Role(
    "trend filter (a class with update)",
    ("update",),
    {"update": 1},
    _plain_trend_loop,
    _compiled_trend_loop,
    outputs=1,
    lacks=("predict",),
)


class CustomStream:
    """A stream that steps a user's hedge estimator or trend filter in plain Python."""

    def __init__(self, code: UserClass, role: Role, training: Floats, outputs: int) -> None:
        self.fitted = Fitted()
        self._code = code
        self._role = role
        self._outputs = outputs
        self._estimator = code.trained_instance(role, training)

    def run(self, seen: Floats) -> Floats:
        """Step further (leg, bar) prices. Outputs that the user's class does not give are NaN."""
        out = np.full((self._outputs, seen.shape[1]), np.nan)
        with self._code.locate_errors():
            out[: self._role.outputs] = self._role.run_in_python(self._estimator, seen)
        return out
