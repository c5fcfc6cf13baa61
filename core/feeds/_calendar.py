"""Put symbols on one calendar: the dates that all have, or each symbol's own."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.feeds._frequency import Frequency, infer_frequency, to_datetime64
from kalmanbt.feeds._market import Market, not_positive_error, series_notes
from kalmanbt.feeds._periods import FRIDAY, SATURDAY, match_periods
from kalmanbt.feeds._price_series import FIELDS, PriceSeries, format_moment, offsets_at
from kalmanbt.feeds._quality import merge_similar_notes, mismatch_warnings
from kalmanbt.numerics import Floats
from kalmanbt.text import format_count

# Symbols whose last or first bars are this close simply have different holidays.
_FEW_BARS = 5
_MIN_BARS_FOR_FREQUENCY = 30
# A symbol is slower than another if its bars are this many times as far apart.
_SLOWER_RATIO = 1.9
# A label on this day of the month, or a later one, marks the month's end.
_LATE_IN_MONTH = 25
_OWN_CALENDAR_HINT = " For a bt.Strategy, --calendar own keeps them."
_END_OF_DAY = pd.Timedelta(hours=23, minutes=59, seconds=59)


def require_distinct(legs: Sequence[PriceSeries]) -> None:
    """Raise an InputError if a symbol is given twice."""
    symbols = [leg.symbol for leg in legs]
    if twice := [symbol for symbol, count in Counter(symbols).items() if count > 1]:
        raise InputError(f"The same symbol is given twice: {twice[0]}. Name different symbols.")


def _require_same_clock(legs: Sequence[PriceSeries], frequencies: Sequence[Frequency]) -> None:
    """Raise an InputError if the legs differ in frequency, or only some have a time zone."""
    if len({frequency.name for frequency in frequencies}) > 1:
        found = join_names(
            f"{leg.symbol} is {frequency.name}"
            for leg, frequency in zip(legs, frequencies, strict=True)
        )
        raise InputError(
            f"The symbols differ in frequency: {found}. Use bars of one size, or for a "
            "bt.Strategy, --calendar own."
        )
    _require_same_zoning(legs)


def _require_same_zoning(legs: Sequence[PriceSeries]) -> None:
    """Raise an InputError if some legs' times have a zone and others' have none."""
    if len({leg.bars.index.tz is None for leg in legs}) > 1:
        raise InputError("Some times have a zone and some have none. Give --timezone for those.")


def _require_tradable(leg: PriceSeries, dates: pd.DatetimeIndex) -> None:
    """Raise an InputError if any close is not positive, or the close never moves on `dates`."""
    close = leg.bars["close"]
    bad_bars = np.flatnonzero(close.to_numpy() <= 0)
    if len(bad_bars):
        raise not_positive_error(leg.symbol, close.iloc[bad_bars[0]], close.index[bad_bars[0]])

    close = close.reindex(dates)
    if len(close) > 2 and close.min() == close.max():
        raise InputError(f"{leg.symbol} is constant at {close.iloc[0]:g}. Check its data.")


def _truncation_notes(legs: Sequence[PriceSeries], common: pd.DatetimeIndex) -> list[str]:
    """Write notes that name the symbol that ends the run early, or starts it late."""
    indexes = {leg.symbol: leg.bars.index for leg in legs}
    notes = []

    lost_at_end = max(np.sum(index > common[-1]) for index in indexes.values())
    if lost_at_end > _FEW_BARS:
        symbol = min(indexes, key=lambda symbol: indexes[symbol][-1])
        notes.append(
            f"{symbol} ends on {format_moment(indexes[symbol][-1])}, "
            "which cuts the run short: the others' "
            f"{lost_at_end:,} later bars are left out.{_OWN_CALENDAR_HINT}"
        )

    lost_at_start = max(np.sum(index < common[0]) for index in indexes.values())
    if lost_at_start > _FEW_BARS:
        symbol = max(indexes, key=lambda symbol: indexes[symbol][0])
        notes.append(
            f"{symbol} begins on {format_moment(indexes[symbol][0])}, "
            "which starts the run late: the "
            f"others' {lost_at_start:,} earlier bars are left out.{_OWN_CALENDAR_HINT}"
        )
    return notes


def _utc_offsets(legs: Sequence[PriceSeries], dates: pd.DatetimeIndex) -> Floats | None:
    """Return the market's offset from UTC on each date, in days, or None if no leg has one.

    The market keeps the local time of the first leg that has one.
    """
    known = next((leg.utc_offset for leg in legs if leg.utc_offset is not None), None)
    if known is None:
        return None
    return np.asarray(offsets_at(known, dates) / pd.Timedelta(days=1))


def _build_market(
    legs: Sequence[PriceSeries], dates: pd.DatetimeIndex, notes: Sequence[str]
) -> Market:
    """Stack the legs' prices on `dates` into a market, with NaN where a leg has no bar."""
    shape = (len(legs), len(dates))
    prices: dict[str, Floats] = {}
    for name in FIELDS:
        if any(name in leg.bars for leg in legs):
            prices[name] = np.full(shape, np.nan)
        else:  # A field that no leg has takes no memory.
            prices[name] = np.broadcast_to(np.nan, shape)

    other_columns = []
    for row, leg in enumerate(legs):
        columns = dict(zip(leg.bars.columns, leg.bars.to_numpy(float).T, strict=True))
        if not leg.bars.index.equals(dates):
            positions = leg.bars.index.get_indexer(dates)
            columns = {
                name: np.where(positions >= 0, values[positions], np.nan)
                for name, values in columns.items()
            }
        for name in columns.keys() & FIELDS:
            prices[name][row] = columns.pop(name)
        other_columns.append({name: values.copy() for name, values in columns.items()})

    return Market(
        symbols=tuple(leg.symbol for leg in legs),
        sources=tuple(leg.source for leg in legs),
        index=dates,
        frequency=infer_frequency(dates),
        notes=tuple(dict.fromkeys(notes)),
        utc_offsets=_utc_offsets(legs, dates),
        other_columns=tuple(other_columns),
        **prices,  # type: ignore[arg-type]
    )


def _carry_closes(market: Market) -> Market:
    """Carry each leg's close over the bars that it lacks, and mark the real bars in `present`.

    Bars before a leg's first take its first close. A leg with no close at all takes 1.
    """
    close = pd.DataFrame(market.close.T).ffill().bfill().fillna(1.0).to_numpy().T
    return replace(market, close=np.ascontiguousarray(close), present=~np.isnan(market.close))


def align(legs: Sequence[PriceSeries], *, all_traded: bool = True) -> Market:
    """Build a market on the dates that all legs have. Nothing is filled in.

    Unless `all_traded`, one of several legs may be a signal, and so constant, zero or negative.
    """
    require_distinct(legs)
    frequencies = [infer_frequency(leg.bars.index) for leg in legs]
    _require_same_clock(legs, frequencies)

    legs = match_periods(legs, frequencies[0])
    common = reduce(lambda a, b: a.intersection(b), (leg.bars.index for leg in legs))
    if common.empty:
        spans = (
            f"{leg.symbol} {format_moment(leg.bars.index[0])} to "
            f"{format_moment(leg.bars.index[-1])}"
            for leg in legs
        )
        raise InputError(f"The symbols have no common dates: {join_names(spans)}.")

    notes = mismatch_warnings(legs) + _truncation_notes(legs, common)
    for leg, frequency in zip(legs, frequencies, strict=True):
        if all_traded or len(legs) == 1:
            _require_tradable(leg, common)
        notes += series_notes(leg, frequency)
        if lost := len(leg.bars) - len(common):
            bars = format_count(lost, "bar")
            notes.append(f"{leg.symbol}: dropped {bars} on dates that another symbol lacks.")
    return _build_market(legs, common, notes)


def _period_ends(
    labels: pd.DatetimeIndex, frequency: Frequency, fine_days: pd.DatetimeIndex
) -> pd.DatetimeIndex | None:
    """Return the last day of each bar's period, such as its week or month, from the bars' `labels`.

    Returns None if the bars are already labelled by their ends. `fine_days` are the local dates of
    the market's most frequent bars.
    """
    if frequency.name == "weekly":
        labelled_at_end = np.median(labels.day_of_week) in (FRIDAY, SATURDAY)
        ends = labels + pd.Timedelta(days=6)
    elif frequency.name in ("monthly", "quarterly"):
        labelled_at_end = np.median(labels.day) >= _LATE_IN_MONTH
        ends = labels.to_period(frequency.name[0].upper()).end_time.normalize()
    else:
        labelled_at_end = frequency.days_apart < 4
        ends = labels + pd.Timedelta(days=frequency.days_apart - 1)

    # A label past the last finer bar cannot be the start of bars that both cover.
    if labelled_at_end or labels[-1] > fine_days[-1]:
        return None
    return ends


def _move_to_closing_times(
    leg: PriceSeries, frequency: Frequency, finest: PriceSeries
) -> PriceSeries:
    """Move a slower symbol's bars to when their closes are known, so that none shows too soon.

    `finest` is the leg with the most frequent bars.
    """
    fine_index = finest.bars.index
    offsets = _utc_offsets([finest], fine_index)
    to_local = pd.to_timedelta(0.0 if offsets is None else offsets, unit="D")
    fine_clock = fine_index.tz_localize(None) + to_local
    fine_is_daily = (fine_clock == fine_clock.normalize()).all()

    labels = leg.bars.index
    notes = leg.notes
    ends = _period_ends(labels, frequency, fine_clock.normalize())
    if ends is not None:
        notes += (
            f"{leg.symbol}'s {frequency.name} bars are labelled by their start, so each is "
            "shown at its end.",
        )
    elif fine_is_daily:
        return leg
    last_days = labels if ends is None else ends
    last_moments = last_days + _END_OF_DAY

    # Use the last finer bar of the period, where it has one, so that the calendar gains no dates.
    last_fine = np.maximum(fine_clock.searchsorted(last_moments, side="right") - 1, 0)
    has_fine_bar = (fine_clock[last_fine] >= labels) & (fine_clock[last_fine] <= last_moments)
    # The very last finer bar closes a period only if it falls on that period's last day.
    is_followed = last_fine < len(fine_clock) - 1
    has_fine_bar &= is_followed | (fine_clock[last_fine].normalize() >= last_days)

    fallback = (last_days if fine_is_daily else last_moments).tz_localize(fine_index.tz)
    index = fine_index[last_fine].where(has_fine_bar, fallback).rename(labels.name)
    return replace(leg, bars=leg.bars.set_axis(index), notes=notes)


def align_own_calendars(legs: Sequence[PriceSeries]) -> Market:
    """Build a market on every date that any leg has, as --calendar own asks.

    The legs may differ in frequency. A close is carried over the dates that its leg lacks.
    """
    require_distinct(legs)
    if len(legs) == 1:
        return align(legs)

    frequencies = [infer_frequency(leg.bars.index) for leg in legs]
    finest, finest_frequency = min(
        zip(legs, frequencies, strict=True), key=lambda pair: pair[1].days_apart
    )
    if len({frequency.name for frequency in frequencies}) == 1:
        legs = match_periods(legs, finest_frequency)

    slow_gap = max(1, _SLOWER_RATIO * finest_frequency.days_apart)
    legs = [
        _move_to_closing_times(leg, frequency, finest) if frequency.days_apart >= slow_gap else leg
        for leg, frequency in zip(legs, frequencies, strict=True)
    ]
    _require_same_zoning(legs)

    dates = reduce(lambda a, b: a.union(b), (leg.bars.index for leg in legs))
    notes = []
    for leg, frequency in zip(legs, frequencies, strict=True):
        notes += series_notes(leg, frequency)
    market = _carry_closes(_build_market(legs, dates, mismatch_warnings(legs) + notes))
    return replace(market, leg_frequencies=tuple(frequencies))


def _one_leg_per_calendar(legs: Sequence[PriceSeries]) -> list[PriceSeries]:
    """Keep only the first of any legs that have exactly the same dates."""
    by_dates = {to_datetime64(leg.bars.index).tobytes(): leg for leg in reversed(legs)}
    return list(reversed(by_dates.values()))


def union_calendar(legs: Sequence[PriceSeries]) -> pd.DatetimeIndex:
    """Return every date that any symbol has, in order. The symbols must share a frequency.

    A symbol with too few bars to show its frequency is left out, unless all are that short.
    """
    long_enough = [leg for leg in legs if len(leg.bars) >= _MIN_BARS_FOR_FREQUENCY] or legs
    distinct = _one_leg_per_calendar(long_enough)
    _require_same_clock(distinct, [infer_frequency(leg.bars.index) for leg in distinct])
    _require_same_zoning(legs)

    first, *others = (leg.bars.index for leg in distinct)
    return first.append(others).unique().sort_values()


def relabel_by_period(legs: Sequence[PriceSeries]) -> list[PriceSeries]:
    """Relabel weekly, monthly or quarterly bars so that all legs date each period alike.

    The longest leg decides the frequency. Bars of any other frequency are returned as they are.
    """
    require_distinct(legs)
    longest = max((leg.bars.index for leg in legs), key=len)
    return match_periods(legs, infer_frequency(longest))


def portfolio_market(legs: Sequence[PriceSeries]) -> Market:
    """Build a portfolio's market, on every date that any symbol has.

    The legs must have been through `relabel_by_period`. A price that is not positive counts as
    missing, and a close is carried over the dates that its leg lacks.
    """
    market = _build_market(legs, union_calendar(legs), [])
    missing = ~(market.close > 0)
    market = market.with_prices(lambda prices: np.where(missing, np.nan, prices))
    return replace(_carry_closes(market), label="portfolio")


def portfolio_price_notes(legs: Sequence[PriceSeries]) -> list[str]:
    """Collect the warnings about a portfolio's symbols, and merge those that many share.

    Rows with no price are not reported, since a wide table of many symbols has empty cells.
    """
    notes = []
    for leg in legs:
        dropped = {why: count for why, count in leg.dropped.items() if why != "no price"}
        leg_notes = series_notes(replace(leg, dropped=dropped), infer_frequency(leg.bars.index))
        if count := int((leg.bars["close"] <= 0).sum()):
            leg_notes.append(
                f"{leg.symbol} has {count:,} prices that are not positive, taken as missing."
            )
        notes += [(leg.symbol, note) for note in leg_notes]
    return merge_similar_notes(notes)
