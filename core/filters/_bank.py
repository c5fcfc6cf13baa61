"""What the self-tuning filters share: many small models, weighted by how well each predicts."""

import math

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats, formula
from kalmanbt.settings import BANK_START

# Turns a bar's Sharpe ratio into a year's, on daily bars.
SQRT_BARS_A_YEAR = 16.0
LEAST_VARIANCE = 1e-12
# The share of the weights that goes back to the prior on each bar, so that a model can return.
_FORGOTTEN = 0.001
_VOLATILITY_MEMORY = 40


def first_changes(logs: Floats) -> Floats:
    """What a bank starts from, however long the training is."""
    if logs.shape[1] < BANK_START:
        raise InputError(f"The filter starts from {BANK_START} bars, and has {logs.shape[1]}.")
    return np.diff(logs[:, :BANK_START], axis=1)


def decay_factor(half_life: Floats) -> Floats:
    return 0.5 ** (1 / half_life)


@formula
def assess_error(error: float, variance: float) -> tuple[float, float, float]:
    """The error in deviations, its likelihood, and the variance with which to learn from it.

    The likelihood is Student's t with 5 degrees of freedom, up to a constant, so that one wild bar
    cannot end a model. Beyond three deviations, the rest of an error is taken as a jump.
    """
    precision = 1 / math.sqrt(variance)
    standardised = error * precision
    tail = 1 + standardised * standardised * (1 / 3)
    return standardised, precision / (tail * tail * tail), max(variance, error * error * (1 / 9))


@formula
def mix_with_prior(share: float, prior: float) -> float:
    return (1 - _FORGOTTEN) * share + _FORGOTTEN * prior


@formula
def next_variance(variance: float, move: float) -> float:
    """A move counts for four deviations at most."""
    change = min(move * move, 16 * variance) - variance
    return max(variance + change * (1 / _VOLATILITY_MEMORY), LEAST_VARIANCE)
