"""Diagnose a filter: whether its model fits, how well it hedges, and what its spread earns."""

import math
from collections.abc import Mapping

import numpy as np

from kalmanbt.filters import ar1_slope
from kalmanbt.numerics import Floats, Number
from kalmanbt.rules import spread

# Innovations are white if no autocorrelation at so many lags is beyond this size.
_LAGS_TESTED = 5
_LARGEST_AUTOCORRELATION = 0.15
# They are of the right size if their standard deviation is within this factor of 1.
_LARGEST_SIZE_FACTOR = 1.25


def half_life_of_slope(slope: Number) -> Number:
    """Count the bars in which a deviation halves at this AR(1) slope. Infinite if it never does."""
    with np.errstate(divide="ignore"):
        bars: Number = np.log(2) / np.abs(np.log(np.clip(slope, 0, 1)))
    return bars


def half_life(series: Floats) -> float:
    """Estimate the bars in which a series goes halfway back to its mean, by an AR(1) fit."""
    return float(half_life_of_slope(ar1_slope(series))) if len(series) > 3 else math.nan


def autocorrelation(series: Floats, lags: int) -> Floats:
    """Compute a series' autocorrelations at lags 1 to `lags`. They are NaN if it is constant."""
    centred = series - series.mean()
    products = [np.sum(centred[lag:] * centred[:-lag]) for lag in range(1, lags + 1)]
    squares = np.sum(centred**2)
    return np.array(products) / squares if squares > 0 else np.full(lags, np.nan)


def innovation_summary(standardised: Floats) -> dict[str, float]:
    """Measure the mean, deviation and autocorrelation of a filter's standardised prediction errors.

    A right model gives mean 0, deviation 1 and no autocorrelation. With under three errors, the
    summary is empty.
    """
    known = standardised[np.isfinite(standardised)]
    if len(known) < 3:
        return {}
    correlations = autocorrelation(known, min(_LAGS_TESTED, len(known) - 1))
    return {
        "innovation_mean": float(known.mean()),
        "innovation_std": float(known.std(ddof=1)),
        "innovation_autocorrelation": float(correlations[0]),
        "innovation_worst_autocorrelation": float(correlations[np.abs(correlations).argmax()]),
    }


def innovation_fit(summary: Mapping[str, float], bars: int) -> tuple[bool, bool]:
    """Whether a filter's innovations are white, and whether they are of the right size.

    `summary` is from `innovation_summary`. No model of real prices is exact, so a long history is
    held to what matters in practice, and a short one to three standard errors.
    """
    three_errors = 3 / math.sqrt(bars)
    correlation_limit = max(_LARGEST_AUTOCORRELATION, three_errors)
    log_size_limit = max(math.log(_LARGEST_SIZE_FACTOR), three_errors / math.sqrt(2))

    size = max(summary["innovation_std"], 1e-300)
    # An autocorrelation of NaN counts as white.
    is_white = not abs(summary["innovation_worst_autocorrelation"]) > correlation_limit
    is_right_size = abs(math.log(size)) <= log_size_limit
    return is_white, is_right_size


def variance_removed(logs: Floats, weights: Floats) -> float:
    """Measure the share of the variance of y's moves that a hedge removes.

    That is 1 - Var(dy - gamma dx) / Var(dy), where each move is hedged by the weights of the bar
    before. `logs` and `weights` are (leg, bar).
    """
    moves = np.diff(logs, axis=1)
    hedged = (weights[:, :-1] * moves).sum(axis=0) / weights[0, :-1]
    if len(hedged) > 2 and moves[0].std():
        return float(1 - hedged.var() / moves[0].var())
    return math.nan


def split_spread_return(signal: Floats, logs: Floats, estimates: Floats) -> tuple[Floats, Floats]:
    """Split each bar's spread return into the parts from price moves and from hedge revisions.

    The first is the change in the spread under the previous bar's estimate. The second is the rest,
    which comes from updating that estimate. `logs` is (leg, bar), and `estimates` has rows for mu
    and the gammas.
    """
    spreads = spread(tuple(logs), estimates[0], tuple(estimates[1:]))
    unrevised = spread(tuple(logs[:, 1:]), estimates[0, :-1], tuple(estimates[1:, :-1]))
    held = signal[:-1]
    earned = held * (unrevised - spreads[:-1])
    revised = held * (spreads[1:] - unrevised)
    return np.r_[0.0, np.nan_to_num(earned)], np.r_[0.0, np.nan_to_num(revised)]
