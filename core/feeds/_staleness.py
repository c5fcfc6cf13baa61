"""Count the bars that should have ended since the last one in a series."""

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import Frequency
from kalmanbt.feeds._periods import PERIOD_CODES, last_trading_days

# How long after its end a bar may take to be published.
QUOTES_DELAY = pd.Timedelta(minutes=20)
_DAY = pd.Timedelta(days=1)
# Times with no zone could be this far behind UTC.
_FURTHEST_WEST = pd.Timedelta(hours=-10)
# At most this many of the latest intraday bars are looked at.
_RECENT_BARS = 20_000


def _count_trading_days(first: pd.Timestamp, end: pd.Timestamp, frequency: Frequency) -> int:
    """Count the trading days from `first` up to, but without, `end`. Holidays are not known."""
    week = "1111111" if frequency.trades_weekends else "1111100"
    return max(int(np.busday_count(first.date(), end.date(), weekmask=week)), 0)


def _intraday_bars_behind(clock: pd.DatetimeIndex, frequency: Frequency, now: pd.Timestamp) -> int:
    """Count the intraday bars that are overdue. `clock` and `now` are the market's local times.

    Bars are expected at the times of day at which those of the last week came.
    """
    last = clock[-1]
    latest_due = now - QUOTES_DELAY - frequency.days_apart * _DAY
    recent = clock[clock > last - 7 * _DAY]
    times_of_day = (recent - recent.normalize()).unique()

    def bars_until(moment: pd.Timestamp) -> int:
        """Count the bars expected from the start of the last bar's day up to a moment."""
        bars = _count_trading_days(last, moment, frequency) * len(times_of_day)
        if _count_trading_days(moment, moment + _DAY, frequency):
            bars += int(np.sum(times_of_day <= moment - moment.normalize()))
        return bars

    return max(bars_until(latest_due) - bars_until(last), 0) if latest_due > last else 0


def utc_now() -> pd.Timestamp:
    """Return the current time in UTC."""
    return pd.Timestamp.now("UTC")


def bars_behind(
    index: pd.DatetimeIndex,
    frequency: Frequency,
    now: pd.Timestamp,
    utc_offset: pd.Timedelta | None = None,
    closes_at: float | None = None,
) -> int:
    """Count the bars that should have come after the last in `index` by `now`, which is in UTC.

    `utc_offset` gives the local clock of intraday bars. `closes_at` is when a day ends, in hours
    after midnight UTC. A day whose closing hour is unknown is over at midnight UTC.
    """
    now = now.tz_localize(None)
    last = index[-1]

    if frequency.days_apart < 1:
        clock = index[-_RECENT_BARS:]
        if index.tz is None:
            offset = _FURTHEST_WEST
        else:
            offset = utc_offset or pd.Timedelta(0)
            clock = clock.tz_localize(None) + offset
        return _intraday_bars_behind(clock, frequency, now + offset)

    closing = _DAY if closes_at is None else pd.Timedelta(hours=closes_at) + QUOTES_DELAY
    last_closed = (now - closing).normalize()
    if code := PERIOD_CODES.get(frequency.name):
        later = pd.period_range(last, max(last, last_closed), freq=code)[1:]
        return int(np.sum(last_trading_days(later, trades_weekends=False) <= last_closed))
    if frequency.days_apart > 1:
        return max(int((last_closed - last) / _DAY / frequency.days_apart), 0)
    return _count_trading_days(last + _DAY, last_closed + _DAY, frequency)
