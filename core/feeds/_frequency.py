"""Infer how often bars come, and so how many make a year."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanbt.numerics import Floats, Ints

_DAYS_A_YEAR = 365.25
_SECONDS_A_DAY = 86_400
_MICROSECONDS_A_DAY = 86_400e6
# Name, least and most days between bars, and bars a year.
_SLOW_FREQUENCIES = (("weekly", 5, 9, 52), ("monthly", 26, 35, 12), ("quarterly", 85, 95, 4))
_UNIT_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# Bars that are fewer days apart than this are intraday.
_INTRADAY_GAP = 0.8
# The usual gap is judged from this many bars at the start.
_SAMPLE_BARS = 20_000
# In a shorter history, a weekend and a holiday or two would pass for missing bars.
_MIN_DAYS_TO_COUNT = 56
_MIN_BARS_TO_COUNT = 12


@dataclass(frozen=True)
class Frequency:
    """How often a series has a bar.

    Attributes:
        name: Such as "daily", "weekly" or "5-minute".
        days_apart: The usual time between bars, in days.
        bars_a_year: The number by which figures are annualised. It is the nominal one, unless the
            series has clearly more or fewer bars.
        trades_weekends: Whether daily or intraday bars come on all seven days of the week.
        nominal: The bars a year that are usual at this frequency, such as 252 for daily bars.
    """

    name: str
    days_apart: float
    bars_a_year: float
    trades_weekends: bool = False
    nominal: float | None = None


def to_datetime64(index: pd.DatetimeIndex) -> NDArray[np.datetime64]:
    """Convert an index to plain NumPy times in microseconds, in UTC if it has a zone."""
    return np.asarray(index.asi8.view(f"datetime64[{index.unit}]"), "datetime64[us]")


def days_since_start(index: pd.DatetimeIndex) -> Floats:
    """Return the time from the first bar to each bar, in days."""
    times = to_datetime64(index)
    return np.asarray((times - times[0]) / np.timedelta64(1, "D"))


def _usual_gap(index: pd.DatetimeIndex) -> float:
    """Estimate the days between bars, or return 1 if there are no two distinct times.

    This takes the lower quartile of the gaps, since weekends and missing bars only lengthen them.
    """
    gaps = np.abs(np.diff(to_datetime64(index[:_SAMPLE_BARS]).view(np.int64)))
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 1.0
    return float(np.quantile(gaps, 0.25, method="lower") / _MICROSECONDS_A_DAY)


def is_intraday(index: pd.DatetimeIndex) -> bool:
    """Whether the bars usually come clearly less than a day apart."""
    return _usual_gap(index) < _INTRADAY_GAP


def _count_bars_by_day(index: pd.DatetimeIndex) -> tuple[Ints, Ints]:
    """Return the days that have bars, numbered from 1970, and how many bars each has."""
    times = to_datetime64(index)
    first, last = times[[0, -1]].astype("datetime64[D]")
    day = np.timedelta64(1, "D")
    midnights = np.arange(first, last + 2 * day, day)
    counts = np.diff(np.searchsorted(times, midnights.astype(times.dtype)))
    return midnights[:-1][counts > 0].astype(np.int64), counts[counts > 0]


def bars_a_year(times: NDArray[np.datetime64], nominal: float) -> float:
    """Return how many bars `times` has in a year, for annualising.

    This is `nominal`, the usual number, unless the history is long enough to count and its actual
    rate differs by over 10%.
    """
    days = (times[-1] - times[0]) / np.timedelta64(1, "D")
    if days < _MIN_DAYS_TO_COUNT or len(times) < _MIN_BARS_TO_COUNT:
        return nominal
    actual = _DAYS_A_YEAR * (len(times) - 1) / days
    return float(actual) if abs(actual / nominal - 1) > 0.1 else nominal


def infer_frequency(index: pd.DatetimeIndex) -> Frequency:
    """Work out from the bars' dates how often they come, and how many make a year."""
    usual = _nominal_frequency(index)
    actual = bars_a_year(to_datetime64(index), usual.bars_a_year)
    return replace(usual, bars_a_year=actual, nominal=usual.bars_a_year)


def _nominal_frequency(index: pd.DatetimeIndex) -> Frequency:
    """Classify bars by their usual gap, with the number a year that such bars normally have."""
    gap = _usual_gap(index)
    for name, least, most, bars in _SLOW_FREQUENCIES:
        if least <= gap <= most:
            return Frequency(name, _DAYS_A_YEAR / bars, bars)
    if gap > 4:
        return Frequency(f"{gap:.0f}-day", gap, _DAYS_A_YEAR / gap)

    days, bars_a_day = _count_bars_by_day(index)
    weekday_counts = np.bincount(days % 7, minlength=7)
    trades_weekends = bool(weekday_counts.min() >= weekday_counts.max() / 2)
    trading_days = 365 if trades_weekends else 252

    if not is_intraday(index):
        if len(days) > 10 and np.median(np.diff(days)) > 1:
            total_days = days_since_start(index)[-1]
            steps = len(days) - 1
            return Frequency("sparse daily", total_days / steps, _DAYS_A_YEAR * steps / total_days)
        return Frequency("daily", 1.0, trading_days, trades_weekends)

    seconds = max(round(gap * _SECONDS_A_DAY), 1)
    unit = next(unit for unit, size in _UNIT_SECONDS.items() if seconds % size == 0)
    name = f"{seconds // _UNIT_SECONDS[unit]}-{unit}"
    return Frequency(name, gap, trading_days * float(np.median(bars_a_day)), trades_weekends)
