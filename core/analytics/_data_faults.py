"""Find faults in the data that pass for an edge: misaligned dates, stale prices and false jumps.

A wrong price that is later put right looks just like a spread that reverts. docs/methods.md lists
the faults, under "Faults in the data". A move here is a change in log price, and arrays of prices
or moves are (leg, bar).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.feeds import Market
from kalmanbt.filters import KalmanFilter
from kalmanbt.numerics import Bools, Floats, Ints

# A jump is a move of so many robust deviations that the other legs do not explain.
_JUMP_DEVIATIONS = 3
# A bad tick is a jump of so many deviations, which is taken back within so many bars.
_TICK_DEVIATIONS = 5
_LONGEST_TICK = 10
# Dividends come from monthly to yearly, on dates that vary by a few bars.
_DIVIDEND_BARS = range(15, 261)
_DIVIDEND_SLACK = 5
# The fewest moves from which a usual size is estimated, and the window of a local estimate.
_FEWEST_MOVES = 30
_VOLATILITY_BARS = 127
# The largest misalignment that is looked for, in bars.
_LARGEST_LAG = 30
# A misalignment's peak in correlation must exceed both so many standard errors and this height.
_PEAK_ERRORS = 5
_LEAST_PEAK = 0.1
# The most dates that a fault names.
_DATES_NAMED = 3
# A leg is stale if more than this share of its closes repeat. Prices in cents do now and then.
_STALE_SHARE = 0.05
# A normal variable's standard deviation over its median size.
_DEVIATION_PER_MEDIAN = 1.4826

Kind = Literal["misaligned", "stale", "ticks", "dividends", "jumps"]
_REPAIRABLE: tuple[Kind, ...] = ("stale", "ticks", "dividends", "jumps")


class LegGroup(NamedTuple):
    """A group of legs that are traded against each other, and the time during which they are.

    `legs` are rows of the market. `since` and `until` are Backtrader's day numbers.
    """

    legs: tuple[int, ...]
    since: float = -math.inf
    until: float = math.inf


class Fault(NamedTuple):
    """One kind of fault in one symbol's prices, as the report names it.

    Attributes:
        kind: What is wrong.
        symbol: Whose prices have it.
        bars: How many bars have it or, for misaligned dates, by how many the symbol lags.
        dates: A few dates on which it gained most or, for misaligned dates, the first and last.
        other: For misaligned dates, the symbol that this one lags behind.
    """

    kind: Kind
    symbol: str
    bars: int
    dates: Sequence[pd.Timestamp]
    other: str = ""


def _legs_and_bars(market: Market, traded: Iterable[LegGroup]) -> Iterator[tuple[Ints, Ints]]:
    """Yield each traded group's legs, and the bars on which all had prices while it was traded.

    A group with too few such bars is skipped.
    """
    for legs, since, until in traded:
        bars = market.shared_bars(legs)
        bars = bars[(market.clock[bars] >= since) & (market.clock[bars] <= until)]
        if len(bars) > _FEWEST_MOVES:
            yield np.array(legs), bars


def _robust_deviation(moves: Floats) -> Floats:
    """Estimate each leg's standard deviation from its median move, as a (leg, 1) column.

    Moves of zero are left out, since repeated prices would drive the median to zero.
    """
    sizes_by_leg = (np.abs(row[row != 0]) if row.any() else [1.0] for row in moves)
    return np.array([[_DEVIATION_PER_MEDIAN * np.median(sizes)] for sizes in sizes_by_leg])


def _peak_lag(leader: Floats, follower: Floats, least_lag: int) -> int:
    """Find the lag, in bars, by which `follower`'s dates seem shifted from `leader`'s, or return 0.

    Such a shift shows as a lag at which their standardised moves correlate far more than at the
    neighbouring lags. A real lead-lag effect fades as the lag grows, and so has no such peak.
    """
    bars = len(leader)
    lags = range(min(_LARGEST_LAG, bars // 4) + 2)
    correlations = np.abs([leader[: bars - lag] @ follower[lag:] for lag in lags]) / bars

    # How far each lag from `least_lag` on stands above the higher of its neighbours.
    neighbours = np.maximum(correlations[:-2], correlations[2:])
    peaks = (correlations[1:-1] - neighbours)[least_lag - 1 :]
    if peaks.max() > max(_PEAK_ERRORS / math.sqrt(bars), _LEAST_PEAK):
        return least_lag + int(peaks.argmax())
    return 0


def find_misalignments(
    market: Market, traded: Iterable[LegGroup], least_lag: int
) -> Iterator[Fault]:
    """Yield a fault for each leg whose dates seem `least_lag` bars or more behind another's."""
    for legs, bars in _legs_and_bars(market, traded):
        # Standardised, and cut off so that a few large moves cannot make a peak.
        moves = np.diff(market.log_close[np.ix_(legs, bars)], axis=1)
        moves = np.clip(moves / _robust_deviation(moves), -3, 3)
        deviations = moves.std(axis=1, keepdims=True) + 1e-12
        moves = (moves - moves.mean(axis=1, keepdims=True)) / deviations

        for one, other in combinations(range(len(legs)), 2):
            for leader, follower in ((one, other), (other, one)):
                if lag := _peak_lag(moves[leader], moves[follower], least_lag):
                    late = market.symbols[legs[follower]]
                    early = market.symbols[legs[leader]]
                    yield Fault("misaligned", late, lag, market.index[bars[[0, -1]]], early)


def _calm_covariance(moves: Floats) -> Floats:
    """Estimate the covariance of moves, without the bars on which a leg jumps. Never singular."""
    is_calm = (np.abs(moves) <= _TICK_DEVIATIONS * _robust_deviation(moves)).all(axis=0)
    kept = moves[:, is_calm] if is_calm.sum() > _FEWEST_MOVES else moves
    covariance = np.einsum("it,jt->ij", kept, kept) / kept.shape[1]
    ridge = np.diag(1e-9 * covariance.diagonal() + 1e-24)
    return np.asarray(covariance + ridge)


def _replace_stale(logs: Floats, closes: Floats) -> tuple[Floats, Bools]:
    """Replace each stale log price by what the other legs imply.

    Returns the repaired log prices, and a mask of those that were stale.
    """
    is_stale = np.c_[np.zeros(len(logs), bool), np.diff(closes, axis=1) == 0]
    # A leg is stale only if it often repeats its close while another leg moves.
    lone_share = (is_stale & ~is_stale.all(axis=0)).mean(axis=1, keepdims=True)
    is_stale &= lone_share > _STALE_SHARE
    fresh_bars = np.flatnonzero(~is_stale.any(axis=0))
    if not is_stale.any() or len(fresh_bars) < 3:
        return logs, is_stale

    # Take the legs as correlated random walks, and the stale prices as missing.
    noise = _calm_covariance(np.diff(logs[:, fresh_bars], axis=1) / np.sqrt(np.diff(fresh_bars)))
    identity = np.eye(len(logs))
    walks = KalmanFilter(F=identity, H=identity, Q=noise, R=0 * identity, x0=logs[:, 0], P0=noise)
    implied = walks.filter(np.where(is_stale, np.nan, logs).T).posterior.T
    return np.where(is_stale, implied, logs), is_stale


def _find_jumps(moves: Floats) -> tuple[Floats, Floats]:
    """Find the moves that are far larger than the other legs explain.

    Returns the unexplained part of each move that is a jump, with zero elsewhere, and the usual
    size of that part about each bar.
    """
    moves = moves - np.median(moves, axis=1, keepdims=True)
    precision = np.linalg.inv(_calm_covariance(moves))
    # Row i of this, times the moves, is leg i's move less its regression on the other legs'.
    hedge = precision / precision.diagonal()[:, np.newaxis]

    # The usual size is by the bars nearby, so that a stormy month is not all jumps.
    sizes = pd.DataFrame(np.abs(hedge @ moves).T).where(moves.T != 0)
    medians = sizes.rolling(_VOLATILITY_BARS, _FEWEST_MOVES, center=True).median()
    medians = medians.fillna(sizes.median())
    usual_size = _DEVIATION_PER_MEDIAN * medians.to_numpy().T
    limits = _JUMP_DEVIATIONS * usual_size

    # One leg's jump leaves the others unexplained too. So each pass takes only a bar's worst leg.
    jumps = np.zeros(moves.shape)
    bars = np.arange(moves.shape[1])
    per_deviation = np.sqrt(precision.diagonal())[:, np.newaxis]
    for _ in range(len(moves)):
        unexplained = hedge @ (moves - jumps)
        worst_leg = (np.abs(unexplained) * per_deviation).argmax(axis=0)
        worst = unexplained[worst_leg, bars]
        is_jump = np.abs(worst) > limits[worst_leg, bars] + 1e-12
        jumps[worst_leg, bars] += np.where(is_jump, worst, 0.0)
    return jumps, usual_size


def _find_bad_ticks(jumps: Floats, usual_size: Floats) -> Bools:
    """Mark both jumps of each bad tick: a large jump, and its reversal within a few bars."""
    large = np.where(np.abs(jumps) > _TICK_DEVIATIONS * usual_size, jumps, np.nan)
    is_tick = np.zeros(jumps.shape, bool)
    for lag in range(1, _LONGEST_TICK + 1):
        cancels = np.abs(large[:, lag:] + large[:, :-lag]) < _TICK_DEVIATIONS * usual_size[:, lag:]
        is_tick[:, lag:] |= cancels
        is_tick[:, :-lag] |= cancels
    return is_tick


def _recur_regularly(jumps: Floats) -> bool:
    """Whether same-signed jumps recur at some fixed interval far more often than by chance."""
    # For each interval, the number of pairs of jumps to the same side that are so far apart.
    pairs = np.zeros(_DIVIDEND_BARS.stop)
    by_chance = 0.0
    for is_jump in (jumps > 0, jumps < 0):
        bars = np.flatnonzero(is_jump)
        padded = np.r_[is_jump, np.zeros(len(pairs), bool)]
        pairs += [padded[bars + apart].sum() for apart in range(len(pairs))]
        by_chance += _DIVIDEND_SLACK * len(bars) ** 2 / len(jumps)

    most = np.convolve(pairs[_DIVIDEND_BARS.start :], np.ones(_DIVIDEND_SLACK)).max()
    # A count by chance has about its mean as its variance, so this is over 4.5 deviations.
    return bool(most > by_chance + 4.5 * math.sqrt(by_chance) + 2)


def _are_evenly_spaced(jumps: Floats) -> bool:
    """Whether a series has three or more same-signed jumps, evenly spaced over its whole length."""
    for bars in (np.flatnonzero(jumps > 0), np.flatnonzero(jumps < 0)):
        if len(bars) <= 2:
            continue
        gaps = np.diff(np.r_[0, bars, len(jumps)])
        shortest = gaps[1:-1].min()  # The first and last gaps are cut short by the series' ends.
        if gaps.max() - _DIVIDEND_SLACK < shortest and shortest >= _DIVIDEND_BARS.start:
            return True
    return False


def _look_like_dividends(jumps: Floats, usual_size: Floats) -> bool:
    """Whether a group's jumps, bad ticks aside, come as regularly as unadjusted dividends do."""
    large = jumps * (np.abs(jumps) > _TICK_DEVIATIONS * usual_size)
    # One leg's fall is hard to tell from another's rise, so only the side of the gap counts.
    gap_jumps = jumps[0] - jumps[1:].sum(axis=0)
    large_gap_jumps = large[0] - large[1:].sum(axis=0)
    return _recur_regularly(gap_jumps) or _are_evenly_spaced(large_gap_jumps)


class Repair(NamedTuple):
    """What one kind of fault did to a market's prices, so that it can be taken out.

    Attributes:
        kind: The kind of fault.
        moves: What it added to each move in log price, as (leg, bar).
        marked: Which prices have it, as (leg, bar).
    """

    kind: Kind
    moves: Floats
    marked: Bools

    def faults(self, market: Market, exposures: Floats) -> list[tuple[float, Fault]]:
        """List (gain, `Fault`) for each leg on which a run gained from this kind of fault.

        `exposures` is (leg, bar): the position held over each move, as a fraction of the run's
        equity.
        """
        gains = exposures * self.moves
        found = []
        for leg in np.flatnonzero(gains.sum(axis=1) > 0):
            bars = np.flatnonzero(self.marked[leg])
            by_gain = np.argsort(-gains[leg, bars], kind="stable")
            best_bars = np.sort(bars[by_gain[:_DATES_NAMED]])
            fault = Fault(self.kind, market.symbols[leg], len(bars), market.index[best_bars])
            found.append((float(gains[leg].sum()), fault))
        return found


def find_repairs(market: Market, traded: Iterable[LegGroup]) -> list[Repair]:
    """Find the traded legs' stale prices, bad ticks, dividends and other jumps: a `Repair` each."""
    shape = market.close.shape
    logs = market.log_close.copy()
    found = [Repair(kind, np.zeros(shape), np.zeros(shape, bool)) for kind in _REPAIRABLE]
    stale, ticks, dividends, other_jumps = found

    for legs, bars in _legs_and_bars(market, traded):
        price_cells = np.ix_(legs, bars)
        move_cells = np.ix_(legs, bars[1:])

        fresh_logs, is_stale = _replace_stale(logs[price_cells], market.close[price_cells])
        stale.moves[move_cells] += np.diff(logs[price_cells] - fresh_logs, axis=1)
        stale.marked[price_cells] |= is_stale

        jumps, usual_size = _find_jumps(np.diff(fresh_logs, axis=1))
        is_tick = _find_bad_ticks(jumps, usual_size)
        lasting_jumps = jumps * ~is_tick
        lasting = dividends if _look_like_dividends(lasting_jumps, usual_size) else other_jumps
        for repair, moves in ((ticks, jumps * is_tick), (lasting, lasting_jumps)):
            repair.marked[move_cells] |= moves != 0
            # Less their mean: what a dividend takes at once, the price had gained day by day.
            repair.moves[move_cells] += moves - moves.mean(axis=1, keepdims=True)

        # Later groups see these legs as repaired, so a leg in several sleeves is repaired once.
        false_moves = (repair.moves[legs] for repair in found)
        logs[legs] = market.log_close[legs] - np.cumsum(sum(false_moves), axis=1)
    return found
