"""From clock times to an index: local dates for daily bars, UTC for intraday ones."""

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import instants, is_intraday
from kalmanbt.feeds._price_series import USUAL_CLOSE, localise, named_zone, offsets_in
from kalmanbt.feeds.files._dates import Timestamps

_HOUR = pd.Timedelta(hours=1)
_MICROSECONDS_A_DAY = 86_400_000_000


def _to_dates(clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Midnight in summer time, written with the winter's offset, is 23:00 the day before.

    The other way round it is 01:00, which is on the right day.
    """
    dates = clock.normalize()
    hours = (clock - dates) / _HOUR
    slips = (hours == 0).any() and hours.isin([0, 1, 23]).all()
    return (clock + _HOUR).normalize() if slips else dates


def closing_hour(stamps: Timestamps, dates: pd.DatetimeIndex) -> float | None:
    """When daily bars end, in hours after midnight UTC on their dates, if their stamps tell."""
    if stamps.offset is None or is_intraday(dates):
        return None
    since_midnight = pd.DatetimeIndex(stamps.clock) - dates
    if abs(since_midnight.median()) <= _HOUR:
        if not np.any(stamps.offset):  # A bare date is often written as midnight UTC.
            return None
        since_midnight += USUAL_CLOSE
    return float((since_midnight - stamps.offset).median() / _HOUR)


def market_offsets(
    index: pd.DatetimeIndex, stamps: Timestamps, timezone: str | None
) -> pd.Series | None:
    """From UTC to the market's clock, for each of `bar_index`'s times."""
    if index.tz is None:
        return None
    return offsets_in(index, named_zone(timezone)) if timezone else pd.Series(stamps.offset, index)


def bar_index(stamps: Timestamps, timezone: str | None) -> tuple[pd.DatetimeIndex, tuple[str, ...]]:
    """The index, and a note if the market's zone had to be guessed."""
    clock = pd.DatetimeIndex(stamps.clock, name="date")
    zone = named_zone(timezone) if timezone else None
    if stamps.offset is None and not (instants(clock).view(np.int64) % _MICROSECONDS_A_DAY).any():
        return clock, ()  # Plain dates, as in most files. A wide one comes here for every column.
    utc = None if stamps.offset is None else (clock - stamps.offset).tz_localize("UTC")
    if is_intraday(clock):
        if utc is None and zone:
            utc = localise(clock, zone).tz_convert("UTC")
        return (clock if utc is None else utc), ()
    if utc is not None and zone:
        return _to_dates(utc.tz_convert(zone).tz_localize(None)), ()
    if stamps.offset is not None and not np.any(stamps.offset):
        # Midnight east of Greenwich is the evening before in UTC, which puts Mondays on Sundays.
        later = (clock + pd.Timedelta(hours=12)).normalize()
        if (clock.day_of_week == 6).any() and not (later.day_of_week >= 5).any():
            note = "UTC times on Sunday evenings were read as Mondays; --timezone overrides this."
            return later, (note,)
    return _to_dates(clock), ()
