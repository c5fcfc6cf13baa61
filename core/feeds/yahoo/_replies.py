"""Ask Yahoo through yfinance, and tell its failures apart."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from kalmanbt import NetworkError, UnknownSymbol

_WAITS = (2.0, 6.0, 18.0)
INSTEAD = "Give --data FILE, or --data sample for the bundled prices."
# Days on the exchange's clock, or moments. The end is left out.
Span = tuple[str | pd.Timestamp | None, str | pd.Timestamp | None]


class NoPrices(Exception):
    """Yahoo knows the symbol and has nothing for the span. The text is its reason, if any."""


@dataclass(frozen=True)
class Reply:
    """`closes` is the end of the latest session."""

    frame: pd.DataFrame
    currency: str | None
    closes: pd.Timestamp | None


@contextmanager
def _loud_yfinance() -> Iterator[None]:
    """Make yfinance raise instead of log. Both settings are process-wide, so put them back."""
    import yfinance as yf

    logger = logging.getLogger("yfinance")
    before = yf.config.debug.hide_exceptions, logger.disabled
    yf.config.debug.hide_exceptions, logger.disabled = False, True
    try:
        yield
    finally:
        yf.config.debug.hide_exceptions, logger.disabled = before


def _history(symbol: str, interval: str, span: Span) -> Reply:
    import yfinance as yf

    # Its memo would hand --refresh, or a retry, the earlier reply.
    yf.data.YfData.cache_get.cache_clear()
    ticker, (start, end) = yf.Ticker(symbol), span
    dates = ({"start": start} if start else {"period": "max"}) | {"end": end}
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
    about = ticker.get_history_metadata()
    closes = ((about.get("currentTradingPeriod") or {}).get("regular") or {}).get("end")
    if closes is not None and not isinstance(closes, pd.Timestamp):
        closes = pd.Timestamp(closes, unit="s", tz="UTC")
    return Reply(frame, about.get("currency"), closes)


def _explain(error: Exception, symbol: str) -> Exception:
    status = getattr(getattr(error, "response", None), "status_code", None)
    reason = getattr(error, "yahoo_reason", None) or ""
    # Yahoo suggests a delisting both for an unknown symbol and "for this date range".
    if re.search(r"range|start ?(time|date)|not available|doesn't exist", reason, re.IGNORECASE):
        return NoPrices(reason)
    if status == 404 or re.search("delisted|not found", reason, re.IGNORECASE):
        return UnknownSymbol(f"Yahoo does not know the symbol {symbol}. Check its spelling there.")
    if isinstance(error, OSError) and not isinstance(error, ValueError) and not status:
        return NetworkError(f"No network: cannot reach Yahoo for {symbol}. {INSTEAD}")
    what = reason or (f"status {status}" if status else "a reply that cannot be used")
    return NetworkError(f"Yahoo had a server error for {symbol} ({what}). Try again later.")


def ask(symbol: str, interval: str, span: Span) -> Reply:
    from yfinance.exceptions import YFRateLimitError

    with _loud_yfinance():
        for wait in (*_WAITS, None):
            try:
                return _history(symbol, interval, span)
            except YFRateLimitError:
                if wait is not None:
                    time.sleep(wait)
            except NoPrices:
                raise
            except Exception as error:  # yfinance lets its transport's and parser's errors through.
                raise _explain(error, symbol) from error
    raise NetworkError(
        f"Yahoo's rate limit refused {symbol} {len(_WAITS) + 1} times. Wait a few "
        "minutes and run again; symbols already downloaded are cached."
    )
