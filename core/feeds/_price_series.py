"""One symbol's prices as a source gave them, and helpers for time zones, dates and symbols."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from kalmanbt import InputError

FIELDS = ("open", "high", "low", "close", "volume")
# The column of unadjusted closes. A reader adds it on request, where `close` is adjusted.
REAL_CLOSE = "\0real close"
# The local closing time that is assumed if a source gives the market's zone but not its hours.
USUAL_CLOSE = pd.Timedelta(hours=16)


class Flaw(NamedTuple):
    """An error in a price file, to be raised only if its symbol is used on all of `dates`."""

    message: str
    dates: pd.DatetimeIndex


@dataclass(frozen=True)
class PriceSeries:
    """One symbol's prices, with a record of where they came from and how they were read.

    Attributes:
        bars: `close` and whichever other FIELDS exist, oldest first, on unique dates. The source's
            other numeric columns are there too, if they were asked for. Daily and slower bars
            carry their local date. Intraday bars are in UTC if the source gave a zone.
        source: Where the prices came from, such as a file or Yahoo.
        how: How the source was read, such as which columns were used, for the user to check.
        dropped: How many rows were left out, by reason.
        notes: Warnings for the user.
        aliases: Other names that the symbol answers to, such as its file's.
        utc_offset: The market's local time less UTC, by time, for bars that are in UTC.
        closes_at: When a daily bar ends, in hours after midnight UTC on its date.
        by_name_only: True for what is no price, such as a count, and is loaded only if named.
        options: The options that its reader used.
        flaws: Errors in the source, for the loader to raise if they matter.
    """

    symbol: str
    bars: pd.DataFrame
    source: str
    how: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    utc_offset: pd.Series | None = None
    currency: str | None = None
    closes_at: float | None = None
    by_name_only: bool = False
    options: tuple[str, ...] = ()
    flaws: tuple[Flaw, ...] = ()


def parse_timezone(name: str, given_as: str = "--timezone") -> ZoneInfo:
    """Look up a time zone by name. If it is unknown, the error says that `given_as` gave it."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{given_as} {name!r} is unknown. Use one like Asia/Tokyo.") from None


def localise(clock: pd.DatetimeIndex, zone: ZoneInfo) -> pd.DatetimeIndex:
    """Attach a zone to local times, which may be listed oldest or newest first."""
    # Of an hour that occurs twice, the first pass in time is summer time.
    is_oldest_first = clock[0] <= clock[-1]
    repeats = clock.duplicated(keep="first" if is_oldest_first else "last")
    return clock.tz_localize(zone, ambiguous=~repeats, nonexistent="shift_forward")


def offsets_in(utc: pd.DatetimeIndex, zone: ZoneInfo) -> pd.Series:
    """Return a zone's offset from UTC at each of these times."""
    return pd.Series(utc.tz_convert(zone).tz_localize(None) - utc.tz_localize(None), utc)


def offsets_at(known: pd.Series, times: pd.DatetimeIndex) -> pd.Series:
    """Return the offset from UTC at each of `times`, taken from the nearest one that is `known`."""
    return known[~known.index.duplicated()].sort_index().reindex(times, method="nearest")


def format_moment(moment: pd.Timestamp) -> str:
    """Format a moment for users in ISO form: as a date alone, unless it has a time or a zone."""
    is_date = moment.tzinfo is None and moment == moment.normalize()
    return str(moment.date().isoformat() if is_date else moment.isoformat())


def normalise_symbol(symbol: str) -> str:
    """Normalise a symbol, so that different spellings of it compare equal.

    BRK.B, BRK-B, BRK/B and "BRK B" all give BRK.B. A numeric code loses its leading zeros.
    """
    key = re.sub(r"[-./_ ]+", ".", symbol.strip().upper())
    return key.lstrip("0") if key.isdecimal() else key
