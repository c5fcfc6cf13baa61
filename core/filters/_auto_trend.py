"""The self-tuning trend filter `auto`: a bank of 17 Kalman filters of the drift in a price.

With v the running variance of the changes in log price, each model has one state, the drift m.

State, where the noise gives m a long-run standard deviation of strength / 16:
    m[t] = rho m[t-1] + noise

Observation:
    change[t] / sqrt(v) = m[t] + noise of variance 1

Sixteen models differ in the half-life behind rho, and in strength. The last has no drift.
`_bank.py` weights them, and docs/methods.md describes the design.
"""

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
# The half-life and strength of the model that says there is nothing to trade.
_NO_DRIFT = (1, 0)


def _starting_models() -> Floats:
    """Build the bank as (field, model). The fields are prior, weight, rho, Q, the drift and P."""
    half_life, strength = np.array([*product(_HALF_LIVES, _STRENGTHS), _NO_DRIFT]).T
    # The drifting models share half of the weight, and the last has the other half.
    prior = np.where(strength > 0, 0.5 / np.count_nonzero(strength), 0.5)
    rho = decay_factor(half_life)
    long_run_variance = (strength / SQRT_BARS_A_YEAR) ** 2
    q = (1 - rho**2) * long_run_variance
    drift = np.zeros(len(rho))
    return np.array([prior, prior, rho, q, drift, long_run_variance])


_STARTING_MODELS = _starting_models()


@kernel
def _run_series(models: Floats, carried: Floats, logs: Floats, out: Floats) -> None:
    """Step every model through the log prices, and fill `out` as `AutoTrendBank.run` describes.

    `carried` keeps the last log price, which is NaN at first, and v from one call to the next.
    """
    prior = models[0]
    weight = models[1]
    rho = models[2]
    q = models[3]
    drift = models[4]
    p = models[5]
    last_log = carried[0]
    v = carried[1]

    for bar in range(len(logs)):
        innovation = 0.0
        score = 0.0
        if not math.isnan(last_log):
            change = logs[bar] - last_log
            observed = change / math.sqrt(v)
            total_weight = 0.0
            for k in range(len(rho)):
                # Predict.
                predicted = rho[k] * drift[k]
                predicted_p = rho[k] * rho[k] * p[k] + q[k]

                # Update, with R = 1.
                error = observed - predicted
                standardised, likelihood, variance = assess_error(error, predicted_p + 1)
                gain = predicted_p / variance
                drift[k] = predicted + gain * error
                p[k] = (1 - gain) * predicted_p

                # Weigh the model by how well it predicted.
                innovation += weight[k] * standardised
                weight[k] *= likelihood
                total_weight += weight[k]

            for k in range(len(rho)):
                weight[k] = mix_with_prior(weight[k] * (1 / total_weight), prior[k])
                # The drift two bars on, which a trade that begins a bar from now will earn.
                score += weight[k] * rho[k] * rho[k] * drift[k]
            v = next_variance(v, change)

        last_log = logs[bar]
        trending = 1 - weight[-1]
        out[0, bar] = SQRT_BARS_A_YEAR * score
        out[1, bar] = trending
        out[2, bar] = innovation

    carried[0] = last_log
    carried[1] = v


class AutoTrendBank:
    """The stream of the trend filter `auto`. Its first bars of log prices set the starting v."""

    def __init__(self, logs: Floats) -> None:
        variance = max(float(np.mean(first_changes(logs) ** 2)), LEAST_VARIANCE)
        self.fitted = Fitted()
        self._models = _STARTING_MODELS.copy()
        self._carried = np.array([np.nan, variance])

    def run(self, seen: Floats) -> Floats:
        """Filter further (1, bar) log prices, and return rows of score, trending and innovation.

        The score is the expected drift, as a yearly Sharpe ratio. `trending` is the weight of the
        models that have a drift, and `innovation` the weighted mean of the standardised errors.
        """
        out = np.empty((3, seen.shape[1]))
        _run_series(self._models, self._carried, np.ascontiguousarray(seen[0]), out)
        return out
