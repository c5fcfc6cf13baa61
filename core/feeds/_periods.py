"""Weeks, months and quarters: building their bars, and matching bars that are labelled apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import Frequency
from kalmanbt.feeds._price_series import PriceSeries

PERIODS = {"weekly": "W", "monthly": "M", "quarterly": "Q"}
_SUMMARIES = {"open": "first", "high": "max", "low": "min", "close": "last", "volume": "sum"}
_SUNDAY = 6


def last_trading_days(periods: pd.PeriodIndex, trades_weekends: bool) -> pd.DatetimeIndex:
    ends = periods.end_time.normalize()
    weekend = 0 if trades_weekends else np.maximum(ends.day_of_week - 4, 0)
    return ends - pd.to_timedelta(weekend, unit="D")


def period_bars(daily: pd.DataFrame, code: str, known_until: pd.Timestamp) -> pd.DataFrame:
    """A bar for each period that has ended by a day, labelled by its first day."""
    bars = daily.groupby(daily.index.to_period(code)).agg(_SUMMARIES)
    ends = last_trading_days(bars.index, bool((daily.index.day_of_week > 4).any()))
    starts = pd.DatetimeIndex(bars.index.start_time, freq=None, name="date").as_unit("us")
    return bars.set_axis(starts)[ends <= known_until]


def marks_an_edge(labels: pd.DatetimeIndex, code: str) -> bool:
    """Bars of every Wednesday, or of every 15th, are not those of the calendar's periods."""
    if code == "W":
        return bool(np.median(labels.day_of_week) in (0, 4, 5, _SUNDAY))
    periods = labels.to_period(code)
    days_in, days_left = (labels - periods.start_time).days, (periods.end_time - labels).days
    return bool(min(np.median(days_in), np.median(days_left)) <= 3)


def _by_period(leg: PriceSeries, code: str) -> pd.Series:
    """The leg's labels. A period's last row counts, as some sources add one for its latest day."""
    labels = pd.Series(leg.bars.index, leg.bars.index.to_period(code))
    return labels[~labels.index.duplicated(keep="last")]


def _sundays_start_weeks(leg: PriceSeries, other: PriceSeries) -> bool:
    """Sources differ on this. It is taken to be so only where the moves clearly match that way."""
    own, theirs = (
        pd.Series(each.bars["close"][labels].to_numpy(), labels.index).pct_change()
        for each in (leg, other)
        for labels in [_by_period(each, "W")]
    )
    shifted = own.set_axis(own.index + 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        as_end, as_start = (abs(moves.corr(theirs, min_periods=20)) for moves in (own, shifted))
    return bool(as_start > as_end + 0.2)


def match_periods(legs: Sequence[PriceSeries], frequency: Frequency) -> list[PriceSeries]:
    """Give all bars of one week, month or quarter the latest label that any of them has."""
    code = PERIODS.get(frequency.name)
    if code is None or not all(marks_an_edge(leg.bars.index, code) for leg in legs):
        return list(legs)
    labels = [_by_period(leg, code) for leg in legs]
    on_sundays = [code == "W" and np.median(leg.bars.index.day_of_week) == _SUNDAY for leg in legs]
    remarks = [""] * len(legs)
    for at in np.flatnonzero(on_sundays).tolist() if not all(on_sundays) else ():
        starts = _sundays_start_weeks(legs[at], legs[on_sundays.index(False)])
        labels[at] = labels[at].set_axis(labels[at].index + int(starts))
        remarks[at] = f" Its Sundays were taken to {'start' if starts else 'end'} their weeks."
    latest = pd.concat(labels).groupby(level=0).max()
    matched = []
    for leg, own, remark in zip(legs, labels, remarks, strict=True):
        index = pd.DatetimeIndex(latest[own.index], name=leg.bars.index.name)
        moved = int(np.sum(index != pd.DatetimeIndex(own)))
        note = (
            f"{leg.symbol}: {moved:,} {frequency.name} bars were matched to the others' by "
            f"period, as their labels differ.{remark}"
        )
        notes = (*leg.notes, note) if moved or remark else leg.notes
        bars = leg.bars.loc[own].set_axis(index) if moved else leg.bars
        matched.append(replace(leg, bars=bars, notes=notes))
    return matched
