"""How much of the best of many trials is selection? After Bailey, Lopez de Prado and others."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import combinations
from statistics import NormalDist

import numpy as np

from kalmanbt.analytics._metrics import sharpe
from kalmanbt.numerics import Floats, Ints, compiled, formula

SLICES = 10
_CHUNK = 256


def slice_ends(first_bar: int, bars: int) -> Ints:
    """The last bar of each of SLICES near-equal stretches of the traded period."""
    return np.linspace(first_bar, bars - 1, SLICES + 1)[1:].round().astype(np.int64)


def deflated_sharpe(returns: Floats, trial_sharpes: Floats, bars_a_year: float) -> float:
    """The probability that the winner's true Sharpe is above the best that luck would give.

    `returns` are the winner's and `trial_sharpes` are annual. Trials count as independent,
    which errs on the strict side.
    """
    known = trial_sharpes[np.isfinite(trial_sharpes)] / math.sqrt(bars_a_year)
    trials, ratio, normal = len(trial_sharpes), sharpe(returns, 1.0), NormalDist()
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


@formula
def _over(sums: Floats, half: tuple[int, ...], moment: int, trial: np.uint64) -> float:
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
def _merits(sums: Floats, counts: Floats, half: Ints, start: int, out: Floats) -> int:
    """Signed squared Sharpe, which ranks as Sharpe does, of some trials on half the slices."""
    size, (a, b, c, d, e) = min(len(out), sums.shape[2] - start), half
    per_bar = 1 / (counts[a] + counts[b] + counts[c] + counts[d] + counts[e])
    for at in range(size):
        trial = np.uint64(start + at)  # Unsigned, so no check for a negative index breaks the run.
        total = _over(sums, (a, b, c, d, e), 0, trial)
        squares = _over(sums, (a, b, c, d, e), 1, trial)
        scatter = squares - total * total * per_bar
        out[at] = total * abs(total) / scatter if scatter > 1e-24 else 0.0
    return int(size)


@compiled
def _count_above(values: Floats, size: int, level: float) -> tuple[int, int]:
    """How many are above the level, and how many at or above it."""
    above = reaching = 0
    for at in range(size):
        above += values[at] > level
        reaching += values[at] >= level
    return above, reaching


@compiled
def _winner_ranks(sums: Floats, counts: Floats, halves: Ints, rests: Ints) -> Floats:
    """For each half, how many trials its winner beats on the rest; a tie counts half."""
    splits, trials = len(halves), sums.shape[2]
    merits, best = np.empty(_CHUNK), np.full(splits, -np.inf)
    winners, beaten = np.zeros(splits, np.int64), np.zeros(splits)
    for start in range(0, trials, _CHUNK):
        for split in range(splits):
            size = _merits(sums, counts, halves[split], start, merits)
            if _count_above(merits, size, best[split])[0]:
                for at in range(size):
                    if merits[at] > best[split]:
                        best[split], winners[split] = merits[at], start + at
    for split in range(splits):
        _merits(sums, counts, rests[split], winners[split], merits)
        best[split] = merits[0]
    for start in range(0, trials, _CHUNK):
        for split in range(splits):
            size = _merits(sums, counts, rests[split], start, merits)
            above, reaching = _count_above(merits, size, best[split])
            beaten[split] += size - (above + reaching) / 2
    return beaten


def overfitting_probability(sums: Floats, counts: Floats, workers: int | None = None) -> float:
    """How often the best trial on half of the slices is below the median on the other half.

    `sums` is (slice, sum of returns or of their squares, trial); `counts` is bars a slice.
    """
    trials = sums.shape[2]
    if trials < 2 or counts.min() < 2:
        return math.nan
    halves = np.array(list(combinations(range(SLICES), SLICES // 2)))
    # In lexical order, the rest of a half is its mirror image in the list.
    shares = (np.array_split(splits, 2) for splits in (halves, halves[::-1].copy()))
    rank = partial(_winner_ranks, np.ascontiguousarray(sums), counts.astype(float))
    with ThreadPoolExecutor(min(workers or 2, 2)) as pool:
        ranks = np.concatenate(list(pool.map(rank, *shares))) / trials
    return float(np.mean(ranks < 0.5) + np.mean(ranks == 0.5) / 2)


def slice_sums(returns: Floats, ends: Ints) -> Floats:
    """The `sums` of one trial, from its returns and the count of them at the end of each slice."""
    running = np.array([np.cumsum(np.r_[0.0, r])[ends] for r in (returns, returns**2)])
    return np.diff(running.T, axis=0, prepend=0.0)
