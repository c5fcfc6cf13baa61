"""One request's finished bars: daily ones adjusted, intraday ones with their dividends."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from kalmanbt import UnknownSymbol
from kalmanbt.feeds._price_series import FIELDS
from kalmanbt.feeds._staleness import utc_now
from kalmanbt.feeds.yahoo._cache import DIVIDEND, Download, Request
from kalmanbt.feeds.yahoo._replies import NoPrices, Reply, Span, ask

# How far back from now Yahoo keeps intraday bars, and how much it gives at once, in days.
KEPT_DAYS = {"1m": 30, "2m": 60, "5m": 60, "15m": 60, "30m": 60, "1h": 730}
_DAYS_AT_ONCE = {"1m": 7}
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def empty_range(request: Request, reason: str = "") -> UnknownSymbol:
    interval = request.bar_size
    kept = f" It keeps them for {KEPT_DAYS[interval]} days." if interval in KEPT_DAYS else ""
    return UnknownSymbol(
        f"Yahoo has no {interval} prices for {request.symbol} from "
        f"{request.start or 'the start'} to {request.end or 'today'}{reason and f' ({reason})'}."
        f"{kept} Change --start, --end or --interval."
    )


def _spans(request: Request, oldest: pd.Timestamp | None) -> list[Span]:
    # yfinance leaves out its `end`.
    after = request.end and str((pd.Timestamp(request.end) + _DAY).date())
    if oldest is None:
        return [(request.start, after)]
    # The exchange's zone is not known yet, so leave room for any.
    first = pd.Timestamp(request.start, tz="UTC") - 14 * _HOUR if request.start else oldest
    last = min(pd.Timestamp(after, tz="UTC") + 12 * _HOUR, utc_now()) if after else utc_now()
    if last <= max(first, oldest):
        raise empty_range(request)
    step = _DAYS_AT_ONCE.get(request.bar_size, KEPT_DAYS[request.bar_size]) * _DAY
    return list(
        pairwise([*pd.date_range(max(first, oldest), last, freq=step, inclusive="left"), last])
    )


def _replies(request: Request, oldest: pd.Timestamp | None) -> Iterator[Reply]:
    """Only raw prices come in several parts. Adjusted ones could not be joined."""
    spans, reasons = _spans(request, oldest), []
    for span in spans:
        try:
            yield ask(request.symbol, request.bar_size, span)
        except NoPrices as error:
            if str(error) and len(spans) > 1:  # Going on would leave a hole.
                raise empty_range(request, str(error)) from error
            reasons.append(str(error))
    if len(reasons) == len(spans):
        raise empty_range(request, reasons[0])


def _finished(starts: pd.DatetimeIndex, interval: str, close: pd.Timestamp | None) -> pd.Index:
    """The bars that have ended, so that their prices no longer change."""
    local_now, clock = utc_now().tz_convert(starts.tz), starts.tz_localize(None)
    if interval == "1d":
        ended = clock + _DAY <= local_now.tz_localize(None)
    else:
        ended = starts + pd.Timedelta(interval.replace("m", "min")) <= local_now
    # Quotes are delayed and then settle.
    if close is not None and close + _HOUR / 2 <= local_now:
        closing_day = close.tz_convert(starts.tz).tz_localize(None).normalize()
        ended |= (starts < close) & (clock.normalize() <= closing_day)
    return starts[ended]


def _daily(frame: pd.DataFrame) -> pd.DataFrame:
    factor = frame["adj close"] / frame["close"]
    scaled = {field: frame[field] * factor for field in ("open", "high", "low")}
    bars = frame.assign(**scaled, close=frame["adj close"])[list(FIELDS)].dropna(subset="close")
    return bars.set_axis(bars.index.tz_localize(None).normalize())


def _intraday(frame: pd.DataFrame) -> pd.DataFrame:
    """A day's dividend stands on its first bar, and once, though two parts may both report it."""
    paid = frame.reindex(columns=["dividends", "capital gains"])
    by_day = paid.groupby(frame.index.date).max().sum(axis=1)
    bars = frame[list(FIELDS)].dropna(subset="close")
    days = pd.Index(bars.index.date)
    bars[DIVIDEND] = np.where(days.duplicated(), 0.0, by_day[days])
    return bars.tz_convert("UTC")


def _closing_hour(close: pd.Timestamp | None, zone: str) -> float | None:
    if close is None:
        return None
    day = (close - pd.Timedelta(seconds=1)).tz_convert(zone).tz_localize(None).normalize()
    return float((close.tz_convert(None) - day) / _HOUR)


def download(request: Request) -> Download:
    kept = KEPT_DAYS.get(request.bar_size)
    oldest = None if kept is None else (utc_now() - kept * _DAY + _HOUR / 6).ceil("h")
    replies = list(_replies(request, oldest))
    frame, latest = pd.concat([reply.frame for reply in replies]), replies[-1]
    frame = frame.rename(columns=str.lower).astype(float)
    frame = frame[frame.index.isin(_finished(frame.index, request.bar_size, latest.closes))]
    zone = str(frame.index.tz)
    bars = _daily(frame) if kept is None else _intraday(frame)
    bars.index = pd.DatetimeIndex(bars.index, freq=None, name="date").as_unit("us")
    first_day = None
    if oldest is not None:  # The oldest day is there only in part.
        first_day = max(str((oldest.tz_convert(zone) + _DAY).date()), request.start or "")
    entry = Download(
        replace(request, start=first_day or request.start),
        utc_now().isoformat(),
        bars[~bars.index.duplicated(keep="last")],
        zone,
        latest.currency,
        _closing_hour(latest.closes, zone),
        first_day,
    )
    entry = replace(entry.cut(entry.request), request=request)
    if entry.bars.empty:
        raise empty_range(request)
    return entry
