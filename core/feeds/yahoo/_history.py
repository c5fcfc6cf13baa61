"""A symbol's adjusted prices, from the cache or else from Yahoo."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt import InputError, NetworkError
from kalmanbt.feeds._adjust import adjusted
from kalmanbt.feeds._frequency import infer_frequency
from kalmanbt.feeds._periods import period_bars
from kalmanbt.feeds._price_series import PriceSeries, named_zone, offsets_in
from kalmanbt.feeds._staleness import bars_behind, utc_now
from kalmanbt.feeds.yahoo import _cache, _download
from kalmanbt.feeds.yahoo._cache import DIVIDEND, Download, Request
from kalmanbt.feeds.yahoo._replies import INSTEAD
from kalmanbt.settings import DataSettings

_SYMBOL = re.compile(r"[A-Z0-9^][A-Z0-9^=.&_-]{0,31}")
# Yahoo's own weeks and months are wrongly adjusted, and start on whatever day was asked for.
_FROM_DAILY = {"1wk": "W", "1mo": "M"}


def _cached(request: Request) -> Download | None:
    """What is cut from a longer entry gets one of its own, which a refresh of that leaves alone."""
    if entry := _cache.lookup(request):
        return entry
    if entry := _cache.covering(request):
        entry = entry.cut(request)
        with suppress(OSError):
            if not entry.bars.empty:
                _cache.store(entry)
    return entry


def _fetched(request: Request, settings: DataSettings, notes: list[str]) -> Download:
    if settings.is_offline:
        missing = f"{request.symbol} is not in the cache"
        why = "--refresh needs the network" if settings.refresh else missing
        raise NetworkError(f"Offline, and {why}. {INSTEAD}")
    entry = _download.download(request)
    try:
        _cache.store(entry)
    except OSError as error:
        notes.append(
            f"{request.symbol} could not be cached ({error.strerror}); set KALMANBT_CACHE_DIR."
        )
    return entry


def _series(entry: Download, interval: str, timezone: str | None) -> PriceSeries:
    symbol, notes = entry.request.symbol, []
    bars = entry.bars[np.isfinite(entry.bars["close"])]
    dropped = {"no finite price": len(entry.bars) - len(bars)}
    if interval in _FROM_DAILY and entry.request.bar_size == "1d" and len(bars):
        known = max(bars.index[-1], pd.Timestamp(entry.fetched_on) - pd.Timedelta(days=1))
        known = min(known, pd.Timestamp(entry.request.end or known))
        bars = period_bars(bars, _FROM_DAILY[interval], known).loc[entry.request.start :]
    if bars.empty:
        raise _download.empty_range(replace(entry.request, interval=interval))
    if DIVIDEND in bars:
        dividends = bars[DIVIDEND][bars[DIVIDEND] > 0]
        bars = bars.drop(columns=DIVIDEND)
        bars = adjusted(bars, dividends, dividends[:0]) if len(dividends) else bars
    elif bars.index.tz is not None:
        notes.append(f"{symbol} was cached without its dividends; --refresh adjusts it for them.")
    if entry.request.start and entry.first_day and entry.request.start < entry.first_day:
        notes.append(
            f"{symbol} starts on {entry.first_day}: Yahoo keeps {interval} bars for "
            f"{_download.KEPT_DAYS[interval]} days."
        )
    if symbol.endswith("=X") and bars.index.tz is None:
        notes.append(
            f"{symbol}: Yahoo's daily close of a currency is about that day's open, so beside "
            "other symbols it lags by most of a day. Use --interval 1h, or a file."
        )
    zone, index = timezone or entry.zone, bars.index
    return PriceSeries(
        symbol,
        bars,
        "Yahoo",
        {"downloaded": entry.fetched[:19] + " UTC", "columns": "adjusted open, high, low, close"},
        {why: count for why, count in dropped.items() if count},
        tuple(notes),
        utc_offset=offsets_in(index, named_zone(zone)) if zone and index.tz is not None else None,
        currency=entry.currency,
        closes_at=entry.closes_at if index.tz is None else None,
        options=("interval", "refresh")
        if index.tz is None
        else ("interval", "refresh", "timezone"),
    )


def _is_behind(series: PriceSeries) -> bool:
    index = series.bars.index
    offset = None if series.utc_offset is None else series.utc_offset.iloc[-1]
    return bars_behind(index, infer_frequency(index), utc_now(), offset, series.closes_at) > 0


def _latest(entry: Download, interval: str, settings: DataSettings, notes: list[str]) -> Download:
    """Kept apart from `entry`, so that the backtests made from that stay as they are."""
    request = replace(entry.request, interval=f"{entry.request.interval}-latest")
    entry = max(entry, _cache.lookup(request) or entry, key=lambda each: each.fetched)
    if settings.is_offline or not entry.is_open_ended:
        return entry
    try:
        is_behind = _is_behind(_series(entry, interval, None))
        return _fetched(request, settings, notes) if is_behind else entry
    except NetworkError as error:
        notes.append(f"{request.symbol} could not be brought up to date. {error}")
        return entry


def _as_yahoo_built_them(request: Request) -> Download | None:
    """Weeks or months that the first release cached, without one that may pass the end."""
    entry = _cache.lookup(request) or _cache.covering(request)
    if entry is None or entry.request == request or request.end is None:
        return entry
    length = pd.DateOffset(days=4) if request.interval == "1wk" else pd.offsets.MonthEnd(0)
    return replace(entry, bars=entry.bars[entry.bars.index + length <= request.end]).cut(request)


def from_yahoo(request: Request, settings: DataSettings) -> PriceSeries:
    symbol, interval = request.symbol, request.interval
    if not _SYMBOL.fullmatch(symbol):
        raise InputError(f"{symbol!r} is not a Yahoo symbol, nor a file. {INSTEAD}")
    wanted = replace(request, interval=f"1d-{interval}") if interval in _FROM_DAILY else request
    notes: list[str] = []
    if entry := None if settings.refresh else _cached(wanted):
        entry = _latest(entry, interval, settings, notes) if settings.latest else entry
        if entry.is_open_ended and not settings.latest:
            notes.append(f"{symbol} is as downloaded on {entry.fetched_on}; --refresh updates it.")
    else:
        try:
            entry = _fetched(wanted, settings, notes)
        except NetworkError:
            entry = None if settings.refresh or wanted == request else _as_yahoo_built_them(request)
            if entry is None:
                raise
            notes.append(
                f"{symbol} has Yahoo's own {interval} bars, cached on {entry.fetched_on}, which "
                "can be wrongly adjusted. Once online, they are built from daily ones instead."
            )
    series = _series(entry, interval, settings.timezone)
    return replace(series, notes=(*notes, *series.notes))
