"""Reasons not to trade on the latest bars: a bad tick, a bar out of its time, a leg that lags."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import listing
from kalmanbt.feeds._calendar import by_period
from kalmanbt.feeds._load import span
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._periods import PERIODS, last_trading_days, marks_an_edge
from kalmanbt.feeds._price_series import USUAL_CLOSE, PriceSeries, named_zone, stamp
from kalmanbt.feeds._staleness import QUOTES_DELAY, bars_behind, utc_now
from kalmanbt.numerics import Floats
from kalmanbt.settings import DataSettings

_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
_FURTHEST_EAST = 14 * _HOUR
_RECENT_BARS, _FEWEST_MOVES = 250, 10
# A move is doubted if it is this large both as a log return and in its own deviations.
_TICK, _SPLIT = (0.04, 10.0), (0.33, 5.0)
# Legs that have parted this often of late are on different calendars.
_OTHER_CALENDARS = 3


def _deviation(moves: Floats) -> float:
    """Proof against a few bad ticks, and against the many zeros of a thinly traded price."""
    if len(moves) < _FEWEST_MOVES:
        return 0.02
    sizes = np.abs(moves)
    return float(1.35 * np.minimum(sizes, np.quantile(sizes, 0.95)).mean())


def bad_ticks(market: Market, legs: Sequence[int], first_new: int) -> Iterator[str]:
    """On the last bar, a move that no other leg shares. On other new bars, a jump or a spike."""
    legs, start = [leg for leg in legs if market.is_positive[leg]], max(first_new - _RECENT_BARS, 1)
    moves = np.diff(market.log_close[legs, start - 1 :])
    for row, leg in enumerate(legs):
        bars = market.shared_bars([leg])[1:]
        bars, others = bars[bars >= start], np.delete(moves, row, axis=0)
        own, is_new = moves[row, bars - start], bars >= first_new
        usual = _deviation(own[~is_new])
        own, bars = own[is_new], bars[is_new]
        shared = np.median(others[:, bars - start], axis=0) if len(others) else 0 * own
        alone = own - np.clip(shared, np.minimum(own, 0), np.maximum(own, 0))
        is_tick = np.abs(alone) > max(_TICK[0], _TICK[1] * usual)
        is_undone = np.r_[is_tick[1:] & (alone[1:] * alone[:-1] < 0), True][: len(own)]
        is_jump = np.abs(own) > max(_SPLIT[0], _SPLIT[1] * usual)
        for bar in bars[is_jump | (is_tick & is_undone)][:1]:
            before, now = market.close[leg, bar - 1 : bar + 1]
            yield (
                f"{market.symbols[leg]} moves {now / before - 1:+.1%} on "
                f"{stamp(market.index[bar])}, where {usual:.1%} is usual. That is likely a bad "
                "tick, or a split that the prices do not allow for."
            )


class Timing(NamedTuple):
    """How many newer bars should exist. Each sentence is empty unless the last bar is so."""

    behind: int
    stale: str = ""
    unfinished: str = ""
    future: str = ""


def _closing_hour(market: Market, legs: Sequence[PriceSeries], timezone: str | None) -> float:
    """Hours after midnight UTC at which the last day's bar is over."""
    if hours := [leg.closes_at for leg in legs if leg.closes_at is not None]:
        return max(hours)
    day, never_closes = market.index[-1], market.frequency.trades_weekends
    zone = named_zone(timezone or ("UTC" if never_closes else "America/New_York"))
    closing = day + (_DAY if never_closes else USUAL_CLOSE)
    return float((closing - day - zone.utcoffset(closing.to_pydatetime())) / _HOUR)


def _last_bar_ends(market: Market, closing_hour: float) -> pd.Timestamp:
    """In UTC."""
    last, frequency = market.index[-1], market.frequency
    if frequency.days_apart < 1:  # With no zone, it is known only that it has begun.
        length = -_FURTHEST_EAST if last.tzinfo is None else frequency.days_apart * _DAY
        return last.tz_localize(None) + length
    code = PERIODS.get(frequency.name)
    if code and marks_an_edge(market.index, code):
        last = last_trading_days(market.index[-1:].to_period(code), False)[0]
    return last + closing_hour * _HOUR


def timing_of(
    market: Market, legs: Sequence[PriceSeries], settings: DataSettings, until_end: bool
) -> Timing:
    """With `until_end`, it is judged as if --end were now."""
    now, last = utc_now().tz_localize(None), market.index[-1]
    is_intraday, date = market.frequency.days_apart < 1, stamp(last)
    closes_at = 0.0 if is_intraday else _closing_hour(market, legs, settings.timezone)
    offset = None if market.utc_offsets is None else (market.utc_offsets[-1] * _DAY).round("s")
    ends, is_future = (
        _last_bar_ends(market, closes_at),
        last.tz_localize(None) > now + _FURTHEST_EAST,
    )
    if until_end and settings.end is not None:
        end = span(settings.end, "end")[1]
        end = end if end.tzinfo is None else end.tz_convert(None)
        evening = end if is_intraday else end.normalize() + closes_at * _HOUR + QUOTES_DELAY
        now = evening if ends > now else min(evening, now)
        ends, is_future = min(ends, now) if is_intraday else ends, False
    behind = bars_behind(market.index, market.frequency, now, offset, closes_at)
    if is_future:
        return Timing(0, future=f"The last bar is dated {date}, which is in the future.")
    if now < ends:
        return Timing(
            0,
            unfinished=f"The bar of {date} is not finished until {ends:%Y-%m-%d %H:%M} UTC. Wait "
            "for it, leave it out with --end, or give the market's --timezone.",
        )
    # A holiday or a late quote explains one bar.
    if behind > (market.frequency.days_apart <= 1):
        due = f"about {behind:,} should have come since"
        return Timing(behind, f"The data is stale: its last bar is {date}, and {due}.")
    return Timing(behind)


def lagging_legs(legs: Sequence[PriceSeries], unless_before: pd.Timestamp | None = None) -> str:
    """Names those that end before the others, with no history of other holidays.

    A leg that ended before `unless_before` is known to have stopped.
    """
    if not legs:
        return ""
    legs = by_period(legs)
    leader = max((leg.bars.index for leg in legs), key=lambda index: index[-1])[-_RECENT_BARS:]
    late = []
    for leg in legs:
        own = leg.bars.index
        if own[-1] == leader[-1] or (unless_before is not None and own[-1] < unless_before):
            continue
        lacked = ~leader.isin(own) & (leader > own[0]) & (leader < own[-1])
        if np.sum(np.diff(lacked.astype(int), prepend=0) == 1) < _OTHER_CALENDARS:
            late.append(f"{leg.symbol} ends on {stamp(own[-1])}")
    return f"{listing(late)}, and other symbols go on to {stamp(leader[-1])}." if late else ""
