"""Ask Yahoo through yfinance, and tell its failures apart."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from kalmanbt import NetworkError, UnknownSymbol

# Seconds to wait before each retry, when Yahoo's rate limit refuses a request.
_RETRY_WAITS = (2.0, 6.0, 18.0)
DATA_ADVICE = "Give --data FILE, or --data sample for the bundled prices."
# A start and an end, as days on the exchange's clock or as moments. The end is left out.
Span = tuple[str | pd.Timestamp | None, str | pd.Timestamp | None]


class NoPrices(Exception):
    """Yahoo knows the symbol and has nothing for the span. The text is its reason, if any."""


@dataclass(frozen=True)
class Reply:
    """Yahoo's answer to one call: its raw bars, their currency, and the latest session's end."""

    frame: pd.DataFrame
    currency: str | None
    session_end: pd.Timestamp | None


@contextmanager
def _raising_yfinance() -> Iterator[None]:
    """Make yfinance raise its errors instead of logging them, while this context lasts.

    Its `hide_exceptions` flag and its logger are process-wide, so both are restored afterwards.
    """
    import yfinance as yf

    logger = logging.getLogger("yfinance")
    hid_exceptions = yf.config.debug.hide_exceptions
    was_disabled = logger.disabled
    yf.config.debug.hide_exceptions = False
    logger.disabled = True
    try:
        yield
    finally:
        yf.config.debug.hide_exceptions = hid_exceptions
        logger.disabled = was_disabled


def _ask_once(symbol: str, interval: str, span: Span) -> Reply:
    """Ask yfinance once for a symbol's raw bars. Raise NoPrices if the span has none."""
    import yfinance as yf

    # yfinance's own cache would hand --refresh, or a retry, the earlier reply.
    yf.data.YfData.cache_get.cache_clear()

    ticker = yf.Ticker(symbol)
    start, end = span
    dates = {"start": start, "end": end} if start else {"period": "max", "end": end}
    try:
        frame = ticker.history(interval=interval, auto_adjust=False, actions=True, **dates)
    except yf.exceptions.YFTzMissingError:
        ticker.history(period="5d")  # This needs no zone, and so fails with Yahoo's own reason.
        raise
    except yf.exceptions.YFPricesMissingError as error:
        # With no reason given, only a reply that describes the symbol means "no prices".
        if not getattr(error, "yahoo_reason", None) and ticker.get_history_metadata().get("symbol"):
            raise NoPrices from error
        raise
    if frame.empty:
        raise NoPrices

    metadata = ticker.get_history_metadata()
    trading_period = metadata.get("currentTradingPeriod") or {}
    session_end = (trading_period.get("regular") or {}).get("end")
    if session_end is not None and not isinstance(session_end, pd.Timestamp):
        session_end = pd.Timestamp(session_end, unit="s", tz="UTC")
    return Reply(frame, metadata.get("currency"), session_end)


def _translate_error(error: Exception, symbol: str) -> Exception:
    """Turn an error from yfinance into NoPrices, UnknownSymbol or NetworkError."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    reason = getattr(error, "yahoo_reason", None) or ""

    # Yahoo suggests a delisting both for an unknown symbol and "for this date range".
    if re.search(r"range|start ?(time|date)|not available|doesn't exist", reason, re.IGNORECASE):
        return NoPrices(reason)
    if status == 404 or re.search("delisted|not found", reason, re.IGNORECASE):
        return UnknownSymbol(f"Yahoo does not know the symbol {symbol}. Check its spelling there.")
    if isinstance(error, OSError) and not isinstance(error, ValueError) and not status:
        return NetworkError(f"No network: cannot reach Yahoo for {symbol}. {DATA_ADVICE}")
    detail = reason or (f"status {status}" if status else "a reply that cannot be used")
    return NetworkError(f"Yahoo had a server error for {symbol} ({detail}). Try again later.")


def ask_yahoo(symbol: str, interval: str, span: Span) -> Reply:
    """Ask Yahoo for a symbol's raw bars over a span. Wait and retry if its rate limit refuses."""
    from yfinance.exceptions import YFRateLimitError

    with _raising_yfinance():
        for wait in (*_RETRY_WAITS, None):
            try:
                return _ask_once(symbol, interval, span)
            except YFRateLimitError:
                if wait is not None:
                    time.sleep(wait)
            except NoPrices:
                raise
            except Exception as error:  # yfinance lets its transport's and parser's errors through.
                raise _translate_error(error, symbol) from error
    raise NetworkError(
        f"Yahoo's rate limit refused {symbol} {len(_RETRY_WAITS) + 1} times. Wait a few "
        "minutes and run again; symbols already downloaded are cached."
    )
