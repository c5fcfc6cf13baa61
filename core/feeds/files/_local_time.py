"""From clock times to an index: local dates for daily bars, UTC for intraday ones."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import is_intraday
from kalmanbt.feeds._series import named_zone, offsets_in
from kalmanbt.feeds.files._dates import Stamps


def _localise(clock: pd.DatetimeIndex, zone: ZoneInfo) -> pd.DatetimeIndex:
    # Of an hour that occurs twice, the first pass in time is summer time.
    repeats = clock.duplicated(keep="first" if clock[0] <= clock[-1] else "last")
    return clock.tz_localize(zone, ambiguous=~repeats, nonexistent="shift_forward")


def market_offsets(
    index: pd.DatetimeIndex, stamps: Stamps, timezone: str | None
) -> pd.Series | None:
    """From UTC to the market's clock, for each of `bar_index`'s times."""
    if index.tz is None:
        return None
    return offsets_in(index, named_zone(timezone)) if timezone else pd.Series(stamps.offset, index)


def bar_index(stamps: Stamps, timezone: str | None) -> tuple[pd.DatetimeIndex, tuple[str, ...]]:
    """The index, and a note if the market's zone had to be guessed."""
    clock = pd.DatetimeIndex(stamps.clock, name="date")
    zone = named_zone(timezone) if timezone else None
    utc = None if stamps.offset is None else (clock - stamps.offset).tz_localize("UTC")
    if is_intraday(clock):
        if utc is None and zone:
            utc = _localise(clock, zone).tz_convert("UTC")
        return (clock if utc is None else utc), ()
    if utc is not None and zone:
        return utc.tz_convert(zone).tz_localize(None).normalize(), ()
    if stamps.offset is not None and not np.any(stamps.offset):
        # Midnight east of Greenwich is the evening before in UTC, which puts Mondays on Sundays.
        later = (clock + pd.Timedelta(hours=12)).normalize()
        if (clock.day_of_week == 6).any() and not (later.day_of_week >= 5).any():
            note = "UTC times on Sunday evenings were read as Mondays; --timezone overrides this."
            return later, (note,)
    return clock.normalize(), ()
