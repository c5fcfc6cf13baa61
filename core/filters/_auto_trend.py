"""The trend filter `auto`: seventeen models of the drift in a price's volatility-scaled moves."""

import math
from itertools import product

import numpy as np

from kalmanbt.filters._bank import (
    LEAST_VARIANCE,
    SQRT_BARS_A_YEAR,
    assess_error,
    decay_factor,
    first_changes,
    mix_with_prior,
    next_variance,
)
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, kernel

_HALF_LIVES = (4, 16, 64, 256)
# The standard deviation of the drift, as a yearly Sharpe ratio.
_STRENGTHS = (0.5, 1, 2, 4)


def _starting_models() -> Floats:
    """Rows of prior, weight, rho, noise, drift and its variance. The last model has no drift."""
    half_life, strength = np.array([*product(_HALF_LIVES, _STRENGTHS), (1, 0)]).T
    prior = np.where(strength > 0, 0.5 / np.count_nonzero(strength), 0.5)
    rho, stationary = decay_factor(half_life), (strength / SQRT_BARS_A_YEAR) ** 2
    return np.array([prior, prior, rho, (1 - rho**2) * stationary, 0 * rho, stationary])


_MODELS = _starting_models()


@kernel
def _run_series(models: Floats, carried: Floats, logs: Floats, out: Floats) -> None:
    prior, weight, rho, noise = models[0], models[1], models[2], models[3]
    drift, p, last, v = models[4], models[5], carried[0], carried[1]
    for bar in range(len(logs)):
        innovation = score = 0.0
        if not math.isnan(last):
            change, total = logs[bar] - last, 0.0
            scaled = change / math.sqrt(v)
            for k in range(len(rho)):
                expected, unsure = rho[k] * drift[k], rho[k] * rho[k] * p[k] + noise[k]
                standardised, likelihood, variance = assess_error(scaled - expected, unsure + 1)
                gain = unsure / variance
                drift[k], p[k] = expected + gain * (scaled - expected), (1 - gain) * unsure
                innovation += weight[k] * standardised
                weight[k] *= likelihood
                total += weight[k]
            for k in range(len(rho)):
                weight[k] = mix_with_prior(weight[k] * (1 / total), prior[k])
                score += weight[k] * rho[k] * rho[k] * drift[k]
            v = next_variance(v, change)
        last = logs[bar]
        out[0, bar], out[1, bar], out[2, bar] = SQRT_BARS_A_YEAR * score, 1 - weight[-1], innovation
    carried[0], carried[1] = last, v


class AutoTrendBank:
    def __init__(self, logs: Floats) -> None:
        variance = max(float(np.mean(first_changes(logs) ** 2)), LEAST_VARIANCE)
        self.fitted, self._models = Fitted(), _MODELS.copy()
        self._carried = np.array([np.nan, variance])

    def run(self, seen: Floats) -> Floats:
        out = np.empty((3, seen.shape[1]))
        _run_series(self._models, self._carried, np.ascontiguousarray(seen[0]), out)
        return out
