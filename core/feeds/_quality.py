"""Warnings about prices that read well but may still be wrong."""

from collections.abc import Sequence

import numpy as np

from kalmanbt import listing
from kalmanbt.feeds._currency import HUNDREDTHS, may_be_one
from kalmanbt.feeds._frequency import Frequency, instants
from kalmanbt.feeds._price_series import PriceSeries, stamp

_SPLITS = np.log([1.5, 2, 3, 4])
# Summer time alone moves two markets an hour apart.
_HOURS_APART = 1.5
_KINDS = {
    "like an unadjusted split": "a jump that could be an unadjusted split",
    "equal prices": "runs of equal prices, which may be stale",
    "has a gap of": "gaps in their prices",
}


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


def _units(series: PriceSeries) -> list[str]:
    if series.currency in HUNDREDTHS:
        name, currency = HUNDREDTHS[series.currency]
        return [
            f"{series.symbol} is quoted in {name} ({series.currency}). Cash is counted in {name} "
            f"too, so for an account in {currency}, give --cash times 100."
        ]
    if " and " in (series.currency or ""):
        return [f"{series.symbol} has rows in {series.currency}. Convert them to one currency."]
    return []


def quality_warnings(series: PriceSeries, frequency: Frequency) -> list[str]:
    if len(series.bars) < 3:
        return _units(series)
    oddities = _splits(series) + _flat_runs(series, frequency) + _gaps(series, frequency)
    return _units(series) + oddities


def folded(notes: Sequence[tuple[str, str]]) -> list[str]:
    """Symbols' notes, with a kind that many have told once."""
    kept = list(notes)
    for mark, finding in _KINDS.items():
        if len(alike := [(symbol, note) for symbol, note in kept if mark in note]) > 3:
            symbols = listing((symbol for symbol, _ in alike), 20)
            summary = (
                f"{len(alike)} symbols have {finding}: {symbols}. `kalmanbt prices` says when."
            )
            kept = [each for each in kept if each not in alike] + [("", summary)]
    return [note for _, note in kept]


def mismatches(legs: Sequence[PriceSeries], same_moment: bool = True) -> list[str]:
    """What keeps symbols' prices from being traded against each other as they stand."""
    notes, currencies = [], {leg.currency: leg.symbol for leg in legs[::-1] if leg.currency}
    if not may_be_one(set(currencies)):
        quoted = listing(f"{symbol} in {code}" for code, symbol in reversed(currencies.items()))
        notes.append(
            f"The currencies differ: {quoted}. They are added up as if they were one, so the "
            "result leaves out the exchange rate. Convert the prices first."
        )
    hours = {leg.symbol: leg.closes_at for leg in legs if leg.closes_at is not None}
    if (
        same_moment
        and hours
        and (apart := max(hours.values()) - min(hours.values())) >= _HOURS_APART
    ):
        early, late = min(hours, key=hours.__getitem__), max(hours, key=hours.__getitem__)
        notes.append(
            f"The closes are about {apart:.0f} hours apart: {early}'s comes before {late}'s. A gap "
            "between them is partly news that came in between, and cannot be traded at those "
            "prices. Use --fill next-close, or prices taken at one time."
        )
    return notes
