"""Faults in the data that pass for an edge: misaligned dates, stale prices and false jumps."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.feeds import Market
from kalmanbt.filters import KalmanFilter
from kalmanbt.numerics import Bools, Floats, Ints

_JUMP_DEVIATIONS = 3
_TICK_DEVIATIONS, _LONGEST_TICK = 5, 10
# Dividends come from monthly to yearly, on dates that vary by a few bars.
_DIVIDEND_BARS, _DIVIDEND_SLACK = range(15, 261), 5
_FEWEST_MOVES, _VOLATILITY_BARS, _MOST_LAG, _DATES_NAMED = 30, 127, 30, 3
# Prices in cents repeat now and then by chance.
_STALE_SHARE = 0.05
# Of a normal variable: its deviation over its median size.
_PER_MEDIAN = 1.4826
Kind = Literal["misaligned", "stale", "ticks", "dividends", "jumps"]
_REPAIRED: tuple[Kind, ...] = ("stale", "ticks", "dividends", "jumps")


class Together(NamedTuple):
    """Legs that are traded against each other, between two of Backtrader's day numbers."""

    legs: tuple[int, ...]
    since: float = -math.inf
    until: float = math.inf


class Fault(NamedTuple):
    """It is on so many `bars`, among them the `dates`; or it is a lag of so many behind `other`."""

    kind: Kind
    symbol: str
    bars: int
    dates: Sequence[pd.Timestamp]
    other: str = ""


def _stretches(market: Market, traded: Iterable[Together]) -> Iterator[tuple[Ints, Ints]]:
    for legs, since, until in traded:
        bars = market.shared_bars(legs)
        bars = bars[(market.clock[bars] >= since) & (market.clock[bars] <= until)]
        if len(bars) > _FEWEST_MOVES:
            yield np.array(legs), bars


def _usual_size(moves: Floats) -> Floats:
    """Each row's deviation, by its median. Repeated prices would drive that to zero."""
    sizes = (np.abs(row[row != 0]) if row.any() else [1.0] for row in moves)
    return np.array([[_PER_MEDIAN * np.median(each)] for each in sizes])


def _peak_lag(leader: Floats, follower: Floats, least: int) -> int:
    """A lag at which the two correlate clearly more than at those beside it, or zero.

    A leg that really trails another does so less and less at each lag, and so has no such peak.
    """
    lags = range(min(_MOST_LAG, len(leader) // 4) + 2)
    sizes = np.abs([leader[: len(leader) - lag] @ follower[lag:] for lag in lags]) / len(leader)
    peaks = (sizes[1:-1] - np.maximum(sizes[:-2], sizes[2:]))[least - 1 :]
    return least + int(peaks.argmax()) if peaks.max() > max(5 / math.sqrt(len(leader)), 0.1) else 0


def misalignments(market: Market, traded: Iterable[Together], least_lag: int) -> Iterator[Fault]:
    for legs, bars in _stretches(market, traded):
        moves = np.diff(market.log_close[np.ix_(legs, bars)], axis=1)
        moves = np.clip(moves / _usual_size(moves), -3, 3)
        moves = (moves - moves.mean(axis=1, keepdims=True)) / (
            moves.std(axis=1, keepdims=True) + 1e-12
        )
        for one, other in combinations(range(len(legs)), 2):
            for first, second in ((one, other), (other, one)):
                if lag := _peak_lag(moves[first], moves[second], least_lag):
                    late, early = market.symbols[legs[second]], market.symbols[legs[first]]
                    yield Fault("misaligned", late, lag, market.index[bars[[0, -1]]], early)


def _covariance(moves: Floats) -> Floats:
    """Without the bars on which a leg jumps. It is never singular."""
    calm = (np.abs(moves) <= _TICK_DEVIATIONS * _usual_size(moves)).all(axis=0)
    kept = moves[:, calm] if calm.sum() > _FEWEST_MOVES else moves
    covariance = np.einsum("it,jt->ij", kept, kept) / kept.shape[1]
    return np.asarray(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24))


def _refreshed(logs: Floats, closes: Floats) -> tuple[Floats, Bools]:
    """With each repeated price replaced by what the other legs imply, and which those are."""
    repeats = np.c_[np.zeros(len(logs), bool), np.diff(closes, axis=1) == 0]
    repeats &= (repeats & ~repeats.all(axis=0)).mean(axis=1, keepdims=True) > _STALE_SHARE
    fresh, unit = np.flatnonzero(~repeats.any(axis=0)), np.eye(len(logs))
    if not repeats.any() or len(fresh) < 3:
        return logs, repeats
    noise = _covariance(np.diff(logs[:, fresh], axis=1) / np.sqrt(np.diff(fresh)))
    walks = KalmanFilter(F=unit, H=unit, Q=noise, R=0 * unit, x0=logs[:, 0], P0=noise)
    implied = walks.filter(np.where(repeats, np.nan, logs).T).posterior.T
    return np.where(repeats, implied, logs), repeats


def _jumps(moves: Floats) -> tuple[Floats, Floats]:
    """The part of each move that the other legs do not explain, if a jump; and its usual size."""
    moves = moves - np.median(moves, axis=1, keepdims=True)
    precision, removed = np.linalg.inv(_covariance(moves)), np.zeros(moves.shape)
    hedge, bars = precision / precision.diagonal()[:, np.newaxis], np.arange(moves.shape[1])
    sizes = pd.DataFrame(np.abs(hedge @ moves).T).where(moves.T != 0)
    # By the bars about it, so that a stormy month is not all jumps.
    nearby = (
        sizes.rolling(_VOLATILITY_BARS, _FEWEST_MOVES, center=True).median().fillna(sizes.median())
    )
    usual = _PER_MEDIAN * nearby.to_numpy().T
    limits = _JUMP_DEVIATIONS * usual
    for _ in moves:
        own = hedge @ (moves - removed)
        leg = (np.abs(own) * np.sqrt(precision.diagonal())[:, np.newaxis]).argmax(axis=0)
        removed[leg, bars] += np.where(
            np.abs(own[leg, bars]) > limits[leg, bars] + 1e-12, own[leg, bars], 0.0
        )
    return removed, usual


def _undone(jumps: Floats, usual: Floats) -> Bools:
    """Large jumps that another of the same size takes back within a few bars, with those others."""
    sizes = np.where(np.abs(jumps) > _TICK_DEVIATIONS * usual, jumps, np.nan)
    found = np.zeros(jumps.shape, bool)
    for lag in range(1, _LONGEST_TICK + 1):
        is_pair = np.abs(sizes[:, lag:] + sizes[:, :-lag]) < _TICK_DEVIATIONS * usual[:, lag:]
        found[:, lag:] |= is_pair
        found[:, :-lag] |= is_pair
    return found


def _are_regular(sides: Floats) -> bool:
    """Whether jumps to one side recur at some interval far more often than by chance."""
    pairs, by_chance = np.zeros(_DIVIDEND_BARS.stop), 0.0
    for is_jump in (sides > 0, sides < 0):
        bars = np.flatnonzero(is_jump)
        later = np.r_[is_jump, np.zeros(len(pairs), bool)]
        pairs += [later[bars + apart].sum() for apart in range(len(pairs))]
        by_chance += _DIVIDEND_SLACK * len(bars) ** 2 / len(sides)
    most = np.convolve(pairs[_DIVIDEND_BARS.start :], np.ones(_DIVIDEND_SLACK)).max()
    return bool(most > by_chance + 4.5 * math.sqrt(by_chance) + 2)


def _keep_time(sides: Floats) -> bool:
    """Whether all those to one side are evenly spaced from end to end, however few they are."""
    for bars in (np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)):
        gaps = np.diff(np.r_[0, bars, len(sides)])
        if (
            len(bars) > 2
            and gaps.max() - _DIVIDEND_SLACK < gaps[1:-1].min() >= _DIVIDEND_BARS.start
        ):
            return True
    return False


class Repair(NamedTuple):
    """What one kind of fault added to each log move, as (leg, bar), and the prices that have it."""

    kind: Kind
    moves: Floats
    marked: Bools

    def faults(self, market: Market, exposures: Floats) -> list[tuple[float, Fault]]:
        """Each leg from whose faults these exposures gained, with the gain and its best dates."""
        gains, found = exposures * self.moves, []
        for leg in np.flatnonzero(gains.sum(axis=1) > 0):
            bars = np.flatnonzero(self.marked[leg])
            best = np.sort(bars[np.argsort(-gains[leg, bars], kind="stable")[:_DATES_NAMED]])
            fault = Fault(self.kind, market.symbols[leg], len(bars), market.index[best])
            found.append((float(gains[leg].sum()), fault))
        return found


def repairs(market: Market, traded: Iterable[Together]) -> list[Repair]:
    shape, logs = market.close.shape, market.log_close.copy()
    stale, ticks, dividends, jumps = found = [
        Repair(kind, np.zeros(shape), np.zeros(shape, bool)) for kind in _REPAIRED
    ]
    for legs, bars in _stretches(market, traded):
        cells, later = np.ix_(legs, bars), np.ix_(legs, bars[1:])
        fresh, repeats = _refreshed(logs[cells], market.close[cells])
        stale.moves[later] += np.diff(logs[cells] - fresh, axis=1)
        stale.marked[cells] |= repeats
        removed, usual = _jumps(np.diff(fresh, axis=1))
        is_tick = _undone(removed, usual)
        # One leg's fall is hard to tell from another's rise, so only the side of the gap counts.
        others = removed * ~is_tick
        large = others * (np.abs(others) > _TICK_DEVIATIONS * usual)
        every, clear = (each[0] - each[1:].sum(axis=0) for each in (others, large))
        kind = dividends if _are_regular(every) or _keep_time(clear) else jumps
        for repair, own in ((ticks, removed * is_tick), (kind, others)):
            repair.marked[later] |= own != 0
            # Less their mean: what a dividend takes at once, the price had gained day by day.
            repair.moves[later] += own - own.mean(axis=1, keepdims=True)
        # A leg that is in several sleeves is repaired once.
        logs[legs] = market.log_close[legs] - np.cumsum(sum(r.moves[legs] for r in found), axis=1)
    return found
