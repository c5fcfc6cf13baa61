"""Start the Kalman hedge filters from the training bars."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt.filters._kalman_hedge import BasicKalman, ThreeStateKalman
from kalmanbt.filters._least_squares import Line, fit_line, persistence
from kalmanbt.filters._likelihood import maximise_likelihood
from kalmanbt.filters._stream import HEDGE_OUTPUTS, CompiledStream, Fitted


def _start(
    build: Callable[..., Any],
    y: Floats,
    x: Floats,
    alpha: Any,
    fit: str,
    center: bool,
    free: dict[str, str],
) -> CompiledStream:
    """`free` maps the state's fields that maximum likelihood may move to their reported names."""
    y0, x0 = (y.mean(), x.mean()) if center else (0.0, 0.0)
    line = fit_line(y - y0, x - x0)

    def state_for(alpha: Any) -> Any:
        shared = {"mu": line.mu, "gamma": line.gamma, "y0": y0, "x0": x0}
        priors = {"p00": line.ve / len(y), "p11": line.vg / len(y)}
        noise = {"q_mu": alpha * line.ve, "q_gamma": alpha * line.vg}
        return build(line, alpha, **shared, **priors, **noise)

    if fit == "mle":
        state, fitted = maximise_likelihood(state_for, free, y, x)
    else:
        state = state_for(alpha)
        fitted = Fitted({"rho": state.rho} if "rho" in free else {})
    return CompiledStream(state, HEDGE_OUTPUTS, fitted=fitted)


_RANDOM_WALKS = {"q_mu": "q_mu", "q_gamma": "q_gamma"}


def start_basic(y: Floats, x: Floats, *, alpha: Any, fit: str, center: bool) -> CompiledStream:
    def build(line: Line, alpha: Any, **common: Any) -> BasicKalman:
        return BasicKalman(r=line.ve, **common)

    return _start(build, y, x, alpha, fit, center, _RANDOM_WALKS | {"r": "r"})


def start_momentum(y: Floats, x: Floats, *, alpha: Any, fit: str, center: bool) -> CompiledStream:
    def build(line: Line, alpha: Any, **common: Any) -> ThreeStateKalman:
        p22, q_third = line.vg / len(y), alpha * line.vg
        return ThreeStateKalman(
            p22=p22, q_third=q_third, r=line.ve, drift=1.0, load=0.0, rho=1.0, **common
        )

    free = _RANDOM_WALKS | {"q_third": "q_velocity", "r": "r"}
    return _start(build, y, x, alpha, fit, center, free)


def start_partial(
    y: Floats, x: Floats, *, alpha: Any, fit: str, center: bool, rho: Any
) -> CompiledStream:
    def build(line: Line, alpha: Any, **common: Any) -> ThreeStateKalman:
        decay = float(np.clip(persistence(line.residuals), -0.999, 0.999)) if rho == "auto" else rho
        q_third = (1 - decay**2) * line.ve
        return ThreeStateKalman(
            p22=line.ve, q_third=q_third, r=0.0, drift=0.0, load=1.0, rho=decay, **common
        )

    free = _RANDOM_WALKS | {"q_third": "q_spread"} | ({"rho": "rho"} if rho == "auto" else {})
    return _start(build, y, x, alpha, fit, center, free)
