"""Noise variances by maximum likelihood."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError
from kalmanbt.filters._kalman_basket import ExtraStates, HedgeModel
from kalmanbt.filters._stream import Fitted, Stream
from kalmanbt.numerics import Floats
from kalmanbt.rules import for_each_hedge

_MAX_ITERATIONS = 300
# The surface can have several peaks, so the search starts from slow, middling and fast filters.
_STARTING_ALPHAS = (1e-6, 1e-4, 1e-2)
# Variances are searched as logs, from this far below their training scale to this far above.
_BELOW, _ABOVE = 28.0, 5.0
_LEAST_SPREAD_SHARE = 0.1
_SCANNED = np.array([0.0, -2, 2, -5, 5, -9, 9, -14, 14, -20, 20])
_REFUSED = 1e6


def _free(model: HedgeModel, fits_rho: bool) -> dict[str, float]:
    """What the search may move, under the names that the report uses."""
    legs = len(model.origin)
    extra = {
        ExtraStates.VELOCITIES: for_each_hedge("q_velocity", legs),
        ExtraStates.RESIDUAL: ("q_spread",),
    }
    names = ("q_mu", *for_each_hedge("q_gamma", legs), *extra.get(model.extra, ()))
    free = dict(zip(names, model.q, strict=True))
    return free | ({"r": model.r} if model.r else {}) | ({"rho": model.rho} if fits_rho else {})


def _mean_loss(error: Floats, variance: Floats) -> float:
    """Minus the mean log-likelihood of a bar."""
    return float(0.5 * np.mean(np.log(2 * np.pi * variance) + error**2 / variance))


def _best_search(
    loss: Callable[[Floats], float],
    starts: Iterable[ArrayLike],
    bounds: Sequence[tuple[float, float]],
    bars: int,
    remedy: str,
) -> tuple[Floats, Fitted]:
    """The best point, with its likelihood and a note if the search did not end there by itself."""
    from scipy.optimize import minimize

    options = {"maxiter": _MAX_ITERATIONS, "eps": 1e-5}
    searches = [
        minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options) for start in starts
    ]
    # Of searches that reach the same peak, prefer one that says it converged.
    best = min(searches, key=lambda search: search.fun - 1e-7 * search.success)
    failure = (
        f"Maximum likelihood did not converge ({str(best.message).strip(': ').lower()}). "
        f"The best values found are used; try a longer --train or {remedy}."
    )
    values = {"log_likelihood": -best.fun * bars, "converged": bool(best.success)}
    return best.x, Fitted(values, () if best.success else (failure,))


def fit_positive_parameters(
    errors_of: Callable[[Mapping[str, float]], Floats], given: Mapping[str, float]
) -> tuple[dict[str, float], Fitted]:
    """The values, from the `given` on, whose prediction errors and variances are likeliest."""
    middle, bars = np.log(list(given.values())), errors_of(given).shape[1]

    def values_at(point: Floats) -> dict[str, float]:
        return dict(zip(given, np.exp(point).tolist(), strict=True))

    def loss(point: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                found = _mean_loss(*errors_of(values_at(point)))
        except InputError:  # The values are outside what the model allows.
            return _REFUSED
        return min(found, _REFUSED) if math.isfinite(found) else _REFUSED

    def scanned(point: Floats) -> Floats:
        """A variance far too small has no slope to follow, so try each at many other sizes."""
        for direction in (np.ones(len(point)), *np.eye(len(point))):
            tried = np.clip(point + np.outer(_SCANNED, direction), middle - _BELOW, middle + _BELOW)
            point = min(tried, key=loss)
        return point

    bounds = list(zip(middle - _BELOW, middle + _BELOW, strict=True))
    search = partial(_best_search, loss, bounds=bounds, bars=bars, remedy="other --param values")
    point, fitted = search([middle, scanned(middle)])
    for _ in given:
        if loss(other := scanned(point)) > loss(point) - 1e-7:
            break
        point, fitted = search([other])
    return values_at(point), Fitted({**values_at(point), **fitted.values}, fitted.notes)


def absorption_notes(noise: float, variances: Floats, traded: str) -> list[str]:
    """Likelihood rewards predicting the next bar, which is best done by chasing what is traded."""
    share = noise / np.median(variances)
    note = (
        f"--fit mle left the {traded}'s own noise at {share:.1%} of the prediction variance, so "
        f"the filter absorbs the {traded} within a bar or two and trades on daily noise. "
        "Use --fit ls."
    )
    return [note] if share < _LEAST_SPREAD_SHARE else []


def maximise_likelihood(
    model_for: Callable[[float], HedgeModel],
    stream_of: Callable[[HedgeModel], Stream],
    logs: Floats,
    fits_rho: bool,
) -> tuple[HedgeModel, Fitted]:
    """Fit the noise of the model that `model_for(alpha)` builds."""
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
        error, variance = stream_of(decode(diffuse, point)).run(logs)[-3:-1, burn_in:]
        return _mean_loss(error, variance) if variance.min() > 0 else _REFUSED

    bounds = [
        (-3.8, 3.8) if name == "rho" else (middle - _BELOW, middle + _ABOVE)
        for name, middle in zip(names, encode(scale), strict=True)
    ]
    starts = (encode(model_for(alpha)) for alpha in _STARTING_ALPHAS)
    point, found = _best_search(loss, starts, bounds, logs.shape[1] - burn_in, "--center")
    model = decode(scale, point)
    variances = stream_of(model).run(logs)[-2]
    notes = (*found.notes, *absorption_notes(model.r or model.q[-1], variances, "spread"))
    return model, Fitted({**_free(model, fits_rho), **found.values}, notes)
