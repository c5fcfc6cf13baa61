"""How much of the best of many trials is selection? After Bailey, Lopez de Prado and others."""

import math
from itertools import combinations
from statistics import NormalDist

import numpy as np

from kalmanbt._arrays import Floats, Ints
from kalmanbt._jit import compiled
from kalmanbt.analytics._metrics import sharpe, variance_from_sums

SLICES = 10
_CHUNK = 512


def slice_ends(first_bar: int, bars: int) -> Ints:
    """The last bar of each of SLICES near-equal stretches of the traded period."""
    return np.linspace(first_bar, bars - 1, SLICES + 1)[1:].round().astype(np.int64)


def deflated_sharpe(
    returns: Floats, trial_sharpes: Floats, bars_a_year: float, trials: int | None = None
) -> float:
    """The probability that the winner's true Sharpe is above the best that luck would give.

    `returns` are the winner's and `trial_sharpes` are annual. Trials count as independent,
    which errs on the strict side.
    """
    known = trial_sharpes[np.isfinite(trial_sharpes)] / math.sqrt(bars_a_year)
    trials, ratio, normal = trials or len(trial_sharpes), sharpe(returns, 1.0), NormalDist()
    if not math.isfinite(ratio):
        return math.nan
    best_by_luck = 0.0
    if trials > 1:
        # With one known result, take the scatter that a Sharpe estimate has under no skill.
        scatter = known.std(ddof=1) if len(known) > 1 else 1 / math.sqrt(len(returns))
        best_by_luck = scatter * (
            (1 - np.euler_gamma) * normal.inv_cdf(1 - 1 / trials)
            + np.euler_gamma * normal.inv_cdf(1 - 1 / (trials * math.e))
        )
    standard = (returns - returns.mean()) / returns.std()
    variance = 1 - np.mean(standard**3) * ratio + (np.mean(standard**4) - 1) / 4 * ratio**2
    if not variance > 0:
        return math.nan
    return normal.cdf((ratio - best_by_luck) * math.sqrt((len(returns) - 1) / variance))


@compiled
def _merits(sums: Floats, counts: Floats, half: Ints, start: int, out: Floats) -> int:
    """Signed squared Sharpe, which ranks as Sharpe does, of a chunk of trials on some slices."""
    size, bars = min(_CHUNK, sums.shape[2] - start), 0.0
    for moment in range(2):
        total = out[moment]
        for trial in range(size):
            total[trial] = 0.0
        for part in half:
            row = sums[part, moment, start:]
            for trial in range(size):
                total[trial] += row[trial]
    for part in half:
        bars += counts[part]
    for trial in range(size):
        variance = variance_from_sums(out[0, trial], out[1, trial], bars)
        out[0, trial] = out[0, trial] * abs(out[0, trial]) / variance if variance > 1e-26 else 0.0
    return int(size)


@compiled
def _winner_ranks(sums: Floats, counts: Floats, halves: Ints) -> Floats:
    """For each half, how many trials its winner beats on the other half; a tie counts half."""
    splits, trials = len(halves), sums.shape[2]
    scratch, best = np.empty((2, _CHUNK)), np.full(splits, -np.inf)
    winners, beaten = np.zeros(splits, np.int64), np.zeros(splits)
    for start in range(0, trials, _CHUNK):
        for split in range(splits):
            for trial in range(_merits(sums, counts, halves[split], start, scratch)):
                if scratch[0, trial] > best[split]:
                    best[split], winners[split] = scratch[0, trial], start + trial
    for split in range(splits):  # In lexical order, a half's complement is its mirror image.
        _merits(sums, counts, halves[splits - 1 - split], winners[split], scratch)
        best[split] = scratch[0, 0]
    for start in range(0, trials, _CHUNK):
        for split in range(splits):
            twice, merit = 0, best[split]
            for trial in range(_merits(sums, counts, halves[splits - 1 - split], start, scratch)):
                twice += int(scratch[0, trial] < merit) + int(scratch[0, trial] <= merit)
            beaten[split] += twice / 2
    return beaten


def overfitting_probability(sums: Floats, counts: Floats) -> float:
    """How often the best trial on half of the slices is below the median on the other half.

    `sums` is (slice, sum of returns or of their squares, trial); `counts` is bars a slice.
    """
    slices, _, trials = sums.shape
    if trials < 2 or counts.min() < 2:
        return math.nan
    halves = np.array(list(combinations(range(slices), slices // 2)))
    ranks = _winner_ranks(np.ascontiguousarray(sums), counts.astype(float), halves) / trials
    return float(np.mean(ranks < 0.5) + np.mean(ranks == 0.5) / 2)


def slice_sums(returns: Floats, ends: Ints) -> Floats:
    """The `sums` of one trial, from its returns and the count of them at the end of each slice."""
    running = np.array([np.cumsum(np.r_[0.0, r])[ends] for r in (returns, returns**2)])
    return np.diff(running.T, axis=0, prepend=0.0)
