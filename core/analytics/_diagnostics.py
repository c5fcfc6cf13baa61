"""Is the filter's model right, and where does the spread return come from?"""

import math
from collections.abc import Mapping

import numpy as np

from kalmanbt.filters import persistence
from kalmanbt.numerics import Floats, Number
from kalmanbt.rules import spread

_LAGS_TESTED, _MOST_CORRELATED, _MOST_MISSIZED = 5, 0.15, 1.25


def half_life_of_slope(slope: Number) -> Number:
    """Bars for a deviation to halve at this AR(1) slope. Infinite if it does not revert."""
    with np.errstate(divide="ignore"):
        bars: Number = np.log(2) / np.abs(np.log(np.clip(slope, 0, 1)))
    return bars


def half_life(series: Floats) -> float:
    return float(half_life_of_slope(persistence(series))) if len(series) > 3 else math.nan


def autocorrelation(series: Floats, lags: int) -> Floats:
    """At lags 1 to `lags`."""
    centred = series - series.mean()
    products = [np.sum(centred[lag:] * centred[:-lag]) for lag in range(1, lags + 1)]
    squares = np.sum(centred**2)
    return np.array(products) / squares if squares > 0 else np.full(lags, np.nan)


def innovation_summary(standardised: Floats) -> dict[str, float]:
    """A right model gives mean 0, deviation 1 and no autocorrelation."""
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
    """Whether innovations are white, and of the right size.

    No model of real prices is exact, so a long history is held to what matters in practice, and a
    short one to three standard errors.
    """
    chance, size = 3 / math.sqrt(bars), max(summary["innovation_std"], 1e-300)
    is_white = not abs(summary["innovation_worst_autocorrelation"]) > max(_MOST_CORRELATED, chance)
    return is_white, abs(math.log(size)) <= max(math.log(_MOST_MISSIZED), chance / math.sqrt(2))


def variance_removed(logs: Floats, weights: Floats) -> float:
    """The share of the variance of y's moves that goes if each is hedged as of the bar before."""
    moves = np.diff(logs, axis=1)
    hedged = (weights[:, :-1] * moves).sum(axis=0) / weights[0, :-1]
    return (
        float(1 - hedged.var() / moves[0].var()) if len(hedged) > 2 and moves[0].std() else math.nan
    )


def split_spread_return(signal: Floats, logs: Floats, estimates: Floats) -> tuple[Floats, Floats]:
    """Each bar's spread return, as what prices did to the position and what revision added.

    `estimates` has rows for mu and the gammas. The two meet at today's prices under yesterday's
    estimate, so they sum to the whole.
    """
    spreads = spread(tuple(logs), estimates[0], tuple(estimates[1:]))
    unrevised = spread(tuple(logs[:, 1:]), estimates[0, :-1], tuple(estimates[1:, :-1]))
    held = signal[:-1]
    earned, revised = held * (unrevised - spreads[:-1]), held * (spreads[1:] - unrevised)
    return np.r_[0.0, np.nan_to_num(earned)], np.r_[0.0, np.nan_to_num(revised)]
