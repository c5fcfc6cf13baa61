"""Measure how much the best of many trials owes to having been selected.

The deflated Sharpe ratio and the probability of overfitting are both after Bailey, Lopez de Prado
and others.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import combinations
from statistics import NormalDist

import numpy as np

from kalmanbt.analytics._metrics import sharpe
from kalmanbt.numerics import Floats, Ints, compiled, formula

# The traded period is cut into so many slices. The compiled sums are written out for halves of 5.
SLICES = 10
# The number of trials that are scored at one time.
_CHUNK = 256
# The second axis of `sums`: the sum of returns, and of their squares.
_TOTAL, _SQUARES = range(2)
# A smaller sum of squares about the mean is rounding, in an account that never moved.
_LEAST_SCATTER = 1e-24


def slice_ends(first_bar: int, bars: int) -> Ints:
    """Cut the traded period into `SLICES` near-equal slices, and give the last bar of each."""
    return np.linspace(first_bar, bars - 1, SLICES + 1)[1:].round().astype(np.int64)


def deflated_sharpe(returns: Floats, trial_sharpes: Floats, bars_a_year: float) -> float:
    """Compute the deflated Sharpe ratio of the best trial of a search.

    This is the probability that its true Sharpe ratio exceeds the highest that so many trials would
    be expected to reach by luck. `returns` are the best trial's, and `trial_sharpes` are annual.
    Trials count as independent, which errs on the strict side.
    """
    # Sharpe ratios from here on are for one bar.
    known = trial_sharpes[np.isfinite(trial_sharpes)] / math.sqrt(bars_a_year)
    ratio = sharpe(returns, 1.0)
    if not math.isfinite(ratio):
        return math.nan

    trials = len(trial_sharpes)
    normal = NormalDist()
    best_by_luck = 0.0
    if trials > 1:
        # With one known result, take the scatter that a Sharpe estimate has under no skill.
        scatter = known.std(ddof=1) if len(known) > 1 else 1 / math.sqrt(len(returns))
        # The expected maximum of so many normal draws.
        best_by_luck = scatter * (
            (1 - np.euler_gamma) * normal.inv_cdf(1 - 1 / trials)
            + np.euler_gamma * normal.inv_cdf(1 - 1 / (trials * math.e))
        )

    standardised = (returns - returns.mean()) / returns.std()
    skewness = np.mean(standardised**3)
    kurtosis = np.mean(standardised**4)
    variance = 1 - skewness * ratio + (kurtosis - 1) / 4 * ratio**2
    if not variance > 0:
        return math.nan
    return normal.cdf((ratio - best_by_luck) * math.sqrt((len(returns) - 1) / variance))


@formula
def _sum_over_half(sums: Floats, half: tuple[int, ...], moment: int, trial: np.uint64) -> float:
    """Add up one trial's returns, or their squares, over the five slices in `half`."""
    a, b, c, d, e = half
    total: float = (
        sums[a, moment, trial]
        + sums[b, moment, trial]
        + sums[c, moment, trial]
        + sums[d, moment, trial]
        + sums[e, moment, trial]
    )
    return total


@compiled
def _score_trials(sums: Floats, counts: Floats, half: Ints, start: int, out: Floats) -> int:
    """Score a block of trials, from number `start` on, over the time slices listed in `half`.

    Writes the scores to `out`, and returns how many there are. A score is in proportion to the
    signed square of the Sharpe ratio, and so ranks trials in the same order.
    """
    size = min(len(out), sums.shape[2] - start)
    a, b, c, d, e = half
    per_bar = 1 / (counts[a] + counts[b] + counts[c] + counts[d] + counts[e])
    for i in range(size):
        trial = np.uint64(start + i)  # Unsigned, so no check for a negative index breaks the run.
        total = _sum_over_half(sums, (a, b, c, d, e), _TOTAL, trial)
        squares = _sum_over_half(sums, (a, b, c, d, e), _SQUARES, trial)
        scatter = squares - total * total * per_bar
        out[i] = total * abs(total) / scatter if scatter > _LEAST_SCATTER else 0.0
    return int(size)


@compiled
def _count_above(values: Floats, size: int, level: float) -> tuple[int, int]:
    """Count how many of the first `size` values are above a level, and how many at or above it."""
    above = 0
    reaching = 0
    for i in range(size):
        above += values[i] > level
        reaching += values[i] >= level
    return above, reaching


@compiled
def _winner_ranks(sums: Floats, counts: Floats, in_sample: Ints, out_of_sample: Ints) -> Floats:
    """For each split of the slices, count the trials that its in-sample winner beats out of sample.

    `in_sample` and `out_of_sample` are (split, 5), and list slices. A tie counts half.
    """
    splits = len(in_sample)
    trials = sums.shape[2]
    scores = np.empty(_CHUNK)
    winner_score = np.full(splits, -np.inf)
    winners = np.zeros(splits, np.int64)
    beaten = np.zeros(splits)

    # Find each split's winner in sample.
    for start in range(0, trials, _CHUNK):
        for split in range(splits):
            size = _score_trials(sums, counts, in_sample[split], start, scores)
            above, _ = _count_above(scores, size, winner_score[split])
            if above:
                for i in range(size):
                    if scores[i] > winner_score[split]:
                        winner_score[split] = scores[i]
                        winners[split] = start + i

    # Score it out of sample.
    for split in range(splits):
        _score_trials(sums, counts, out_of_sample[split], winners[split], scores)
        winner_score[split] = scores[0]

    # Rank that among all the trials.
    for start in range(0, trials, _CHUNK):
        for split in range(splits):
            size = _score_trials(sums, counts, out_of_sample[split], start, scores)
            above, reaching = _count_above(scores, size, winner_score[split])
            beaten[split] += size - (above + reaching) / 2
    return beaten


def overfitting_probability(sums: Floats, counts: Floats, workers: int | None = None) -> float:
    """Measure how often the best trial on half of the slices is below the median on the other half.

    This is combinatorially symmetric cross-validation. `sums` is (slice, 2, trial), with the sum of
    returns and of their squares. `counts` has the number of bars in each slice.
    """
    trials = sums.shape[2]
    if trials < 2 or counts.min() < 2:
        return math.nan

    in_sample = np.array(list(combinations(range(SLICES), SLICES // 2)))
    # In lexical order, the rest of a half is its mirror image in the list.
    out_of_sample = in_sample[::-1].copy()

    rank = partial(_winner_ranks, np.ascontiguousarray(sums), counts.astype(float))
    with ThreadPoolExecutor(min(workers or 2, 2)) as pool:
        parts = pool.map(rank, np.array_split(in_sample, 2), np.array_split(out_of_sample, 2))
        ranks = np.concatenate(list(parts)) / trials
    return float(np.mean(ranks < 0.5) + np.mean(ranks == 0.5) / 2)


def slice_sums(returns: Floats, ends: Ints) -> Floats:
    """Sum one trial's returns, and their squares, in each slice. The result is (slice, 2).

    `ends` has the number of returns up to the end of each slice.
    """
    running = np.array([np.cumsum(np.r_[0.0, values])[ends] for values in (returns, returns**2)])
    return np.diff(running.T, axis=0, prepend=0.0)
