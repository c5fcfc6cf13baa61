"""Build weekly, monthly and quarterly bars, and match those that sources label differently."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import Frequency
from kalmanbt.feeds._price_series import PriceSeries

# The code that pandas has for each frequency's periods.
PERIOD_CODES = {"weekly": "W", "monthly": "M", "quarterly": "Q"}
MONDAY = 0
FRIDAY = 4
SATURDAY = 5
SUNDAY = 6
_AGGREGATIONS = {"open": "first", "high": "max", "low": "min", "close": "last", "volume": "sum"}
# A label within this many days of a month's or quarter's start or end stands for that period.
_DAYS_FROM_EDGE = 3
# How much better returns must correlate if Sundays are to be taken as the start of their weeks.
_CLEARLY_BETTER = 0.2


def last_trading_days(periods: pd.PeriodIndex, trades_weekends: bool) -> pd.DatetimeIndex:
    """Return each period's last weekday, or its very last day if the market trades at weekends."""
    ends = periods.end_time.normalize()
    days_past_friday = 0 if trades_weekends else np.maximum(ends.day_of_week - FRIDAY, 0)
    return ends - pd.to_timedelta(days_past_friday, unit="D")


def period_bars(daily: pd.DataFrame, code: str, known_until: pd.Timestamp) -> pd.DataFrame:
    """Aggregate daily bars into a bar for each period, labelled by the period's first day.

    `code` is one of PERIOD_CODES. A period that has not ended by `known_until` is left out.
    """
    bars = daily.groupby(daily.index.to_period(code)).agg(_AGGREGATIONS)
    trades_weekends = bool((daily.index.day_of_week > FRIDAY).any())
    ends = last_trading_days(bars.index, trades_weekends)
    starts = pd.DatetimeIndex(bars.index.start_time, freq=None, name="date").as_unit("us")
    return bars.set_axis(starts)[ends <= known_until]


def marks_period_edges(labels: pd.DatetimeIndex, code: str) -> bool:
    """Whether bars are labelled by the start or the end of calendar weeks, months or quarters.

    Bars of every Wednesday, or of every 15th, are not those of the calendar's periods.
    """
    if code == "W":
        return bool(np.median(labels.day_of_week) in (MONDAY, FRIDAY, SATURDAY, SUNDAY))
    periods = labels.to_period(code)
    days_in = (labels - periods.start_time).days
    days_left = (periods.end_time - labels).days
    return bool(min(np.median(days_in), np.median(days_left)) <= _DAYS_FROM_EDGE)


def _labels_by_period(leg: PriceSeries, code: str) -> pd.Series:
    """Return the date of the leg's bar in each period, indexed by period.

    A period's last row counts, as some sources add one for its latest day.
    """
    labels = pd.Series(leg.bars.index, leg.bars.index.to_period(code))
    return labels[~labels.index.duplicated(keep="last")]


def _weekly_returns(leg: PriceSeries) -> pd.Series:
    """Return the leg's returns, indexed by weeks that run from Monday to Sunday."""
    labels = _labels_by_period(leg, "W")
    return pd.Series(leg.bars["close"][labels].to_numpy(), labels.index).pct_change()


def _sundays_start_weeks(leg: PriceSeries, other: PriceSeries) -> bool:
    """Whether a leg's Sunday labels mark the start of each week, rather than its end.

    Sources differ on this. It is taken to be so only if the leg's returns then match those of the
    `other` leg clearly better.
    """
    returns = _weekly_returns(leg)
    other_returns = _weekly_returns(other)
    shifted = returns.set_axis(returns.index + 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        match_as_end = abs(returns.corr(other_returns, min_periods=20))
        match_as_start = abs(shifted.corr(other_returns, min_periods=20))
    return bool(match_as_start > match_as_end + _CLEARLY_BETTER)


def match_periods(legs: Sequence[PriceSeries], frequency: Frequency) -> list[PriceSeries]:
    """Give all bars of one week, month or quarter the latest label that any of them has."""
    code = PERIOD_CODES.get(frequency.name)
    if code is None or not all(marks_period_edges(leg.bars.index, code) for leg in legs):
        return list(legs)
    labels = [_labels_by_period(leg, code) for leg in legs]

    # A leg that is labelled on another day shows whether Sundays start or end their weeks.
    on_sundays = [code == "W" and np.median(leg.bars.index.day_of_week) == SUNDAY for leg in legs]
    remarks = [""] * len(legs)
    if not all(on_sundays):
        reference = legs[on_sundays.index(False)]
        for i in np.flatnonzero(on_sundays).tolist():
            starts = _sundays_start_weeks(legs[i], reference)
            if starts:
                labels[i] = labels[i].set_axis(labels[i].index + 1)
            remarks[i] = f" Its Sundays were taken to {'start' if starts else 'end'} their weeks."

    latest = pd.concat(labels).groupby(level=0).max()
    matched = []
    for leg, leg_labels, remark in zip(legs, labels, remarks, strict=True):
        index = pd.DatetimeIndex(latest[leg_labels.index], name=leg.bars.index.name)
        moved = int(np.sum(index != pd.DatetimeIndex(leg_labels)))
        note = (
            f"{leg.symbol}: {moved:,} {frequency.name} bars were matched to the others' by "
            f"period, as their labels differ.{remark}"
        )
        notes = (*leg.notes, note) if moved or remark else leg.notes
        bars = leg.bars.loc[leg_labels].set_axis(index) if moved else leg.bars
        matched.append(replace(leg, bars=bars, notes=notes))
    return matched
