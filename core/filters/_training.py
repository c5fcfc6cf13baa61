"""Start the book's Kalman hedge filters from the training bars."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from kalmanbt.filters._kalman_basket import BasketKalman, ExtraStates, HedgeModel
from kalmanbt.filters._kalman_pair import BasicKalman, MomentumKalman, PartialKalman
from kalmanbt.filters._likelihood import maximise_likelihood
from kalmanbt.filters._line import HedgeRegression, fit_line, persistence
from kalmanbt.filters._stream import CompiledStream, Fitted, Stream
from kalmanbt.numerics import Floats


def _stream(model: HedgeModel) -> Stream:
    if len(model.origin) > 2:
        return BasketKalman(model)
    numbers = (*model.state[:2], *model.p, *model.q, model.r, *model.origin)
    if model.extra == ExtraStates.NONE:
        return CompiledStream(BasicKalman(*numbers))
    if model.extra == ExtraStates.VELOCITIES:
        return CompiledStream(MomentumKalman(*numbers))
    return CompiledStream(PartialKalman(*numbers, model.rho))  # type: ignore[call-arg]


def _start(
    logs: Floats,
    alpha: float,
    fit: str,
    center: bool,
    extended: Callable[[HedgeModel, HedgeRegression], HedgeModel] = lambda model, line: model,
    fits_rho: bool = False,
) -> Stream:
    """`extended` adds states to the model in which mu and the gammas are random walks."""
    origin = logs.mean(axis=1) if center else np.zeros(len(logs))
    line = fit_line(logs - origin[:, np.newaxis])
    variances = (line.ve, *line.vg)

    def model_for(alpha: float) -> HedgeModel:
        p, q = tuple(v / logs.shape[1] for v in variances), tuple(alpha * v for v in variances)
        return extended(HedgeModel((line.mu, *line.gammas), p, q, line.ve, tuple(origin)), line)

    if fit == "mle":
        model, fitted = maximise_likelihood(model_for, _stream, logs, fits_rho)
    else:
        model = model_for(alpha)
        fitted = Fitted({"rho": model.rho} if fits_rho else {})
    stream = _stream(model)
    stream.fitted = fitted
    return stream


def start_basic(logs: Floats, *, alpha: float, fit: str, center: bool) -> Stream:
    return _start(logs, alpha, fit, center)


def start_momentum(logs: Floats, *, alpha: float, fit: str, center: bool) -> Stream:
    def with_velocities(model: HedgeModel, line: HedgeRegression) -> HedgeModel:
        state = model.state + (0.0,) * len(line.gammas)
        p, q = model.p + model.p[1:], model.q + model.q[1:]
        return replace(model, state=state, p=p, q=q, extra=ExtraStates.VELOCITIES)

    return _start(logs, alpha, fit, center, with_velocities)


def start_partial(
    logs: Floats, *, alpha: float, fit: str, center: bool, rho: float | Literal["auto"]
) -> Stream:
    def with_residual(model: HedgeModel, line: HedgeRegression) -> HedgeModel:
        decay = rho
        if isinstance(decay, str):
            decay = float(np.clip(persistence(line.residuals), -0.999, 0.999))
        p, q = (*model.p, line.ve), (*model.q, (1 - decay**2) * line.ve)
        return HedgeModel((*model.state, 0.0), p, q, 0.0, model.origin, ExtraStates.RESIDUAL, decay)

    return _start(logs, alpha, fit, center, with_residual, fits_rho=isinstance(rho, str))
