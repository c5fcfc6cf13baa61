"""Adjusted prices from Yahoo, by way of yfinance and the cache."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from kalmanbt._errors import InputError, NetworkError, UnknownSymbol
from kalmanbt.feeds._series import FIELDS, PriceSeries, named_zone, offsets_in
from kalmanbt.feeds.yahoo import _cache
from kalmanbt.feeds.yahoo._cache import Download, Request
from kalmanbt.settings._groups import DataSettings

_WAITS = (2.0, 6.0, 18.0)
_SYMBOL = re.compile(r"[A-Z0-9^][A-Z0-9^=.&_-]{0,31}")
_INSTEAD = "Give --data FILE, or --data sample for the bundled prices."


def now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


@contextmanager
def _loud_yfinance() -> Iterator[Any]:
    """Make yfinance raise instead of log. Both settings are process-wide, so put them back."""
    import yfinance as yf

    logger = logging.getLogger("yfinance")
    before = yf.config.debug.hide_exceptions, logger.disabled
    yf.config.debug.hide_exceptions, logger.disabled = False, True
    try:
        yield yf
    finally:
        yf.config.debug.hide_exceptions, logger.disabled = before


def _history(yf: Any, request: Request) -> tuple[pd.DataFrame, Any]:
    span: dict[str, Any] = {"start": request.start} if request.start else {"period": "max"}
    if request.end:  # yfinance leaves out its `end`.
        span["end"] = str((pd.Timestamp(request.end) + pd.Timedelta(days=1)).date())
    # Its memo would hand --refresh, or a retry, the earlier reply.
    yf.data.YfData.cache_get.cache_clear()
    ticker = yf.Ticker(request.symbol)
    frame = ticker.history(interval=request.interval, auto_adjust=True, actions=False, **span)
    return frame, ticker.get_history_metadata().get("currentTradingPeriod")


def _empty_range(request: Request, reason: str = "") -> InputError:
    return UnknownSymbol(
        f"Yahoo has no {request.interval} prices for {request.symbol} from "
        f"{request.start or 'the start'} to {request.end or 'today'}{reason and f' ({reason})'}. "
        "Change --start, --end or --interval."
    )


def _explain(error: Exception, request: Request, errors: Any) -> Exception:
    symbol = request.symbol
    status = getattr(getattr(error, "response", None), "status_code", None)
    reason = getattr(error, "yahoo_reason", None) or ""
    # Yahoo suggests a delisting both for an unknown symbol and "for this date range".
    is_gone = "delisted" in reason and "range" not in reason
    if isinstance(error, errors.YFTzMissingError) or status == 404 or is_gone:
        return UnknownSymbol(f"Yahoo does not know the symbol {symbol}. Check its spelling there.")
    if isinstance(error, errors.YFPricesMissingError):
        return _empty_range(request, reason)
    if isinstance(error, OSError) and not isinstance(error, ValueError) and not status:
        return NetworkError(f"No network: cannot reach Yahoo for {symbol}. {_INSTEAD}")
    return NetworkError(
        f"Yahoo's reply for {symbol} was unusable ({type(error).__name__}). Try again later."
    )


def _patiently(request: Request) -> tuple[pd.DataFrame, Any]:
    with _loud_yfinance() as yf:
        for wait in (*_WAITS, None):
            try:
                return _history(yf, request)
            except yf.exceptions.YFRateLimitError:
                if wait is not None:
                    time.sleep(wait)
            except Exception as error:  # yfinance lets its transport's and parser's errors through.
                raise _explain(error, request, yf.exceptions) from error
    raise NetworkError(
        f"Yahoo's rate limit refused {request.symbol} {len(_WAITS) + 1} times. Wait a few "
        "minutes and run again; symbols already downloaded are cached."
    )


def _finished(starts: pd.DatetimeIndex, interval: str, session: Any) -> Any:
    """Which bars have ended. Their price no longer changes."""
    local_now, clock = now().tz_convert(starts.tz), starts.tz_localize(None)
    lengths = {"1d": {"days": 1}, "1wk": {"days": 7}, "1mo": {"months": 1}}
    if interval in lengths:
        ended = clock + pd.DateOffset(**lengths[interval]) <= local_now.tz_localize(None)
    else:
        ended = starts + pd.Timedelta(interval.replace("m", "min")) <= local_now
    close = ((session or {}).get("regular") or {}).get("end")
    if close is not None and interval not in ("1wk", "1mo"):
        close = (
            close if isinstance(close, pd.Timestamp) else pd.Timestamp(close, unit="s", tz="UTC")
        )
        closing_day = close.tz_convert(starts.tz).tz_localize(None).normalize()
        if close + pd.Timedelta(minutes=30) <= local_now:  # Quotes are delayed and then settle.
            ended |= (starts < close) & (clock.normalize() <= closing_day)
    return ended


def _download(request: Request) -> Download:
    frame, session = _patiently(request)
    bars = frame.rename(columns=str.lower).reindex(columns=FIELDS).astype(float)
    bars = bars.dropna(subset="close")
    if len(bars):
        bars = bars[_finished(bars.index, request.interval, session)]
    if bars.empty:
        raise _empty_range(request)
    intraday = request.interval.endswith(("m", "h"))
    zone = str(bars.index.tz)
    index = bars.index.tz_convert("UTC") if intraday else bars.index.tz_localize(None).normalize()
    bars.index = pd.DatetimeIndex(index, freq=None, name="date").as_unit("us")
    return Download(request, now().isoformat(), bars[~bars.index.duplicated(keep="last")], zone)


def from_yahoo(request: Request, settings: DataSettings) -> PriceSeries:
    symbol, notes, refresh = request.symbol, [], settings.refresh
    if not _SYMBOL.fullmatch(symbol):
        raise InputError(f"{symbol!r} is not a Yahoo symbol, nor a file. {_INSTEAD}")
    entry = None if refresh else _cache.lookup(request)
    if entry is None:
        if settings.is_offline:
            why = "--refresh needs the network" if refresh else f"{symbol} is not in the cache"
            raise NetworkError(f"Offline, and {why}. {_INSTEAD}")
        entry = _download(request)
        try:
            _cache.store(entry)
        except OSError as error:
            notes.append(
                f"{symbol} could not be cached ({error.strerror}); set KALMANBT_CACHE_DIR."
            )
    elif request.end is None or request.end >= entry.fetched[:10]:
        notes.append(f"{symbol} is as downloaded on {entry.fetched[:10]}; --refresh updates it.")
    how = {"downloaded": entry.fetched[:19] + " UTC", "columns": "adjusted open, high, low, close"}
    zone, index = settings.timezone or entry.zone, entry.bars.index
    offsets = offsets_in(index, named_zone(zone)) if zone and index.tz is not None else None
    return PriceSeries(symbol, entry.bars, "Yahoo", how, notes=tuple(notes), utc_offset=offsets)
