"""How often bars come, and so how many make a year."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanbt.numerics import Floats, Ints

# Name, least and most days between bars, and bars a year.
_SLOW = (("weekly", 5, 9, 52), ("monthly", 26, 35, 12), ("quarterly", 85, 95, 4))
# Days. In fewer, a weekend and a holiday or two would pass for missing bars.
_LONG_ENOUGH = 56


@dataclass(frozen=True)
class Frequency:
    name: str
    days_apart: float
    bars_a_year: float
    trades_weekends: bool = False
    nominal: float | None = None


def instants(index: pd.DatetimeIndex) -> NDArray[np.datetime64]:
    """As plain NumPy times, in UTC if the index has a zone."""
    return np.asarray(index.asi8.view(f"datetime64[{index.unit}]"), "datetime64[us]")


def days_since_start(index: pd.DatetimeIndex) -> Floats:
    times = instants(index)
    return np.asarray((times - times[0]) / np.timedelta64(1, "D"))


def _usual_gap(index: pd.DatetimeIndex) -> float:
    """The lower quartile, since weekends and missing bars only lengthen gaps."""
    gaps = np.abs(np.diff(instants(index[:20_000]).view(np.int64)))
    gaps = gaps[gaps > 0]
    return float(np.quantile(gaps, 0.25, method="lower") / 86_400e6) if len(gaps) else 1.0


def is_intraday(index: pd.DatetimeIndex) -> bool:
    return _usual_gap(index) < 0.8


def _days(index: pd.DatetimeIndex) -> tuple[Ints, Ints]:
    """The days, counted from 1970, that have bars, and how many each has."""
    times = instants(index)
    (first, last), day = times[[0, -1]].astype("datetime64[D]"), np.timedelta64(1, "D")
    midnights = np.arange(first, last + 2 * day, day)
    counts = np.diff(np.searchsorted(times, midnights.astype(times.dtype)))
    return midnights[:-1][counts > 0].astype(np.int64), counts[counts > 0]


def bars_a_year(times: NDArray[np.datetime64], nominal: float) -> float:
    """The nominal number, unless the bars that there are come to over 10% more or fewer."""
    days = (times[-1] - times[0]) / np.timedelta64(1, "D")
    if days < _LONG_ENOUGH or len(times) < 12:
        return nominal
    real = 365.25 * (len(times) - 1) / days
    return float(real) if abs(real / nominal - 1) > 0.1 else nominal


def infer_frequency(index: pd.DatetimeIndex) -> Frequency:
    usual = _nominal_frequency(index)
    real = bars_a_year(instants(index), usual.bars_a_year)
    return replace(usual, bars_a_year=real, nominal=usual.bars_a_year)


def _nominal_frequency(index: pd.DatetimeIndex) -> Frequency:
    gap = _usual_gap(index)
    for name, least, most, bars in _SLOW:
        if least <= gap <= most:
            return Frequency(name, 365.25 / bars, bars)
    if gap > 4:
        return Frequency(f"{gap:.0f}-day", gap, 365.25 / gap)
    days, bars_a_day = _days(index)
    weekdays = np.bincount(days % 7, minlength=7)
    all_week = bool(weekdays.min() >= weekdays.max() / 2)
    trading_days = 365 if all_week else 252
    if not is_intraday(index):
        if len(days) > 10 and np.median(np.diff(days)) > 1:
            span = days_since_start(index)[-1]
            return Frequency(
                "sparse daily", span / (len(days) - 1), 365.25 * (len(days) - 1) / span
            )
        return Frequency("daily", 1.0, trading_days, all_week)
    seconds = max(round(gap * 86_400), 1)
    unit, size = next(
        u for u in (("hour", 3600), ("minute", 60), ("second", 1)) if not seconds % u[1]
    )
    return Frequency(
        f"{seconds // size}-{unit}", gap, trading_days * float(np.median(bars_a_day)), all_week
    )
