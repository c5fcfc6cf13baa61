"""Find reasons not to trade on the latest bars: a bad tick, a mistimed bar, a leg that lags."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import join_names
from kalmanbt.feeds._calendar import relabel_by_period
from kalmanbt.feeds._load import parse_date_span
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._periods import PERIOD_CODES, last_trading_days, marks_period_edges
from kalmanbt.feeds._price_series import USUAL_CLOSE, PriceSeries, format_moment, parse_timezone
from kalmanbt.feeds._staleness import QUOTES_DELAY, bars_behind, utc_now
from kalmanbt.numerics import Floats
from kalmanbt.settings import DataSettings

_DAY = pd.Timedelta(days=1)
_HOUR = pd.Timedelta(hours=1)
# Times with no zone could be this far ahead of UTC.
_FURTHEST_EAST = 14 * _HOUR
# How many earlier bars show what is usual.
_RECENT_BARS = 250
# With fewer moves than this, a leg is taken to have the default deviation.
_MIN_MOVES = 10
_DEFAULT_DEVIATION = 0.02
# A move looks like a bad tick, or a split, if it is this large both as a log return and in the
# leg's own standard deviations.
_TICK_RETURN = 0.04
_TICK_DEVIATIONS = 10.0
_SPLIT_RETURN = 0.33
_SPLIT_DEVIATIONS = 5.0
# A leg that has lately missed this many separate runs of bars keeps a different calendar.
_GAPS_OF_OTHER_CALENDAR = 3


def _robust_deviation(moves: Floats) -> float:
    """Estimate the standard deviation of log returns from their mean size, capped at the top 5%.

    The cap resists a few bad ticks. Unlike a median, the mean survives the many zeros of a thinly
    traded price.
    """
    if len(moves) < _MIN_MOVES:
        return _DEFAULT_DEVIATION
    sizes = np.abs(moves)
    return float(1.35 * np.minimum(sizes, np.quantile(sizes, 0.95)).mean())


def bad_tick_warnings(market: Market, legs: Sequence[int], first_new: int) -> Iterator[str]:
    """Yield a warning for each leg with a likely bad tick or split, from bar `first_new` on.

    A jump of a split's size counts on any bar. A smaller move counts only if the other legs do not
    share it, and it is either on the leg's last bar or undone on the next.
    """
    legs = [leg for leg in legs if market.is_positive[leg]]
    start = max(first_new - _RECENT_BARS, 1)
    all_moves = np.diff(market.log_close[legs, start - 1 :])

    for row, leg in enumerate(legs):
        bars = market.shared_bars([leg])[1:]
        bars = bars[bars >= start]
        moves = all_moves[row, bars - start]
        is_new = bars >= first_new
        usual = _robust_deviation(moves[~is_new])
        moves = moves[is_new]
        bars = bars[is_new]

        # Take out as much of each move as the other legs' median move explains.
        others = np.delete(all_moves, row, axis=0)
        shared = np.median(others[:, bars - start], axis=0) if len(others) else 0 * moves
        unshared = moves - np.clip(shared, np.minimum(moves, 0), np.maximum(moves, 0))

        is_tick = np.abs(unshared) > max(_TICK_RETURN, _TICK_DEVIATIONS * usual)
        is_undone = is_tick[1:] & (unshared[1:] * unshared[:-1] < 0)
        is_undone_or_last = np.r_[is_undone, True][: len(moves)]
        is_jump = np.abs(moves) > max(_SPLIT_RETURN, _SPLIT_DEVIATIONS * usual)

        suspect_bars = bars[is_jump | (is_tick & is_undone_or_last)]
        if len(suspect_bars):
            bar = suspect_bars[0]
            before, after = market.close[leg, bar - 1 : bar + 1]
            yield (
                f"{market.symbols[leg]} moves {after / before - 1:+.1%} on "
                f"{format_moment(market.index[bar])}, where {usual:.1%} is usual. "
                "That is likely a bad "
                "tick, or a split that the prices do not allow for."
            )


class LastBarTiming(NamedTuple):
    """Whether a market's last bar is stale, unfinished or dated in the future.

    `behind` is how many newer bars should exist. `stale`, `unfinished` and `future` are warnings
    for the user, each of which is empty unless it applies to the last bar.
    """

    behind: int
    stale: str = ""
    unfinished: str = ""
    future: str = ""


def _closing_hour(market: Market, legs: Sequence[PriceSeries], timezone: str | None) -> float:
    """Return when the last day's bar is over, in hours after midnight UTC.

    If no source says, a day ends at 16:00 in `timezone`, by default New York's. For a market that
    trades at weekends it ends at midnight, by default in UTC.
    """
    if hours := [leg.closes_at for leg in legs if leg.closes_at is not None]:
        return max(hours)

    day = market.index[-1]
    never_closes = market.frequency.trades_weekends
    zone = parse_timezone(timezone or ("UTC" if never_closes else "America/New_York"))
    closing = day + (_DAY if never_closes else USUAL_CLOSE)
    return float((closing - day - zone.utcoffset(closing.to_pydatetime())) / _HOUR)


def _last_bar_end(market: Market, closing_hour: float) -> pd.Timestamp:
    """Return the moment at which the market's last bar is over, in UTC but with no zone set."""
    last = market.index[-1]
    frequency = market.frequency
    if frequency.days_apart < 1:
        # With no zone, all that can be checked is that the bar has begun somewhere.
        length = -_FURTHEST_EAST if last.tzinfo is None else frequency.days_apart * _DAY
        return last.tz_localize(None) + length

    code = PERIOD_CODES.get(frequency.name)
    if code and marks_period_edges(market.index, code):
        last = last_trading_days(market.index[-1:].to_period(code), trades_weekends=False)[0]
    return last + closing_hour * _HOUR


def check_last_bar_timing(
    market: Market, legs: Sequence[PriceSeries], settings: DataSettings, until_end: bool
) -> LastBarTiming:
    """Check whether the market's last bar is stale, unfinished or dated in the future.

    With `until_end`, it is judged as if --end were now.
    """
    now = utc_now().tz_localize(None)
    last = market.index[-1]
    date = format_moment(last)
    is_intraday = market.frequency.days_apart < 1
    closes_at = 0.0 if is_intraday else _closing_hour(market, legs, settings.timezone)
    offset = None if market.utc_offsets is None else (market.utc_offsets[-1] * _DAY).round("s")
    bar_end = _last_bar_end(market, closes_at)
    is_future = last.tz_localize(None) > now + _FURTHEST_EAST

    if until_end and settings.end is not None:
        end = parse_date_span(settings.end, "end")[1]
        if end.tzinfo is not None:
            end = end.tz_convert(None)
        evening = end if is_intraday else end.normalize() + closes_at * _HOUR + QUOTES_DELAY
        now = evening if bar_end > now else min(evening, now)
        if is_intraday:
            bar_end = min(bar_end, now)
        is_future = False

    behind = bars_behind(market.index, market.frequency, now, offset, closes_at)
    if is_future:
        return LastBarTiming(0, future=f"The last bar is dated {date}, which is in the future.")
    if now < bar_end:
        return LastBarTiming(
            0,
            unfinished=f"The bar of {date} is not finished until {bar_end:%Y-%m-%d %H:%M} UTC. "
            "Wait for it, leave it out with --end, or give the market's --timezone.",
        )

    # A holiday or a late quote explains one missing daily or intraday bar.
    excused = 1 if market.frequency.days_apart <= 1 else 0
    if behind > excused:
        due = f"about {behind:,} should have come since"
        return LastBarTiming(behind, stale=f"The data is stale: its last bar is {date}, and {due}.")
    return LastBarTiming(behind)


def lagging_legs_warning(
    legs: Sequence[PriceSeries], unless_before: pd.Timestamp | None = None
) -> str:
    """Write a warning that names the legs whose prices end before the others', or return "".

    A leg is not named if its recent gaps suggest a different holiday calendar. Nor is one that
    ended before `unless_before`, since it is known to have stopped trading.
    """
    if not legs:
        return ""
    legs = relabel_by_period(legs)
    leading_dates = max((leg.bars.index for leg in legs), key=lambda index: index[-1])
    recent = leading_dates[-_RECENT_BARS:]

    late = []
    for leg in legs:
        dates = leg.bars.index
        if dates[-1] == recent[-1] or (unless_before is not None and dates[-1] < unless_before):
            continue
        is_missing = ~recent.isin(dates) & (recent > dates[0]) & (recent < dates[-1])
        gap_count = np.sum(np.diff(is_missing.astype(int), prepend=0) == 1)
        if gap_count < _GAPS_OF_OTHER_CALENDAR:
            late.append(f"{leg.symbol} ends on {format_moment(dates[-1])}")
    return (
        f"{join_names(late)}, and other symbols go on to {format_moment(recent[-1])}."
        if late
        else ""
    )
