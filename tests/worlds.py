"""Simulated prices in which the truth is known. The benchmarks use these too."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def _frame(logs):
    logs = np.atleast_2d(logs)
    names = ["Y", "X"][: len(logs)] if len(logs) <= 2 else [f"S{n}" for n in range(len(logs))]
    return pd.DataFrame(50 * np.exp(logs.T), pd.bdate_range("2015", periods=logs.shape[1]), names)


def random_walks(rng, bars, legs):
    return _frame(rng.normal(0, 0.01, (legs, bars)).cumsum(axis=1))


def drifting(rng, bars, legs):
    """A rising market: about 20% a year."""
    return _frame(rng.normal(0.0008, 0.01, (legs, bars)).cumsum(axis=1))


def garch(rng, bars, legs):
    """Random walks with fat tails, and bursts of volatility that all legs share."""
    shocks, variance = rng.standard_t(4, (bars, legs + 1)) / np.sqrt(2), 1.0
    moves = np.empty((bars, legs))
    for bar, (common, *own) in enumerate(shocks):
        moves[bar] = np.sqrt(variance / 2) * (common + np.array(own))
        variance = 0.02 + variance * (0.88 + 0.1 * common**2)
    return _frame(0.01 * moves.cumsum(axis=0).T)


def closes_apart(rng, bars, legs):
    """One random walk, of which every other leg closes a fifth of a day before the rest."""
    walk = rng.normal(0, 0.01 / np.sqrt(5), 5 * bars).cumsum().reshape(bars, 5)
    own = rng.normal(0, 0.001, (legs, bars)).cumsum(axis=1)
    return _frame(walk.T[3 + np.arange(legs) % 2] + own)


def bouncing(rng, bars, legs):
    """Closes at the bid or the ask, 8 bps from the middle, on gaps that wander 20 bps a day."""
    market = rng.normal(0, 0.01, bars).cumsum()
    gaps = rng.normal(0, 0.002 / np.sqrt(2), (legs, bars)).cumsum(axis=1)
    return _frame(market + gaps + 0.0008 * rng.choice([-1, 1], (legs, bars)))


def stale(rng, bars, legs):
    """Random walks of which 30% of each move shows a day late."""
    return _frame(lfilter([0.7, 0.3], [1], rng.normal(0, 0.01, (legs, bars))).cumsum(axis=1))


def reverting(rng, bars, legs=2):
    """A pair with a real edge: its gap is AR(1) with 0.88, and shocks of 1.2%."""
    x = rng.normal(0, 0.01, bars).cumsum()
    return _frame([x + lfilter([1], [1, -0.88], rng.normal(0, 0.012, bars)), x])
