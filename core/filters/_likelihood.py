"""Fit a filter's noise variances by maximum likelihood on the training bars, for `--fit mle`.

`maximise_likelihood` fits the built-in hedge filters, and `fit_positive_parameters` users' models.
Both search over the logs of the values, which keeps them positive.
"""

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
from kalmanbt.rules import names_per_hedge

_MAX_ITERATIONS = 300
_GRADIENT_STEP = 1e-5
# Two losses that differ by less than this are at the same peak.
_SAME_LOSS = 1e-7
# The loss of values that the model does not allow.
_REFUSED_LOSS = 1e6
# The surface can have several peaks, so the search starts from slow, middling and fast filters.
_STARTING_ALPHAS = (1e-6, 1e-4, 1e-2)
# How far the log of a value may go from its scale. A user's parameter has the wide range both
# ways. A built-in filter's variance has it downwards, and the narrow range upwards.
_WIDE_LOG_RANGE = 28.0
_NARROW_LOG_RANGE = 5.0
# rho is searched as its arctanh, and this keeps it within 0.999 of zero.
_LARGEST_ARCTANH = 3.8
# The changes that a coarse scan tries in the log of each parameter.
_SCAN_STEPS = np.array([0.0, -2, 2, -5, 5, -9, 9, -14, 14, -20, 20])
# A warning is given if the traded noise is less than this share of the prediction variance.
_LEAST_NOISE_SHARE = 0.1


def _free_parameters(model: HedgeModel, fits_rho: bool) -> dict[str, float]:
    """List the values of a hedge model that the search may move, under the report's names.

    They are Q's diagonal, then r unless it is zero, and then rho if it is fitted.
    """
    legs = len(model.origin)
    names = ["q_mu", *names_per_hedge("q_gamma", legs)]
    if model.extra == ExtraStates.VELOCITIES:
        names.extend(names_per_hedge("q_velocity", legs))
    elif model.extra == ExtraStates.RESIDUAL:
        names.append("q_spread")

    parameters = dict(zip(names, model.q, strict=True))
    if model.r:
        parameters["r"] = model.r
    if fits_rho:
        parameters["rho"] = model.rho
    return parameters


def _mean_loss(error: Floats, variance: Floats) -> float:
    """Compute minus the mean Gaussian log-likelihood of prediction errors with these variances."""
    return float(0.5 * np.mean(np.log(2 * np.pi * variance) + error**2 / variance))


def _minimise(
    loss: Callable[[Floats], float],
    starts: Iterable[ArrayLike],
    bounds: Sequence[tuple[float, float]],
    bars: int,
    remedy: str,
) -> tuple[Floats, Fitted]:
    """Minimise `loss`, the mean negative log-likelihood over `bars` bars, from each of `starts`.

    Returns the best point, and a `Fitted` with its log-likelihood and whether the search converged.
    If it did not, the `Fitted` has a note that suggests `remedy`.
    """
    from scipy.optimize import minimize

    options = {"maxiter": _MAX_ITERATIONS, "eps": _GRADIENT_STEP}
    searches = [
        minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options) for start in starts
    ]
    # Of searches that reach the same peak, prefer one that says it converged.
    best = min(searches, key=lambda search: search.fun - _SAME_LOSS * search.success)

    failure = (
        f"Maximum likelihood did not converge ({str(best.message).strip(': ').lower()}). "
        f"The best values found are used; try a longer --train or {remedy}."
    )
    values = {"log_likelihood": -best.fun * bars, "converged": bool(best.success)}
    return best.x, Fitted(values, () if best.success else (failure,))


def fit_positive_parameters(
    errors_of: Callable[[Mapping[str, float]], Floats], initial: Mapping[str, float]
) -> tuple[dict[str, float], Fitted]:
    """Find the likeliest values of a model's positive parameters, starting from `initial`.

    `errors_of(values)` runs the model, and gives a row of prediction errors and one of their
    variances. Returns the values, and what the report says of the fit.
    """
    start = np.log(list(initial.values()))
    bars = errors_of(initial).shape[1]
    lower = start - _WIDE_LOG_RANGE
    upper = start + _WIDE_LOG_RANGE

    def values_at(point: Floats) -> dict[str, float]:
        return dict(zip(initial, np.exp(point).tolist(), strict=True))

    def loss(point: Floats) -> float:
        """Run the model at these logs of its parameters, and give minus its mean log-likelihood."""
        try:
            with np.errstate(all="ignore"):
                mean_loss = _mean_loss(*errors_of(values_at(point)))
        except InputError:  # The values are outside what the model allows.
            return _REFUSED_LOSS
        return min(mean_loss, _REFUSED_LOSS) if math.isfinite(mean_loss) else _REFUSED_LOSS

    def coarse_scan(point: Floats) -> Floats:
        """Try the parameters at many other sizes, together and then singly, and return the best.

        A variance that is far too small has no slope for the optimiser to follow.
        """
        for direction in (np.ones(len(point)), *np.eye(len(point))):
            candidates = np.clip(point + np.outer(_SCAN_STEPS, direction), lower, upper)
            point = min(candidates, key=loss)
        return point

    bounds = list(zip(lower, upper, strict=True))
    search_from = partial(_minimise, loss, bounds=bounds, bars=bars, remedy="other --param values")
    point, fitted = search_from([start, coarse_scan(start)])

    # Search again while a scan finds a better place, at most once for each parameter.
    for _ in initial:
        restart = coarse_scan(point)
        if loss(restart) > loss(point) - _SAME_LOSS:
            break
        point, fitted = search_from([restart])

    values = values_at(point)
    return values, Fitted({**values, **fitted.values}, fitted.notes)


def absorption_notes(noise: float, variances: Floats, traded: str) -> list[str]:
    """Warn if a fit left so little `noise` that the filter absorbs the spread or price it trades.

    Likelihood rewards predicting the next bar, which is best done by chasing what is traded.
    `variances` are the filter's prediction variances, and `traded` is "spread" or "price".
    """
    share = noise / np.median(variances)
    note = (
        f"--fit mle left the {traded}'s own noise at {share:.1%} of the prediction variance, so "
        f"the filter absorbs the {traded} within a bar or two and trades on daily noise. "
        "Use --fit ls."
    )
    return [note] if share < _LEAST_NOISE_SHARE else []


def _with_wide_prior(unit_model: HedgeModel) -> HedgeModel:
    """Return a hedge model with much wider starting variances for mu and the gammas.

    Their starting values come from least squares on the same bars as the likelihood, so a tight
    prior would bias the fit. `unit_model` is the model at alpha = 1, whose Q is (ve, vg, ...).
    """
    legs = len(unit_model.origin)
    mu_variance = 1e4 * unit_model.q[0]
    gamma_variances = [1e2 * vg for vg in unit_model.q[1:legs]]
    return replace(unit_model, p=(mu_variance, *gamma_variances, *unit_model.p[legs:]))


def maximise_likelihood(
    model_for: Callable[[float], HedgeModel],
    stream_for: Callable[[HedgeModel], Stream],
    logs: Floats,
    fits_rho: bool,
) -> tuple[HedgeModel, Fitted]:
    """Fit a built-in hedge model's Q and R, and perhaps rho, to (leg, bar) training log prices.

    `model_for(alpha)` builds the model, and `stream_for(model)` its filter. Returns the fitted
    model, and what the report says of it.
    """
    unit_model = model_for(1.0)  # Its Q is the training variances, which set the search's scale.
    names = list(_free_parameters(unit_model, fits_rho))
    wide_model = _with_wide_prior(unit_model)
    burn_in = len(logs) + 1  # The first errors only show how wide the prior is.

    def to_point(model: HedgeModel) -> list[float]:
        """Turn a model into a point of the search: the logs of its variances, and rho's arctanh."""
        return [
            np.arctanh(value) if name == "rho" else np.log(value)
            for name, value in _free_parameters(model, fits_rho).items()
        ]

    def with_point(model: HedgeModel, point: Floats) -> HedgeModel:
        """Return a copy of the model with the Q, R and rho that a point stands for."""
        values = {
            name: float(np.tanh(coordinate) if name == "rho" else np.exp(coordinate))
            for name, coordinate in zip(names, point, strict=True)
        }
        q = tuple(values.values())[: len(model.q)]
        return replace(model, q=q, r=values.get("r", model.r), rho=values.get("rho", model.rho))

    def loss(point: Floats) -> float:
        """Run the filter from the wide prior, and give minus its mean log-likelihood."""
        outputs = stream_for(with_point(wide_model, point)).run(logs)
        error, variance = outputs[-3:-1, burn_in:]
        return _mean_loss(error, variance) if variance.min() > 0 else _REFUSED_LOSS

    bounds = []
    for name, scale in zip(names, to_point(unit_model), strict=True):
        if name == "rho":
            bounds.append((-_LARGEST_ARCTANH, _LARGEST_ARCTANH))
        else:
            bounds.append((scale - _WIDE_LOG_RANGE, scale + _NARROW_LOG_RANGE))

    starts = (to_point(model_for(alpha)) for alpha in _STARTING_ALPHAS)
    point, fitted = _minimise(loss, starts, bounds, logs.shape[1] - burn_in, "--center")
    model = with_point(unit_model, point)

    prediction_variances = stream_for(model).run(logs)[-2]
    spread_noise = model.r or model.q[-1]  # In kalman-partial, r is 0 and the spread is a state.
    notes = (*fitted.notes, *absorption_notes(spread_noise, prediction_variances, "spread"))
    return model, Fitted({**_free_parameters(model, fits_rho), **fitted.values}, notes)
