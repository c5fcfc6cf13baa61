"""Noise variances by maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanbt.filters._kalman_basket import Extra, HedgeModel
from kalmanbt.filters._stream import Fitted, Stream, for_each_hedge
from kalmanbt.numerics import Floats

_MAX_ITERATIONS = 300
# The surface can have several peaks, so the search starts from slow, middling and fast filters.
_STARTING_ALPHAS = (1e-6, 1e-4, 1e-2)
# Variances are searched as logs, from this far below their training scale to this far above.
_BELOW, _ABOVE = 28.0, 5.0
_LEAST_SPREAD_SHARE = 0.1


def _free(model: HedgeModel, fits_rho: bool) -> dict[str, float]:
    """What the search may move, under the names that the report uses."""
    legs = len(model.origin)
    extra = {Extra.VELOCITIES: for_each_hedge("q_velocity", legs), Extra.RESIDUAL: ("q_spread",)}
    names = ("q_mu", *for_each_hedge("q_gamma", legs), *extra.get(model.extra, ()))
    free = dict(zip(names, model.q, strict=True))
    return free | ({"r": model.r} if model.r else {}) | ({"rho": model.rho} if fits_rho else {})


def _absorbed(model: HedgeModel, variances: Floats) -> list[str]:
    """Likelihood rewards predicting the next bar, which is best done by chasing the spread."""
    share = (model.r or model.q[-1]) / np.median(variances)
    note = (
        f"--fit mle left the spread's own noise at {share:.1%} of the prediction variance, so the "
        "filter absorbs the spread within a bar or two and trades on daily noise. Use --fit ls."
    )
    return [note] if share < _LEAST_SPREAD_SHARE else []


def maximise_likelihood(
    model_for: Callable[[float], HedgeModel],
    stream_of: Callable[[HedgeModel], Stream],
    logs: Floats,
    fits_rho: bool,
) -> tuple[HedgeModel, Fitted]:
    """Fit the noise of the model that `model_for(alpha)` builds."""
    from scipy.optimize import minimize

    scale, legs = model_for(1.0), len(logs)
    names, burn_in = list(_free(scale, fits_rho)), legs + 1

    def encode(model: HedgeModel) -> list[float]:
        return [
            np.arctanh(v) if n == "rho" else np.log(v) for n, v in _free(model, fits_rho).items()
        ]

    def decode(model: HedgeModel, point: Floats) -> HedgeModel:
        pairs = zip(names, point, strict=True)
        found = {name: float(np.tanh(v) if name == "rho" else np.exp(v)) for name, v in pairs}
        q = tuple(found.values())[: len(model.q)]
        return replace(model, q=q, r=found.get("r", model.r), rho=found.get("rho", model.rho))

    # A wide prior, so the least-squares start, fitted on these same bars, does not bias the fit.
    wide = (1e4 * scale.q[0], *(1e2 * q for q in scale.q[1:legs]), *scale.p[legs:])
    diffuse = replace(scale, p=wide)

    def loss(point: Floats) -> float:
        error, variance = stream_of(decode(diffuse, point)).run(logs)[-2:, burn_in:]
        if not variance.min() > 0:
            return 1e6
        return float(0.5 * np.mean(np.log(2 * np.pi * variance) + error**2 / variance))

    bounds = [
        (-3.8, 3.8) if name == "rho" else (middle - _BELOW, middle + _ABOVE)
        for name, middle in zip(names, encode(scale), strict=True)
    ]
    options = {"maxiter": _MAX_ITERATIONS, "eps": 1e-5}
    searches = [
        minimize(loss, encode(model_for(a)), method="L-BFGS-B", bounds=bounds, options=options)
        for a in _STARTING_ALPHAS
    ]
    # Of searches that reach the same peak, prefer one that says it converged.
    best = min(searches, key=lambda search: search.fun - 1e-7 * search.success)
    model = decode(scale, best.x)
    values = _free(model, fits_rho) | {
        "log_likelihood": -best.fun * (logs.shape[1] - burn_in),
        "converged": bool(best.success),
    }
    failure = (
        f"Maximum likelihood did not converge ({str(best.message).strip(': ').lower()}). "
        "The best values found are used; try a longer --train or --center."
    )
    notes = ([] if best.success else [failure]) + _absorbed(model, stream_of(model).run(logs)[-1])
    return model, Fitted(values, tuple(notes))
