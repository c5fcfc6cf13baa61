"""Put symbols on one calendar: the dates that all have, or each symbol's own."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.feeds._frequency import Frequency, infer_frequency, instants
from kalmanbt.feeds._market import Market, not_positive, series_notes
from kalmanbt.feeds._periods import match_periods
from kalmanbt.feeds._price_series import FIELDS, PriceSeries, offsets_at, stamp
from kalmanbt.feeds._quality import folded, mismatches
from kalmanbt.numerics import Floats
from kalmanbt.text import counted

# Symbols whose last or first bars are this close simply have different holidays.
_FEW_BARS = 5
_ENOUGH_TO_JUDGE = 30
_KEEP = " For a bt.Strategy, --calendar own keeps them."
_END_OF_DAY = pd.Timedelta(hours=23, minutes=59, seconds=59)


def require_distinct(legs: Sequence[PriceSeries]) -> None:
    symbols = [leg.symbol for leg in legs]
    if twice := [symbol for symbol, count in Counter(symbols).items() if count > 1]:
        raise InputError(f"The same symbol is given twice: {twice[0]}. Name different symbols.")


def require_same_clock(legs: Sequence[PriceSeries], frequencies: Sequence[Frequency]) -> None:
    if len({frequency.name for frequency in frequencies}) > 1:
        found = listing(f"{s.symbol} is {f.name}" for s, f in zip(legs, frequencies, strict=True))
        raise InputError(
            f"The symbols differ in frequency: {found}. Use bars of one size, or for a "
            "bt.Strategy, --calendar own."
        )
    _require_same_zoning(legs)


def _require_same_zoning(legs: Sequence[PriceSeries]) -> None:
    if len({leg.bars.index.tz is None for leg in legs}) > 1:
        raise InputError("Some times have a zone and some have none. Give --timezone for those.")


def _require_tradable(leg: PriceSeries, dates: pd.DatetimeIndex) -> None:
    close = leg.bars["close"]
    if len(bad := np.flatnonzero(close.to_numpy() <= 0)):
        raise not_positive(leg.symbol, close.iloc[bad[0]], close.index[bad[0]])
    close = close.reindex(dates)
    if len(close) > 2 and close.min() == close.max():
        raise InputError(f"{leg.symbol} is constant at {close.iloc[0]:g}. Check its data.")


def _cut_notes(legs: Sequence[PriceSeries], common: pd.DatetimeIndex) -> list[str]:
    """Name the symbol that ends the run early, or starts it late."""
    indexes, notes = {leg.symbol: leg.bars.index for leg in legs}, []
    if (lost := max(np.sum(index > common[-1]) for index in indexes.values())) > _FEW_BARS:
        symbol = min(indexes, key=lambda symbol: indexes[symbol][-1])
        notes.append(
            f"{symbol} ends on {stamp(indexes[symbol][-1])}, which cuts the run short: the others' "
            f"{lost:,} later bars are left out.{_KEEP}"
        )
    if (lost := max(np.sum(index < common[0]) for index in indexes.values())) > _FEW_BARS:
        symbol = max(indexes, key=lambda symbol: indexes[symbol][0])
        notes.append(
            f"{symbol} begins on {stamp(indexes[symbol][0])}, which starts the run late: the "
            f"others' {lost:,} earlier bars are left out.{_KEEP}"
        )
    return notes


def _offsets(legs: Sequence[PriceSeries], dates: pd.DatetimeIndex) -> Floats | None:
    """Days from UTC to the market's clock, which is that of the first symbol that has one."""
    known = next((leg.utc_offset for leg in legs if leg.utc_offset is not None), None)
    if known is None:
        return None
    return np.asarray(offsets_at(known, dates) / pd.Timedelta(days=1))


def _market(legs: Sequence[PriceSeries], dates: pd.DatetimeIndex, notes: Sequence[str]) -> Market:
    """NaN where a leg has no bar."""
    shape, others = (len(legs), len(dates)), []
    # A field that no leg has takes no memory.
    prices = {
        name: np.full(shape, np.nan)
        if any(name in leg.bars for leg in legs)
        else np.broadcast_to(np.nan, shape)
        for name in FIELDS
    }
    for at, leg in enumerate(legs):
        columns = dict(zip(leg.bars.columns, leg.bars.to_numpy(float).T, strict=True))
        if not leg.bars.index.equals(dates):
            places = leg.bars.index.get_indexer(dates)
            columns = {n: np.where(places >= 0, own[places], np.nan) for n, own in columns.items()}
        for name in columns.keys() & FIELDS:
            prices[name][at] = columns.pop(name)
        others.append({name: own.copy() for name, own in columns.items()})
    return Market(
        symbols=tuple(leg.symbol for leg in legs),
        sources=tuple(leg.source for leg in legs),
        index=dates,
        frequency=infer_frequency(dates),
        notes=tuple(dict.fromkeys(notes)),
        utc_offsets=_offsets(legs, dates),
        other_columns=tuple(others),
        **prices,  # type: ignore[arg-type]
    )


def _carried(market: Market) -> Market:
    """With each close kept over the bars that its leg lacks."""
    close = pd.DataFrame(market.close.T).ffill().bfill().fillna(1.0).to_numpy().T
    return replace(market, close=np.ascontiguousarray(close), present=~np.isnan(market.close))


def align(legs: Sequence[PriceSeries], *, all_traded: bool = True) -> Market:
    """Keep the dates that all legs have. Nothing is filled in.

    Unless `all_traded`, one of several may be a signal, and so constant, zero or negative.
    """
    require_distinct(legs)
    frequencies = [infer_frequency(leg.bars.index) for leg in legs]
    require_same_clock(legs, frequencies)
    legs = match_periods(legs, frequencies[0])
    common = reduce(lambda a, b: a.intersection(b), (leg.bars.index for leg in legs))
    if common.empty:
        spans = (f"{s.symbol} {stamp(s.bars.index[0])} to {stamp(s.bars.index[-1])}" for s in legs)
        raise InputError(f"The symbols have no common dates: {listing(spans)}.")
    notes = mismatches(legs) + _cut_notes(legs, common)
    for leg, frequency in zip(legs, frequencies, strict=True):
        if all_traded or len(legs) == 1:
            _require_tradable(leg, common)
        notes += series_notes(leg, frequency)
        if lost := len(leg.bars) - len(common):
            bars = counted(lost, "bar")
            notes.append(f"{leg.symbol}: dropped {bars} on dates that another symbol lacks.")
    return _market(legs, common, notes)


def _period_ends(
    labels: pd.DatetimeIndex, frequency: Frequency, fine: pd.DatetimeIndex
) -> pd.DatetimeIndex | None:
    """The last day of each bar, if the bars may be labelled by their first."""
    if frequency.name == "weekly":
        at_end = np.median(labels.day_of_week) in (4, 5)
        ends = labels + pd.Timedelta(days=6)
    elif frequency.name in ("monthly", "quarterly"):
        at_end = np.median(labels.day) >= 25
        ends = labels.to_period(frequency.name[0].upper()).end_time.normalize()
    else:
        at_end = frequency.days_apart < 4
        ends = labels + pd.Timedelta(days=frequency.days_apart - 1)
    # A label at or past the last finer bar cannot be the start of bars that both cover.
    return None if at_end or labels[-1] > fine[-1] else ends


def _when_known(leg: PriceSeries, frequency: Frequency, finest: PriceSeries) -> PriceSeries:
    """Move a slower symbol's bars to when their closes are known, so that none shows too soon."""
    fine, labels, notes = finest.bars.index, leg.bars.index, leg.notes
    offsets = _offsets([finest], fine)
    clock = fine.tz_localize(None) + pd.to_timedelta(0.0 if offsets is None else offsets, unit="D")
    ends = _period_ends(labels, frequency, clock.normalize())
    if ends is not None:
        notes += (
            f"{leg.symbol}'s {frequency.name} bars are labelled by their start, so each is "
            "shown at its end.",
        )
    elif (clock == clock.normalize()).all():
        return leg
    last_days = labels if ends is None else ends
    # On the last finer bar of the period, where it has one, so that the calendar gains no dates.
    at = np.maximum(clock.searchsorted(last_days + _END_OF_DAY, side="right") - 1, 0)
    inside = (clock[at] >= labels) & (clock[at] <= last_days + _END_OF_DAY)
    inside &= (at < len(clock) - 1) | (clock[at].normalize() >= last_days)
    is_daily = (clock == clock.normalize()).all()
    own = (last_days if is_daily else last_days + _END_OF_DAY).tz_localize(fine.tz)
    index = fine[at].where(inside, own).rename(labels.name)
    return replace(leg, bars=leg.bars.set_axis(index), notes=notes)


def own_calendars(legs: Sequence[PriceSeries]) -> Market:
    """Every date that any leg has. A close is carried over the dates that its leg lacks."""
    require_distinct(legs)
    if len(legs) == 1:
        return align(legs)
    frequencies = [infer_frequency(leg.bars.index) for leg in legs]
    finest, frequency = min(zip(legs, frequencies, strict=True), key=lambda f: f[1].days_apart)
    if len({own.name for own in frequencies}) == 1:
        legs = match_periods(legs, frequency)
    legs = [
        _when_known(leg, own, finest)
        if own.days_apart >= max(1, 1.9 * frequency.days_apart)
        else leg
        for leg, own in zip(legs, frequencies, strict=True)
    ]
    _require_same_zoning(legs)
    dates = reduce(lambda a, b: a.union(b), (leg.bars.index for leg in legs))
    notes = [n for leg, own in zip(legs, frequencies, strict=True) for n in series_notes(leg, own)]
    market = _carried(_market(legs, dates, mismatches(legs) + notes))
    return replace(market, own_frequencies=tuple(frequencies))


def calendar_of(legs: Sequence[PriceSeries]) -> pd.DatetimeIndex:
    """Every date that any symbol has. One with only a few bars has no frequency to judge."""
    judged = [leg for leg in legs if len(leg.bars) >= _ENOUGH_TO_JUDGE] or legs
    distinct = list({instants(leg.bars.index).tobytes(): leg for leg in judged[::-1]}.values())[
        ::-1
    ]
    require_same_clock(distinct, [infer_frequency(leg.bars.index) for leg in distinct])
    _require_same_zoning(legs)
    first, *others = (leg.bars.index for leg in distinct)
    return first.append(others).unique().sort_values()


def by_period(legs: Sequence[PriceSeries]) -> list[PriceSeries]:
    require_distinct(legs)
    return match_periods(legs, infer_frequency(max((leg.bars.index for leg in legs), key=len)))


def all_dates(legs: Sequence[PriceSeries]) -> Market:
    """For a portfolio, after `by_period`. A price that is not positive counts as missing."""
    market = _market(legs, calendar_of(legs), [])
    missing = ~(market.close > 0)
    market = market.with_prices(lambda prices: np.where(missing, np.nan, prices))
    return replace(_carried(market), label="portfolio")


def symbol_notes(legs: Sequence[PriceSeries]) -> list[str]:
    """For `all_dates`. The empty cells of a wide table are no news there."""
    notes = []
    for leg in legs:
        dropped = {why: count for why, count in leg.dropped.items() if why != "no price"}
        own = series_notes(replace(leg, dropped=dropped), infer_frequency(leg.bars.index))
        if count := int((leg.bars["close"] <= 0).sum()):
            own.append(
                f"{leg.symbol} has {count:,} prices that are not positive, taken as missing."
            )
        notes += [(leg.symbol, note) for note in own]
    return folded(notes)
