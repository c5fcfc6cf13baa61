"""Warnings about prices that read well but may still be wrong."""

import numpy as np

from kalmanbt.feeds._frequency import Frequency, instants
from kalmanbt.feeds._series import PriceSeries, stamp

_SPLITS = np.log([1.5, 2, 3, 4])


def _more(count: int) -> str:
    return f" ({count - 1} more like it)" if count > 1 else ""


def _splits(series: PriceSeries) -> list[str]:
    close = series.bars["close"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = close[1:] / close[:-1]
        large = np.flatnonzero((ratios > 1.46) | (ratios < 1 / 1.46))
        if not len(large):
            return []
        moves = np.nan_to_num(np.abs(np.log(ratios)), posinf=0.0)
    # A split day moves like any other, so allow a few usual moves around each ratio.
    usual = np.median(moves)
    near = np.abs(moves[large, np.newaxis] - _SPLITS).min(axis=1) < max(0.02, 5 * usual)
    jumps = large[(near | (moves[large] > 0.6)) & (moves[large] > 12 * usual)]
    return [
        f"{series.symbol} jumps from {close[at]:g} to {close[at + 1]:g} on "
        f"{stamp(series.bars.index[at + 1])}, which looks like an unadjusted split"
        f"{_more(len(jumps))}. Check that the prices are adjusted."
        for at in jumps[:1]
    ]


def _flat_runs(series: PriceSeries, frequency: Frequency) -> list[str]:
    close = series.bars["close"].to_numpy()
    repeats = np.flatnonzero(close[1:] == close[:-1])
    if not len(repeats):
        return []
    starts = np.flatnonzero(np.diff(repeats, prepend=-2) > 1)
    lengths = np.diff(starts, append=len(repeats)) + 1
    count = int((lengths >= (10 if frequency.days_apart >= 1 else 60)).sum())
    at = repeats[starts[lengths.argmax()]]
    message = (
        f"{series.symbol} stays at {close[at]:g} for a run of {lengths.max()} equal prices from "
        f"{stamp(series.bars.index[at])}{_more(count)}. They may be stale or filled in."
    )
    return [message] if count else []


def _gaps(series: PriceSeries, frequency: Frequency) -> list[str]:
    index = series.bars.index
    gaps, day = np.diff(instants(index).view(np.int64)), 86_400_000_000
    count, at = int((gaps > int(day * max(7, 3.5 * frequency.days_apart))).sum()), gaps.argmax()
    message = (
        f"{series.symbol} has a gap of {gaps[at] / day:.0f} days after {stamp(index[at])}"
        f"{_more(count)}. It is not filled in."
    )
    return [message] if count else []


def quality_warnings(series: PriceSeries, frequency: Frequency) -> list[str]:
    if len(series.bars) < 3:
        return []
    return _splits(series) + _flat_runs(series, frequency) + _gaps(series, frequency)
