"""Download one request's finished bars: daily ones adjusted, intraday ones with their dividends."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from kalmanbt import UnknownSymbol
from kalmanbt.feeds._price_series import FIELDS
from kalmanbt.feeds._staleness import utc_now
from kalmanbt.feeds.yahoo._cache import DIVIDEND, Download, Request
from kalmanbt.feeds.yahoo._replies import NoPrices, Reply, Span, ask_yahoo

# How far back from now Yahoo keeps intraday bars, and how much it gives at once, in days.
KEPT_DAYS = {"1m": 30, "2m": 60, "5m": 60, "15m": 60, "30m": 60, "1h": 730}
_DAYS_AT_ONCE = {"1m": 7}
_DAY = pd.Timedelta(days=1)
_HOUR = pd.Timedelta(hours=1)
# How far an exchange's clock can be ahead of UTC, and behind it.
_MOST_AHEAD = 14 * _HOUR
_MOST_BEHIND = 12 * _HOUR
# Quotes are delayed, and then take a while to settle.
_SETTLING_TIME = _HOUR / 2
# Requests stay this far inside the time for which Yahoo keeps intraday bars.
_KEPT_MARGIN = _HOUR / 6


def empty_range_error(request: Request, reason: str = "") -> UnknownSymbol:
    """Make the error for a request with no prices on its dates. `reason` is Yahoo's, if any."""
    interval = request.bar_size
    because = f" ({reason})" if reason else ""
    kept = f" It keeps them for {KEPT_DAYS[interval]} days." if interval in KEPT_DAYS else ""
    return UnknownSymbol(
        f"Yahoo has no {interval} prices for {request.symbol} from "
        f"{request.start or 'the start'} to {request.end or 'today'}{because}."
        f"{kept} Change --start, --end or --interval."
    )


def _split_into_spans(request: Request, oldest: pd.Timestamp | None) -> list[Span]:
    """Split a request into spans of time that Yahoo will give in one reply each.

    `oldest` is the earliest moment to ask for intraday bars. It is None for daily bars, which come
    in one span.
    """
    # yfinance leaves out its `end`.
    day_after = request.end and str((pd.Timestamp(request.end) + _DAY).date())
    if oldest is None:
        return [(request.start, day_after)]

    # The exchange's zone is not known yet, so leave room for any.
    first = oldest
    if request.start:
        first = max(pd.Timestamp(request.start, tz="UTC") - _MOST_AHEAD, oldest)
    last = utc_now()
    if day_after:
        last = min(pd.Timestamp(day_after, tz="UTC") + _MOST_BEHIND, last)
    if last <= first:
        raise empty_range_error(request)

    step = _DAYS_AT_ONCE.get(request.bar_size, KEPT_DAYS[request.bar_size]) * _DAY
    starts = pd.date_range(first, last, freq=step, inclusive="left")
    return list(pairwise([*starts, last]))


def _fetch_replies(request: Request, oldest: pd.Timestamp | None) -> Iterator[Reply]:
    """Yield Yahoo's reply for each span of a request that has prices. Raise if none has any.

    Only raw prices come in several parts. Adjusted ones could not be joined.
    """
    spans = _split_into_spans(request, oldest)
    reasons = []
    for span in spans:
        try:
            yield ask_yahoo(request.symbol, request.bar_size, span)
        except NoPrices as error:
            if str(error) and len(spans) > 1:  # Going on would leave a hole.
                raise empty_range_error(request, str(error)) from error
            reasons.append(str(error))
    if len(reasons) == len(spans):
        raise empty_range_error(request, reasons[0])


def _finished_bars(
    starts: pd.DatetimeIndex, interval: str, session_end: pd.Timestamp | None
) -> pd.Index:
    """Return the `starts` of the bars that have ended, so that their prices no longer change."""
    local_now = utc_now().tz_convert(starts.tz)
    clock = starts.tz_localize(None)
    if interval == "1d":
        ended = clock + _DAY <= local_now.tz_localize(None)
    else:
        ended = starts + pd.Timedelta(interval.replace("m", "min")) <= local_now

    if session_end is not None and session_end + _SETTLING_TIME <= local_now:
        closing_day = session_end.tz_convert(starts.tz).tz_localize(None).normalize()
        ended |= (starts < session_end) & (clock.normalize() <= closing_day)
    return starts[ended]


def _daily_bars(frame: pd.DataFrame) -> pd.DataFrame:
    """Scale Yahoo's daily prices to its adjusted close, and index them by local date."""
    factor = frame["adj close"] / frame["close"]
    scaled = {field: frame[field] * factor for field in ("open", "high", "low")}
    bars = frame.assign(**scaled, close=frame["adj close"])[list(FIELDS)].dropna(subset="close")
    return bars.set_axis(bars.index.tz_localize(None).normalize())


def _intraday_bars(frame: pd.DataFrame) -> pd.DataFrame:
    """Return Yahoo's raw intraday bars in UTC, with a DIVIDEND column.

    A day's dividend stands on its first bar, and once, though two replies may both report it.
    """
    payments = frame.reindex(columns=["dividends", "capital gains"])
    paid_by_day = payments.groupby(frame.index.date).max().sum(axis=1)
    bars = frame[list(FIELDS)].dropna(subset="close")
    days = pd.Index(bars.index.date)
    bars[DIVIDEND] = np.where(days.duplicated(), 0.0, paid_by_day[days])
    return bars.tz_convert("UTC")


def _closing_hour(session_end: pd.Timestamp | None, zone: str) -> float | None:
    """Convert the end of a session to hours after midnight UTC on its local date."""
    if session_end is None:
        return None
    # A session that ends at midnight belongs to the day before.
    day = (session_end - pd.Timedelta(seconds=1)).tz_convert(zone).tz_localize(None).normalize()
    return float((session_end.tz_convert(None) - day) / _HOUR)


def download(request: Request) -> Download:
    """Download a request's finished bars from Yahoo, without using the cache."""
    kept_days = KEPT_DAYS.get(request.bar_size)
    oldest = None if kept_days is None else (utc_now() - kept_days * _DAY + _KEPT_MARGIN).ceil("h")
    replies = list(_fetch_replies(request, oldest))
    latest = replies[-1]

    frame = pd.concat([reply.frame for reply in replies])
    frame = frame.rename(columns=str.lower).astype(float)
    finished = _finished_bars(frame.index, request.bar_size, latest.session_end)
    frame = frame[frame.index.isin(finished)]
    zone = str(frame.index.tz)

    bars = _daily_bars(frame) if kept_days is None else _intraday_bars(frame)
    bars.index = pd.DatetimeIndex(bars.index, freq=None, name="date").as_unit("us")
    first_day = None
    if oldest is not None:  # The oldest day is there only in part.
        first_day = max(str((oldest.tz_convert(zone) + _DAY).date()), request.start or "")

    entry = Download(
        request=replace(request, start=first_day or request.start),
        fetched=utc_now().isoformat(),
        bars=bars[~bars.index.duplicated(keep="last")],
        zone=zone,
        currency=latest.currency,
        closes_at=_closing_hour(latest.session_end, zone),
        first_day=first_day,
    )
    # Keep only the whole days, but file them under the request as it was made.
    entry = replace(entry.cut(entry.request), request=request)
    if entry.bars.empty:
        raise empty_range_error(request)
    return entry
