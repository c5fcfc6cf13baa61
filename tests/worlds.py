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


# Pairs and trends for comparing filters. Moves are about 1.2% a day, of which 0.7% are y's own.


def _hedged(rng, own, ratio=1.0, volatility=1.0):
    moves = 0.011 * volatility * rng.standard_normal(len(own))
    return _frame([(ratio * moves).cumsum() + own, moves.cumsum()])


def _decaying(shocks, half_life):
    return lfilter([1], [1, -(0.5 ** (1 / half_life))], shocks)


def gap_reverts(rng, bars, half_life, lasting=0.0):
    """`lasting` is the share of y's own variance that never comes back."""
    passing, kept = rng.normal(0, 0.007, (2, bars)) * np.sqrt([[1 - lasting], [lasting]])
    return _hedged(rng, _decaying(passing, half_life) + kept.cumsum(), rng.uniform(0.6, 1.4))


def ratio_wanders(rng, bars):
    ratio = 1 + rng.normal(0, 0.01, bars).cumsum()
    return _hedged(rng, _decaying(rng.normal(0, 0.007, bars), 6), ratio)


def comes_and_goes(rng, bars):
    """The gap reverts for a year or so, and then wanders for as long."""
    shocks, is_on = rng.normal(0, 0.007, bars), (rng.random(bars) < 1 / 250).cumsum() % 2 == 0
    return _hedged(rng, _decaying(shocks * is_on, 6) + (shocks * ~is_on).cumsum())


def stormy(rng, bars):
    """Fat tails, bursts of volatility, and two lasting jumps a year."""
    volatility = np.exp(_decaying(rng.normal(0, 0.08, bars), 35))
    jumps = rng.normal(0, 0.05, bars) * (rng.random(bars) < 2 / 252)
    gap = _decaying(0.005 * volatility * rng.standard_t(4, bars), 6)
    return _hedged(rng, gap + jumps.cumsum(), 1.0, volatility)


def banded(rng, bars):
    """Unlike any filter's model: the gap wanders freely, and is pushed back only beyond 4%."""
    gap, last = np.empty(bars), 0.0
    for bar, shock in enumerate(rng.normal(0, 0.007, bars)):
        gap[bar] = last = last - 0.3 * (last - np.clip(last, -0.04, 0.04)) + shock
    return _hedged(rng, gap)


def overshooting(rng, bars):
    """Unlike any filter's model: a move in the gap goes on for some days before it reverts."""
    return _hedged(rng, _decaying(_decaying(rng.normal(0, 0.005, bars), 2), 10))


def drift_persists(rng, bars, half_life=60):
    """The drift is worth a yearly Sharpe ratio of 2 either way."""
    drift = _decaying(rng.normal(0, np.sqrt(1 - 0.25 ** (1 / half_life)), bars), half_life)
    return _frame(0.01 * (drift / 8 + rng.standard_normal(bars)).cumsum())


def bull_and_bear(rng, bars):
    """Unlike any filter's model: a steady rise or fall that flips about once a year."""
    side = (-1.0) ** (rng.random(bars) < 1 / 250).cumsum()
    return _frame(0.01 * (side / 10 + rng.standard_normal(bars)).cumsum())


# Related random walks with nothing to earn, and a fault in the data of every other leg. Half the
# time that begins with the first.


def _faulty(rng, bars, legs, own, spoil):
    logs = rng.normal(0, 0.01, bars).cumsum() + rng.normal(0, own / 2**0.5, (legs, bars)).cumsum(
        axis=1
    )
    for leg in range(rng.integers(min(legs, 2)), legs, 2):
        logs[leg] = spoil(logs[leg])
    return _frame(logs)


def bad_ticks(rng, bars, legs, size=0.08, share=0.01, lasting=2):
    def spoil(logs):
        errors = rng.normal(0, size, bars) * (rng.random(bars) < share)
        return logs + lfilter(np.ones(lasting), [1], errors)

    return _faulty(rng, bars, legs, 0.004, spoil)


def raw_dividends(rng, bars, legs, size=0.02, every=63):
    """All legs pay, each on dates of its own."""
    since = (np.arange(bars) + rng.integers(every, size=(legs, 1))) % every
    return _faulty(rng, bars, legs, 0.002, lambda logs: logs) * np.exp(size * since.T / every)


def stale_leg(rng, bars, legs, share=0.5):
    def spoil(logs):
        return logs[np.maximum.accumulate(np.where(rng.random(bars) < share, 0, np.arange(bars)))]

    return _faulty(rng, bars, legs, 0.003, spoil)


def dates_off(rng, bars, legs, lag=2):
    return _faulty(rng, bars, legs, 0.005, lambda logs: np.r_[logs[:1].repeat(lag), logs[:-lag]])
