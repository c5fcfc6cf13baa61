"""One symbol's prices, with the story of how they were read."""

from dataclasses import dataclass, field

import pandas as pd

FIELDS = ("open", "high", "low", "close", "volume")


@dataclass(frozen=True)
class PriceSeries:
    """`bars` has `close` and whichever other FIELDS exist, oldest first, on unique dates.

    Daily and slower bars carry their local date. Intraday bars are in UTC where the source gave
    a zone. `aliases` are other names the symbol answers to, such as its file's.
    """

    symbol: str
    bars: pd.DataFrame
    source: str
    how: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()


def stamp(moment: pd.Timestamp) -> str:
    """A date as users read it: with a time only where it has one."""
    daily = moment.tzinfo is None and moment == moment.normalize()
    return str(moment.date().isoformat() if daily else moment.isoformat())
