"""Warn about prices that were read without error but may still be wrong."""

from collections.abc import Sequence

import numpy as np

from kalmanbt import join_names
from kalmanbt.feeds._currency import HUNDREDTHS, may_be_same_currency
from kalmanbt.feeds._frequency import Frequency, to_datetime64
from kalmanbt.feeds._price_series import PriceSeries, format_moment

_COMMON_SPLIT_LOGS = np.log([1.5, 2, 3, 4])
# The smallest ratio of two closes that could be a split: a little under three for two.
_MIN_SPLIT_RATIO = 1.46
# A log return this large could be a split of any ratio.
_ANY_SPLIT_LOG = 0.6
# A split must also be this many times the size of the median move.
_SPLIT_IN_USUAL_MOVES = 12
# How many equal closes in a row are suspect, in daily or slower bars and in intraday ones.
_FLAT_RUN = 10
_FLAT_RUN_INTRADAY = 60
_MICROSECONDS_A_DAY = 86_400_000_000
# Closes this many hours apart get a warning. Summer time alone moves two markets an hour apart.
_HOURS_APART = 1.5
# A phrase that marks a kind of warning, and how a summary of many such warnings puts it.
_SUMMARIES = {
    "like an unadjusted split": "a jump that could be an unadjusted split",
    "equal prices": "runs of equal prices, which may be stale",
    "has a gap of": "gaps in their prices",
}
# More warnings of one kind than this are merged into a summary.
_MAX_SIMILAR_NOTES = 3


def _more_like_it(count: int) -> str:
    """Return a warning's suffix such as " (2 more like it)" for 3 cases, or "" for only one."""
    return f" ({count - 1} more like it)" if count > 1 else ""


def _split_warnings(series: PriceSeries) -> list[str]:
    """Warn of the first jump in price that looks like an unadjusted split, if there is one."""
    close = series.bars["close"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = close[1:] / close[:-1]
        large = np.flatnonzero((ratios > _MIN_SPLIT_RATIO) | (ratios < 1 / _MIN_SPLIT_RATIO))
        if not len(large):
            return []
        moves = np.nan_to_num(np.abs(np.log(ratios)), posinf=0.0)

    # A split day moves like any other, so allow a few usual moves around each ratio.
    usual = np.median(moves)
    from_common_split = np.abs(moves[large, np.newaxis] - _COMMON_SPLIT_LOGS).min(axis=1)
    fits_a_split = (from_common_split < max(0.02, 5 * usual)) | (moves[large] > _ANY_SPLIT_LOG)
    jumps = large[fits_a_split & (moves[large] > _SPLIT_IN_USUAL_MOVES * usual)]
    if not len(jumps):
        return []

    bar = jumps[0]
    return [
        f"{series.symbol} jumps from {close[bar]:g} to {close[bar + 1]:g} on "
        f"{format_moment(series.bars.index[bar + 1])}, which looks like an unadjusted split"
        f"{_more_like_it(len(jumps))}. Check that the prices are adjusted."
    ]


def _flat_run_warnings(series: PriceSeries, frequency: Frequency) -> list[str]:
    """Warn of the longest run of equal closes, if it is long enough to suggest stale prices."""
    close = series.bars["close"].to_numpy()
    repeats = np.flatnonzero(close[1:] == close[:-1])
    if not len(repeats):
        return []

    starts = np.flatnonzero(np.diff(repeats, prepend=-2) > 1)
    lengths = np.diff(starts, append=len(repeats)) + 1
    suspect_length = _FLAT_RUN if frequency.days_apart >= 1 else _FLAT_RUN_INTRADAY
    count = int((lengths >= suspect_length).sum())
    if not count:
        return []

    bar = repeats[starts[lengths.argmax()]]
    return [
        f"{series.symbol} stays at {close[bar]:g} for a run of {lengths.max()} equal prices from "
        f"{format_moment(series.bars.index[bar])}{_more_like_it(count)}. "
        "They may be stale or filled in."
    ]


def _gap_warnings(series: PriceSeries, frequency: Frequency) -> list[str]:
    """Warn of the longest gap between bars, if it is over both a week and 3.5 usual gaps."""
    index = series.bars.index
    gaps = np.diff(to_datetime64(index).view(np.int64))
    longest_normal_gap = int(_MICROSECONDS_A_DAY * max(7, 3.5 * frequency.days_apart))
    count = int((gaps > longest_normal_gap).sum())
    if not count:
        return []

    bar = gaps.argmax()
    return [
        f"{series.symbol} has a gap of {gaps[bar] / _MICROSECONDS_A_DAY:.0f} days after "
        f"{format_moment(index[bar])}{_more_like_it(count)}. It is not filled in."
    ]


def _currency_warnings(series: PriceSeries) -> list[str]:
    """Warn if a series is quoted in hundredths, such as pence, or in more than one currency."""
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
    """Warn of a series' odd currency, unadjusted splits, runs of equal prices, and gaps."""
    warnings = _currency_warnings(series)
    if len(series.bars) >= 3:
        warnings += _split_warnings(series)
        warnings += _flat_run_warnings(series, frequency)
        warnings += _gap_warnings(series, frequency)
    return warnings


def merge_similar_notes(notes: Sequence[tuple[str, str]]) -> list[str]:
    """Return the texts of (symbol, note) pairs, with one summary for any kind that many share."""
    kept = list(notes)
    for phrase, finding in _SUMMARIES.items():
        similar = [(symbol, note) for symbol, note in kept if phrase in note]
        if len(similar) > _MAX_SIMILAR_NOTES:
            symbols = join_names((symbol for symbol, _ in similar), 20)
            summary = (
                f"{len(similar)} symbols have {finding}: {symbols}. `kalmanbt prices` says when."
            )
            kept = [pair for pair in kept if pair not in similar]
            kept.append(("", summary))
    return [note for _, note in kept]


def mismatch_warnings(legs: Sequence[PriceSeries], same_moment: bool = True) -> list[str]:
    """Warn if symbols that are traded against each other differ in currency or in closing time.

    Closing times are compared only if `same_moment` is true.
    """
    notes = []

    first_symbols = {leg.currency: leg.symbol for leg in reversed(legs) if leg.currency}
    if not may_be_same_currency(set(first_symbols)):
        quoted = join_names(
            f"{symbol} in {code}" for code, symbol in reversed(first_symbols.items())
        )
        notes.append(
            f"The currencies differ: {quoted}. They are added up as if they were one, so the "
            "result leaves out the exchange rate. Convert the prices first."
        )

    hours = {leg.symbol: leg.closes_at for leg in legs if leg.closes_at is not None}
    if same_moment and hours:
        early = min(hours, key=hours.__getitem__)
        late = max(hours, key=hours.__getitem__)
        apart = hours[late] - hours[early]
        if apart >= _HOURS_APART:
            notes.append(
                f"The closes are about {apart:.0f} hours apart: {early}'s comes before {late}'s. "
                "A gap between them is partly news that came in between, and cannot be traded at "
                "those prices. Use --fill next-close, or prices taken at one time."
            )
    return notes
