"""The errors that kalmanbt raises. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable


class KalmanbtError(Exception):
    """Base of every error that kalmanbt raises on purpose."""


class InputError(KalmanbtError, ValueError):
    """Prices, options or user code that cannot be used as given."""


class UnknownSymbol(InputError):
    """The source has no prices for this symbol, or none in the period."""


class AmbiguousSymbol(InputError):
    """Two sources have different prices for this symbol."""


class NetworkError(KalmanbtError):
    """Yahoo or a cluster could not be reached, or refused the request."""


class KalmanbtWarning(UserWarning):
    """A warning from a strategy that runs in a plain Cerebro, where no report can show a note."""


def join_names(names: Iterable[object], most: int = 30) -> str:
    """Join names with commas for a message. Any after the first `most` become "and 3 more"."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def reject_unknown(given: Iterable[str], known: Iterable[str], what: str = "option") -> None:
    """Raise an InputError for the first name that is not known, and suggest the closest one."""
    known = list(known)
    for name in given:
        if name not in known:
            closest = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean {closest[0]}?" if closest else ""
            raise InputError(
                f"Unknown {what} {name!r}.{hint} Available: {join_names(known, 50) or 'none'}."
            )
