"""How many bars should have ended since the last one."""

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import Frequency
from kalmanbt.feeds._periods import PERIODS, last_trading_days

_DAY = pd.Timedelta(days=1)
QUOTES_DELAY = pd.Timedelta(minutes=20)
# Times with no zone could be this far behind UTC.
_FURTHEST_WEST = pd.Timedelta(hours=-10)


def _trading_days(first: pd.Timestamp, end: pd.Timestamp, frequency: Frequency) -> int:
    """Of the dates from `first` up to, and without, `end`. Holidays are not known."""
    week = "1111111" if frequency.trades_weekends else "1111100"
    return max(int(np.busday_count(first.date(), end.date(), weekmask=week)), 0)


def _intraday(clock: pd.DatetimeIndex, frequency: Frequency, now: pd.Timestamp) -> int:
    """Bars are expected at the times of day at which the recent ones came."""
    last, due = clock[-1], now - QUOTES_DELAY - frequency.days_apart * _DAY
    recent = clock[clock > last - 7 * _DAY]
    slots = (recent - recent.normalize()).unique()

    def until(moment: pd.Timestamp) -> int:
        that_day = _trading_days(moment, moment + _DAY, frequency)
        that_day *= int(np.sum(slots <= moment - moment.normalize()))
        return _trading_days(last, moment, frequency) * len(slots) + that_day

    return max(until(due) - until(last), 0) if due > last else 0


def utc_now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


def bars_behind(
    index: pd.DatetimeIndex,
    frequency: Frequency,
    now: pd.Timestamp,
    utc_offset: pd.Timedelta | None = None,
    closes_at: float | None = None,
) -> int:
    """`now` is in UTC. A day whose closing hour is unknown is over at midnight UTC."""
    now, last = now.tz_localize(None), index[-1]
    if frequency.days_apart < 1:
        offset = _FURTHEST_WEST if index.tz is None else utc_offset or pd.Timedelta(0)
        clock = index[-20_000:] if index.tz is None else index[-20_000:].tz_localize(None) + offset
        return _intraday(clock, frequency, now + offset)
    closing = _DAY if closes_at is None else pd.Timedelta(hours=closes_at) + QUOTES_DELAY
    last_closed = (now - closing).normalize()
    if code := PERIODS.get(frequency.name):
        later = pd.period_range(last, max(last, last_closed), freq=code)[1:]
        return int(np.sum(last_trading_days(later, False) <= last_closed))
    if frequency.days_apart > 1:
        return max(int((last_closed - last) / _DAY / frequency.days_apart), 0)
    return _trading_days(last + _DAY, last_closed + _DAY, frequency)
