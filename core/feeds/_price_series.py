"""One symbol's prices, with the story of how they were read."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from kalmanbt import InputError

FIELDS = ("open", "high", "low", "close", "volume")
# The column of closes as they were traded, where `close` is adjusted and the reader was asked.
REAL_CLOSE = "\0real close"
# Taken where a source tells the market's zone but not its hours.
USUAL_CLOSE = pd.Timedelta(hours=16)


class Flaw(NamedTuple):
    """An error in a file that matters only if its symbol is used, on all of these `dates`."""

    message: str
    dates: pd.DatetimeIndex


@dataclass(frozen=True)
class PriceSeries:
    """`bars` has `close` and whichever other FIELDS exist, oldest first, on unique dates.

    Daily and slower bars carry their local date. Intraday bars are in UTC where the source gave
    a zone. `aliases` are other names the symbol answers to, such as its file's.
    `utc_offset` gives the market's clock for bars in UTC. `bars` has the source's other numeric
    columns too, where they were asked for. `closes_at` is when a daily bar ends, in hours after
    midnight UTC on its date. What is no price, such as a count, is loaded `by_name_only`.
    `options` are those that its reader heeded. Its `flaws` are for the loader to raise.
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


def named_zone(name: str, given_as: str = "--timezone") -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{given_as} {name!r} is unknown. Use one like Asia/Tokyo.") from None


def localise(clock: pd.DatetimeIndex, zone: ZoneInfo) -> pd.DatetimeIndex:
    # Of an hour that occurs twice, the first pass in time is summer time.
    repeats = clock.duplicated(keep="first" if clock[0] <= clock[-1] else "last")
    return clock.tz_localize(zone, ambiguous=~repeats, nonexistent="shift_forward")


def offsets_in(utc: pd.DatetimeIndex, zone: ZoneInfo) -> pd.Series:
    return pd.Series(utc.tz_convert(zone).tz_localize(None) - utc.tz_localize(None), utc)


def offsets_at(known: pd.Series, times: pd.DatetimeIndex) -> pd.Series:
    return known[~known.index.duplicated()].sort_index().reindex(times, method="nearest")


def stamp(moment: pd.Timestamp) -> str:
    """A date as users read it: with a time only where it has one."""
    daily = moment.tzinfo is None and moment == moment.normalize()
    return str(moment.date().isoformat() if daily else moment.isoformat())


def spelling(symbol: str) -> str:
    """The same for BRK.B, BRK-B, BRK/B and "BRK B", and for a code with or without its zeros."""
    key = re.sub(r"[-./_ ]+", ".", symbol.strip().upper())
    return key.lstrip("0") if key.isdecimal() else key
