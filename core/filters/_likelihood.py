"""Noise variances by maximum likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt.filters._stream import HEDGE_OUTPUTS, CompiledStream, Fitted

_MAX_ITERATIONS = 300
# The surface can have several peaks, so the search starts from slow, middling and fast filters.
_STARTING_ALPHAS = (1e-6, 1e-4, 1e-2)
# Variances are searched as logs, from this far below their training scale to this far above.
_BELOW, _ABOVE = 28.0, 5.0
_BURN_IN = 3


def maximise_likelihood(
    state_for: Callable[[float], Any], free: dict[str, str], y: Floats, x: Floats
) -> tuple[Any, Fitted]:
    """Fit the `free` fields of the state that `state_for(alpha)` builds."""
    from scipy.optimize import minimize

    scale = state_for(1.0)

    def encode(state: Any) -> list[float]:
        return [np.arctanh(state.rho) if f == "rho" else np.log(getattr(state, f)) for f in free]

    def decode(point: Floats) -> dict[str, float]:
        pairs = zip(free, point, strict=True)
        return {f: float(np.tanh(v) if f == "rho" else np.exp(v)) for f, v in pairs}

    # A wide prior, so the least-squares start, fitted on these same bars, does not bias the fit.
    diffuse = scale._replace(p00=1e4 * scale.q_mu, p11=1e2 * scale.q_gamma)

    def loss(point: Floats) -> float:
        stream = CompiledStream(diffuse._replace(**decode(point)), HEDGE_OUTPUTS)
        _, _, error, variance = stream.run(y, x)[:, _BURN_IN:]
        if not variance.min() > 0:
            return 1e6
        return float(0.5 * np.mean(np.log(2 * np.pi * variance) + error**2 / variance))

    bounds = [
        (-3.8, 3.8) if name == "rho" else (middle - _BELOW, middle + _ABOVE)
        for name, middle in zip(free, encode(scale), strict=True)
    ]
    options = {"maxiter": _MAX_ITERATIONS, "eps": 1e-5}
    searches = [
        minimize(loss, encode(state_for(a)), method="L-BFGS-B", bounds=bounds, options=options)
        for a in _STARTING_ALPHAS
    ]
    # Of searches that reach the same peak, prefer one that says it converged.
    best = min(searches, key=lambda search: search.fun - 1e-7 * search.success)
    found = decode(best.x)
    values: dict[str, Any] = {free[name]: value for name, value in found.items()}
    values |= {"log_likelihood": -best.fun * (len(y) - _BURN_IN), "converged": bool(best.success)}
    failure = (
        f"Maximum likelihood did not converge ({str(best.message).strip(': ').lower()}). "
        "The best values found are used; try a longer --train or --center."
    )
    return scale._replace(**found), Fitted(values, () if best.success else (failure,))
