"""Start `kalman`, `kalman-momentum` and `kalman-partial` from the training bars.

As in D. P. Palomar, Portfolio Optimization: Theory and Application (2025), section 15.6, least
squares on the T training bars gives mu, the gammas, the residuals' variance ve, and
vg = ve / Var(x) for each hedge x. The filter then runs from bar 0, with

    P = diag(ve, vg) / T        Q = alpha diag(ve, vg)        R = ve

`_kalman_pair.py` has each filter's equations and its step. `_kalman_basket.py` runs them for three
legs or more.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from kalmanbt.filters._hedge_regression import HedgeRegression, ar1_slope, fit_hedge_regression
from kalmanbt.filters._kalman_basket import BasketKalman, ExtraStates, HedgeModel
from kalmanbt.filters._kalman_pair import BasicKalman, MomentumKalman, PartialKalman
from kalmanbt.filters._likelihood import maximise_likelihood
from kalmanbt.filters._stream import CompiledStream, Fitted, Stream
from kalmanbt.numerics import Floats

# The most that an estimated rho may be in size, so that the residual decays and has some noise.
_LARGEST_RHO = 0.999


def _stream_for(model: HedgeModel) -> Stream:
    """Make the filter that runs a model: an unrolled one for a pair, or else the general one."""
    if len(model.origin) > 2:
        return BasketKalman(model)

    # Every pair filter's fields begin with mu, gamma, P's diagonal, Q's diagonal, r, y0 and x0.
    fields = (*model.state[:2], *model.p, *model.q, model.r, *model.origin)
    if model.extra == ExtraStates.NONE:
        return CompiledStream(BasicKalman(*fields))
    if model.extra == ExtraStates.VELOCITIES:
        return CompiledStream(MomentumKalman(*fields))
    return CompiledStream(PartialKalman(*fields, model.rho))  # type: ignore[call-arg]


def _start(
    logs: Floats,
    alpha: float,
    fit: str,
    center: bool,
    add_states: Callable[[HedgeModel, HedgeRegression], HedgeModel] = lambda model, _: model,
    fits_rho: bool = False,
) -> Stream:
    """Fit a Kalman hedge model to (leg, bar) training log prices, and return its filter at bar 0.

    `add_states` extends the basic model, in which mu and the gammas are random walks. If `fit` is
    "mle", the noise is found by maximum likelihood and `alpha` is not used.
    """
    origin = logs.mean(axis=1) if center else np.zeros(len(logs))
    regression = fit_hedge_regression(logs - origin[:, np.newaxis])
    variances = (regression.ve, *regression.vg)
    bars = logs.shape[1]

    def model_for(alpha: float) -> HedgeModel:
        """Build the model whose process noise is `alpha` times the training variances."""
        basic = HedgeModel(
            state=(regression.mu, *regression.gammas),
            p=tuple(variance / bars for variance in variances),
            q=tuple(alpha * variance for variance in variances),
            r=regression.ve,
            origin=tuple(origin),
        )
        return add_states(basic, regression)

    if fit == "mle":
        model, fitted = maximise_likelihood(model_for, _stream_for, logs, fits_rho)
    else:
        model = model_for(alpha)
        fitted = Fitted({"rho": model.rho} if fits_rho else {})

    stream = _stream_for(model)
    stream.fitted = fitted
    return stream


def start_basic(logs: Floats, *, alpha: float, fit: str, center: bool) -> Stream:
    """Start `kalman`, in which mu and the gammas are random walks, from training log prices."""
    return _start(logs, alpha, fit, center)


def start_momentum(logs: Floats, *, alpha: float, fit: str, center: bool) -> Stream:
    """Start `kalman-momentum`, in which each gamma has a velocity, from training log prices."""

    def add_velocities(model: HedgeModel, regression: HedgeRegression) -> HedgeModel:
        """Add a velocity for each gamma. It starts at 0, and has that gamma's variances."""
        return replace(
            model,
            state=model.state + (0.0,) * len(regression.gammas),
            p=model.p + model.p[1:],
            q=model.q + model.q[1:],
            extra=ExtraStates.VELOCITIES,
        )

    return _start(logs, alpha, fit, center, add_velocities)


def start_partial(
    logs: Floats, *, alpha: float, fit: str, center: bool, rho: float | Literal["auto"]
) -> Stream:
    """Start `kalman-partial`, in which the residual decays by `rho`, from training log prices.

    A `rho` of "auto" is the AR(1) slope of the training residuals, or is fitted with the noise.
    """

    def add_residual(model: HedgeModel, regression: HedgeRegression) -> HedgeModel:
        """Replace the observation's noise by a state that has the same long-run variance, ve."""
        decay = rho
        if isinstance(decay, str):
            slope = ar1_slope(regression.residuals)
            decay = float(np.clip(slope, -_LARGEST_RHO, _LARGEST_RHO))
        return HedgeModel(
            state=(*model.state, 0.0),
            p=(*model.p, regression.ve),
            q=(*model.q, (1 - decay**2) * regression.ve),
            r=0.0,
            origin=model.origin,
            extra=ExtraStates.RESIDUAL,
            rho=decay,
        )

    return _start(logs, alpha, fit, center, add_residual, fits_rho=isinstance(rho, str))
