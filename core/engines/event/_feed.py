"""A Backtrader feed filled straight from arrays."""

import keyword
import re
from array import array
from collections.abc import Iterable, Mapping
from functools import cache

import backtrader as bt
import numpy as np
import pandas as pd

from kalmanbt.feeds import FIELDS, Market
from kalmanbt.numerics import Floats

_OPEN_INTEREST_HEADERS = (
    "openinterest",
    "open_interest",
    "openint",
    "open_int",
    "oi",
    "px_open_int",
)
_SECONDS_A_DAY = 86_400
_DAYS_A_MONTH = 30.44


def _bar_lines(market: Market, leg: int) -> dict[str, Floats]:
    """Build the values of Backtrader's standard lines for one leg, by name.

    A missing open is taken from the close, and a missing high or low from the open and close.
    """
    close = market.close[leg]
    # Among positive prices, a zero stands for one that is missing.
    floor = 0.0 if close.min() > 0 else -np.inf
    opens = np.where(market.open[leg] > floor, market.open[leg], close)
    low = np.where(market.low[leg] > floor, market.low[leg], opens)
    return {
        "datetime": market.clock,
        "open": opens,
        "high": np.fmax(market.high[leg], np.maximum(opens, close)),
        "low": np.fmin(low, np.minimum(opens, close)),
        "close": close,
        "volume": np.nan_to_num(market.volume[leg]),
        "openinterest": np.zeros(len(close)),
    }


def _line_names(header: str) -> Iterable[str]:
    """Yield the names of the lines under which a strategy finds one of a file's extra columns.

    The header is made into an identifier, both in lower case and as written. A name that Python or
    the feed already uses gains a "_".
    """
    written = re.sub(r"\W+", "_", header).strip("_")
    if written.lower() in _OPEN_INTEREST_HEADERS:
        yield "openinterest"

    for name in dict.fromkeys([written.lower(), written]):
        if name == "openinterest":
            continue
        if not name or name[0].isdecimal():
            name = f"column_{name}"
        is_taken = (
            keyword.iskeyword(name)
            or hasattr(ArrayFeed, name)
            or name in ("p", "l")
            or hasattr(ArrayFeed.lines, name)
        )
        yield f"{name}_" if is_taken else name


class ArrayFeed(bt.feed.DataBase):
    """A Backtrader feed of one leg of a market, which loads whole arrays at once.

    The parameter `columns` has the values of each line by its name, with `datetime` first. `leg` is
    the feed's row in the market.
    """

    params = (("columns", None), ("leg", 0))

    def start(self) -> None:
        """Pair each line with its values, before the first bar is loaded."""
        super().start()
        self._columns = [
            (getattr(self.lines, name), values) for name, values in self.p.columns.items()
        ]
        self._loaded = 0
        self._bars = len(self.p.columns["close"])

    def preload(self) -> None:
        """Load all bars by copying whole arrays, unless filters or dates must see each bar."""
        if self._filters or self.p.fromdate or self.p.todate:  # A `setup` may have added these.
            super().preload()
            self._bars = self.buflen()
            return

        for line, values in self._columns:
            line.array = array("d", values.tobytes())
        self._loaded = self._bars
        self.home()

    def _load(self) -> bool:
        """Load the next bar, and return whether there was one."""
        if self._loaded >= self._bars:
            return False
        for line, values in self._columns:
            line[0] = float(values[self._loaded])
        self._loaded += 1
        return True

    def advance(
        self, size: int = 1, datamaster: bt.DataBase | None = None, ticks: bool = True
    ) -> None:
        """Move every line forward by `size` bars.

        Backtrader's method also copies each bar into tick_* attributes, which only replay needs.
        """
        for line, _ in self._columns:
            line._idx += size
            line.lencount += size

    def advance_peek(self) -> float:
        """Return the time of the next bar, or infinity after the last."""
        times = self._columns[0][0]
        return times.array[times.lencount] if times.lencount < self._bars else float("inf")

    def __len__(self) -> int:
        return int(self.lines.lines[0].lencount)


@cache
def _feed_class(extra_lines: tuple[str, ...]) -> type[ArrayFeed]:
    """Return a feed class with these further lines. Backtrader declares lines on the class."""
    if not extra_lines:
        return ArrayFeed
    members = {"lines": extra_lines, "__module__": __name__}
    subclass: type[ArrayFeed] = type(ArrayFeed)("_ArrayFeed", (ArrayFeed,), members)  # type: ignore[misc]
    return subclass


def _timeframe(days: float) -> tuple[int, int]:
    """Convert the days between bars to Backtrader's timeframe and compression."""
    frames = bt.TimeFrame
    if days >= 28:
        return frames.Months, round(days / _DAYS_A_MONTH)
    if days >= 7:
        return frames.Weeks, round(days / 7)
    if days >= 1:
        return frames.Days, 1

    seconds = round(days * _SECONDS_A_DAY, 3)
    if seconds < 1:
        return frames.MicroSeconds, max(round(days * _SECONDS_A_DAY * 1e6), 1)
    minutes, odd_seconds = divmod(round(seconds), 60)
    return (frames.Seconds, round(seconds)) if odd_seconds else (frames.Minutes, minutes)


def _price_table(market: Market, leg: int, columns: Mapping[str, Floats]) -> pd.DataFrame:
    """Build the table that a `PandasData` would have as its `dataname`, on the strategy's clock."""
    offsets = pd.to_timedelta(0.0 if market.utc_offsets is None else market.utc_offsets, unit="D")
    dates = market.index.tz_localize(None) + offsets.round("s")
    prices = {field: columns[field] for field in FIELDS}
    table = pd.DataFrame({**prices, **market.other_columns[leg]}, dates)
    return table if market.present is None else table[market.present[leg]]


def make_feeds(market: Market, with_tables: bool) -> list[ArrayFeed]:
    """Make a feed for each of a market's symbols, of the bars that the symbol has.

    `with_tables` gives each its prices as a DataFrame in `p.dataname`, which users' code may read.
    """
    feeds = []
    for leg, name in enumerate(market.symbols):
        columns = _bar_lines(market, leg)
        standard_lines = set(columns)
        table = _price_table(market, leg, columns) if with_tables else None
        for header, values in market.other_columns[leg].items():
            columns |= dict.fromkeys(_line_names(header), values)
        if market.present is not None:
            columns = {line: values[market.present[leg]] for line, values in columns.items()}

        frequency = market.leg_frequencies[leg] if market.leg_frequencies else market.frequency
        timeframe, compression = _timeframe(frequency.days_apart)
        feed_class = _feed_class(tuple(line for line in columns if line not in standard_lines))
        feed = feed_class(
            columns=columns, leg=leg, name=name, timeframe=timeframe, compression=compression
        )
        feed.p.dataname = table
        feeds.append(feed)
    return feeds


def leg_of(data: bt.AbstractDataBase) -> int | None:
    """Find which leg a feed is, or was resampled from. None for one that the user added."""
    while data._clone:
        data = data.data
    return int(data.p.leg) if isinstance(data, ArrayFeed) else None
