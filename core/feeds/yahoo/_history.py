"""Get a symbol's adjusted prices from the cache, or else from Yahoo."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt import InputError, NetworkError
from kalmanbt.feeds._adjust import adjust_prices
from kalmanbt.feeds._frequency import infer_frequency
from kalmanbt.feeds._periods import period_bars
from kalmanbt.feeds._price_series import PriceSeries, offsets_in, parse_timezone
from kalmanbt.feeds._staleness import bars_behind, utc_now
from kalmanbt.feeds.yahoo import _cache, _download
from kalmanbt.feeds.yahoo._cache import DIVIDEND, Download, Request
from kalmanbt.feeds.yahoo._replies import DATA_ADVICE
from kalmanbt.settings import DataSettings

_SYMBOL = re.compile(r"[A-Z0-9^][A-Z0-9^=.&_-]{0,31}")
# The intervals that are built from daily bars, with their pandas codes. Yahoo's own weeks and
# months are wrongly adjusted, and start on whatever day was asked for.
_BUILT_FROM_DAILY = {"1wk": "W", "1mo": "M"}


def _from_cache(request: Request) -> Download | None:
    """Return a request's bars from the cache, or None if no entry covers them.

    Bars that are cut from a longer entry are cached as an entry of their own, so that refreshing
    the longer one does not change them.
    """
    if entry := _cache.lookup(request):
        return entry
    if entry := _cache.find_covering(request):
        entry = entry.cut(request)
        with suppress(OSError):
            if not entry.bars.empty:
                _cache.store(entry)
    return entry


def _download_and_cache(request: Request, settings: DataSettings, notes: list[str]) -> Download:
    """Download a request and cache it. If it cannot be cached, add a warning to `notes`."""
    if settings.is_offline:
        missing = f"{request.symbol} is not in the cache"
        why = "--refresh needs the network" if settings.refresh else missing
        raise NetworkError(f"Offline, and {why}. {DATA_ADVICE}")

    entry = _download.download(request)
    try:
        _cache.store(entry)
    except OSError as error:
        notes.append(
            f"{request.symbol} could not be cached ({error.strerror}); set KALMANBT_CACHE_DIR."
        )
    return entry


def _to_series(entry: Download, interval: str, timezone: str | None) -> PriceSeries:
    """Turn a download into adjusted bars of `interval`, with notes on what the user should know."""
    request = entry.request
    symbol = request.symbol
    bars = entry.bars[np.isfinite(entry.bars["close"])]
    dropped = len(entry.bars) - len(bars)

    if interval in _BUILT_FROM_DAILY and request.bar_size == "1d" and len(bars):
        known_until = max(bars.index[-1], pd.Timestamp(entry.fetched_on) - pd.Timedelta(days=1))
        known_until = min(known_until, pd.Timestamp(request.end or known_until))
        bars = period_bars(bars, _BUILT_FROM_DAILY[interval], known_until).loc[request.start :]
    if bars.empty:
        raise _download.empty_range_error(replace(request, interval=interval))

    notes = []
    if DIVIDEND in bars:
        dividends = bars[DIVIDEND][bars[DIVIDEND] > 0]
        bars = bars.drop(columns=DIVIDEND)
        if len(dividends):
            no_splits = dividends[:0]
            bars = adjust_prices(bars, dividends, no_splits)
    elif bars.index.tz is not None:
        notes.append(f"{symbol} was cached without its dividends; --refresh adjusts it for them.")

    is_intraday = bars.index.tz is not None
    if request.start and entry.first_day and request.start < entry.first_day:
        notes.append(
            f"{symbol} starts on {entry.first_day}: Yahoo keeps {interval} bars for "
            f"{_download.KEPT_DAYS[interval]} days."
        )
    if symbol.endswith("=X") and not is_intraday:
        notes.append(
            f"{symbol}: Yahoo's daily close of a currency is about that day's open, so beside "
            "other symbols it lags by most of a day. Use --interval 1h, or a file."
        )

    zone = timezone or entry.zone
    return PriceSeries(
        symbol,
        bars,
        "Yahoo",
        {"downloaded": entry.fetched[:19] + " UTC", "columns": "adjusted open, high, low, close"},
        dropped={"no finite price": dropped} if dropped else {},
        notes=tuple(notes),
        utc_offset=offsets_in(bars.index, parse_timezone(zone)) if zone and is_intraday else None,
        currency=entry.currency,
        closes_at=None if is_intraday else entry.closes_at,
        options=("interval", "refresh", "timezone") if is_intraday else ("interval", "refresh"),
    )


def _is_behind(series: PriceSeries) -> bool:
    """Whether a newer bar than the series' last should exist by now."""
    index = series.bars.index
    offset = None if series.utc_offset is None else series.utc_offset.iloc[-1]
    return bars_behind(index, infer_frequency(index), utc_now(), offset, series.closes_at) > 0


def _bring_up_to_date(
    entry: Download, interval: str, settings: DataSettings, notes: list[str]
) -> Download:
    """Return the newest bars for a cached entry's request, and download them if they are behind.

    They are cached apart from `entry`, so that the backtests made from that stay as they are. If
    Yahoo cannot be reached, the newest cached bars are returned, and `notes` gains a warning.
    """
    request = replace(entry.request, interval=f"{entry.request.interval}-latest")
    entry = max(entry, _cache.lookup(request) or entry, key=lambda download: download.fetched)
    if settings.is_offline or not entry.is_open_ended:
        return entry

    try:
        is_behind = _is_behind(_to_series(entry, interval, None))
        return _download_and_cache(request, settings, notes) if is_behind else entry
    except NetworkError as error:
        notes.append(f"{request.symbol} could not be brought up to date. {error}")
        return entry


def _cached_yahoo_periods(request: Request) -> Download | None:
    """Find Yahoo's own weekly or monthly bars in the cache, where the first release put them.

    When they are cut from a longer entry, a bar that may run past the request's end is left out.
    """
    entry = _cache.lookup(request) or _cache.find_covering(request)
    if entry is None or entry.request == request or request.end is None:
        return entry

    length = pd.DateOffset(days=4) if request.interval == "1wk" else pd.offsets.MonthEnd(0)
    ends_in_time = entry.bars.index + length <= request.end
    return replace(entry, bars=entry.bars[ends_in_time]).cut(request)


def from_yahoo(request: Request, settings: DataSettings) -> PriceSeries:
    """Get a symbol's adjusted prices from the cache, or else download and cache them.

    `settings.refresh` skips the cache, and `settings.latest` brings cached prices up to date.
    """
    symbol = request.symbol
    interval = request.interval
    if not _SYMBOL.fullmatch(symbol):
        raise InputError(f"{symbol!r} is not a Yahoo symbol, nor a file. {DATA_ADVICE}")

    is_built = interval in _BUILT_FROM_DAILY
    wanted = replace(request, interval=f"1d-{interval}") if is_built else request
    notes: list[str] = []
    entry = None if settings.refresh else _from_cache(wanted)

    if entry is None:
        try:
            entry = _download_and_cache(wanted, settings, notes)
        except NetworkError:
            if is_built and not settings.refresh:
                entry = _cached_yahoo_periods(request)
            if entry is None:
                raise
            notes.append(
                f"{symbol} has Yahoo's own {interval} bars, cached on {entry.fetched_on}, which "
                "can be wrongly adjusted. Once online, they are built from daily ones instead."
            )
    elif settings.latest:
        entry = _bring_up_to_date(entry, interval, settings, notes)
    elif entry.is_open_ended:
        notes.append(f"{symbol} is as downloaded on {entry.fetched_on}; --refresh updates it.")

    series = _to_series(entry, interval, settings.timezone)
    return replace(series, notes=(*notes, *series.notes))
