"""Turn clock times into the index of bars: local dates for daily bars, UTC for intraday ones."""

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import is_intraday, to_datetime64
from kalmanbt.feeds._price_series import USUAL_CLOSE, localise, offsets_in, parse_timezone
from kalmanbt.feeds.files._dates import Timestamps

_HOUR = pd.Timedelta(hours=1)
_MICROSECONDS_A_DAY = 86_400_000_000
_SATURDAY = 5
_SUNDAY = 6


def _to_dates(clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drop the time of day from daily bars, allowing for midnights that summer time has shifted.

    Midnight in summer time, written with the winter's offset, is 23:00 the day before. The other
    way round it is 01:00, which is on the right day.
    """
    dates = clock.normalize()
    hours = (clock - dates) / _HOUR
    are_midnights = (hours == 0).any() and hours.isin([0, 1, 23]).all()
    return (clock + _HOUR).normalize() if are_midnights else dates


def closing_hour(stamps: Timestamps, dates: pd.DatetimeIndex) -> float | None:
    """Work out when daily bars end, in hours after midnight UTC on their dates.

    Returns None if the bars are intraday, or their timestamps do not tell. Bars that are stamped
    at local midnight are taken to end at the usual closing time.
    """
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
    """Return how far the market's clock is ahead of UTC at each bar, if the index is in UTC."""
    if index.tz is None:
        return None
    if timezone:
        return offsets_in(index, parse_timezone(timezone))
    return pd.Series(stamps.offset, index)


def bar_index(stamps: Timestamps, timezone: str | None) -> tuple[pd.DatetimeIndex, tuple[str, ...]]:
    """Make the index for bars with these timestamps, and a note if their zone had to be guessed.

    Daily and slower bars get their local dates. Intraday bars are in UTC if their zone is known,
    and otherwise stay as they were written.
    """
    clock = pd.DatetimeIndex(stamps.clock, name="date")
    zone = parse_timezone(timezone) if timezone else None
    if (
        stamps.offset is None
        and not (to_datetime64(clock).view(np.int64) % _MICROSECONDS_A_DAY).any()
    ):
        return clock, ()  # Plain dates, as in most files. A wide one comes here for every column.

    utc = None if stamps.offset is None else (clock - stamps.offset).tz_localize("UTC")
    if is_intraday(clock):
        if utc is None and zone:
            utc = localise(clock, zone).tz_convert("UTC")
        return (clock if utc is None else utc), ()

    if utc is not None and zone:
        return _to_dates(utc.tz_convert(zone).tz_localize(None)), ()

    is_written_in_utc = stamps.offset is not None and not np.any(stamps.offset)
    if is_written_in_utc:
        # Midnight east of Greenwich is the evening before in UTC, which puts Mondays on Sundays.
        nearest_dates = (clock + pd.Timedelta(hours=12)).normalize()
        has_sundays = (clock.day_of_week == _SUNDAY).any()
        if has_sundays and not (nearest_dates.day_of_week >= _SATURDAY).any():
            note = "UTC times on Sunday evenings were read as Mondays; --timezone overrides this."
            return nearest_dates, (note,)
    return _to_dates(clock), ()
