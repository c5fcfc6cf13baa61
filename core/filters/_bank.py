"""The steps that the self-tuning filters, `kalman-auto` and `auto`, have in common.

Each is a bank: many small Kalman filters that run side by side, weighted by how well they have been
predicting. docs/methods.md describes the design, under "Self-tuning filters".
"""

import math

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats, formula
from kalmanbt.settings import BANK_START

# Turns a bar's Sharpe ratio into a year's, on daily bars.
SQRT_BARS_A_YEAR = 16.0
LEAST_VARIANCE = 1e-12
# The share of the weights that goes back to the prior on each bar.
_PRIOR_SHARE = 0.001
# The variance of moves is an exponential mean over about this many bars.
_VOLATILITY_BARS = 40
# In variances: the most that a squared move counts for, and where a squared error becomes a jump.
_LARGEST_SQUARED_MOVE = 16
_SQUARED_JUMP = 9


def first_changes(logs: Floats) -> Floats:
    """Take the changes in (leg, bar) log prices over the first `BANK_START` bars.

    A bank starts from those alone, however long the training is.
    """
    if logs.shape[1] < BANK_START:
        raise InputError(f"The filter starts from {BANK_START} bars, and has {logs.shape[1]}.")
    return np.diff(logs[:, :BANK_START], axis=1)


def decay_factor(half_life: Floats) -> Floats:
    """Turn half-lives in bars into rho, the share of a state that is left after one bar."""
    return 0.5 ** (1 / half_life)


@formula
def assess_error(error: float, variance: float) -> tuple[float, float, float]:
    """Standardise a prediction error, and give its likelihood and the variance to update with.

        standardised    = error / sqrt(variance)
        likelihood      = (1 + standardised^2 / 3)^-3 / sqrt(variance)
        update variance = max(variance, error^2 / 9)

    The likelihood is Student's t with 5 degrees of freedom, up to a constant, so that one wild bar
    cannot end a model. Beyond three deviations, the rest of an error is taken as a jump.
    """
    inverse_deviation = 1 / math.sqrt(variance)
    standardised = error * inverse_deviation
    tail = 1 + standardised * standardised * (1 / 3)
    likelihood = inverse_deviation / (tail * tail * tail)
    update_variance = max(variance, error * error * (1 / _SQUARED_JUMP))
    return standardised, likelihood, update_variance


@formula
def mix_with_prior(weight: float, prior: float) -> float:
    """Move a model's weight a little towards its prior, so that a losing model can come back."""
    return (1 - _PRIOR_SHARE) * weight + _PRIOR_SHARE * prior


@formula
def next_variance(variance: float, move: float) -> float:
    """Update the running variance of price moves with one more, capped at 4 standard deviations."""
    change = min(move * move, _LARGEST_SQUARED_MOVE * variance) - variance
    return max(variance + change * (1 / _VOLATILITY_BARS), LEAST_VARIANCE)
