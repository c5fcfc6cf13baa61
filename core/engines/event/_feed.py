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

_OPEN_INTEREST = ("openinterest", "open_interest", "openint", "open_int", "oi", "px_open_int")
_SECONDS_A_DAY = 86_400


def _bar_lines(market: Market, leg: int) -> dict[str, Floats]:
    """A missing open, high or low is taken from the close."""
    close = market.close[leg]
    # Among positive prices, a zero stands for one that is missing.
    least = 0.0 if close.min() > 0 else -np.inf
    opens = np.where(market.open[leg] > least, market.open[leg], close)
    low = np.where(market.low[leg] > least, market.low[leg], opens)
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
    """In lower case, and as written where that is a name. One that is taken gains a "_"."""
    written = re.sub(r"\W+", "_", header).strip("_")
    if written.lower() in _OPEN_INTEREST:
        yield "openinterest"
    for name in dict.fromkeys([written.lower(), written]):
        name = f"column_{name}" if not name or name[0].isdecimal() else name
        taken = keyword.iskeyword(name) or hasattr(ArrayFeed, name) or name in ("p", "l")
        if name != "openinterest":
            yield f"{name}_" if taken or hasattr(ArrayFeed.lines, name) else name


class ArrayFeed(bt.feed.DataBase):
    """One leg of a market. `columns` has the values of each line, by its name."""

    params = (("columns", None), ("leg", 0))

    def start(self) -> None:
        super().start()
        self._columns = [(getattr(self.lines, n), values) for n, values in self.p.columns.items()]
        self._loaded, self._bars = 0, len(self.p.columns["close"])

    def preload(self) -> None:
        if self._filters or self.p.fromdate or self.p.todate:  # A `setup` may have added these.
            super().preload()
            self._bars = self.buflen()
            return
        for line, values in self._columns:
            line.array = array("d", values.tobytes())
        self._loaded = self._bars
        self.home()

    def _load(self) -> bool:
        if self._loaded >= self._bars:
            return False
        for line, values in self._columns:
            line[0] = float(values[self._loaded])
        self._loaded += 1
        return True

    def advance(
        self, size: int = 1, datamaster: bt.DataBase | None = None, ticks: bool = True
    ) -> None:
        # The stock method also copies each bar into tick_* attributes, which only replay needs.
        for line, _ in self._columns:
            line._idx += size
            line.lencount += size

    def advance_peek(self) -> float:
        times = self._columns[0][0]
        return times.array[times.lencount] if times.lencount < self._bars else float("inf")

    def __len__(self) -> int:
        return int(self.lines.lines[0].lencount)


@cache
def _with_lines(names: tuple[str, ...]) -> type[ArrayFeed]:
    members = {"lines": names, "__module__": __name__}
    return type(ArrayFeed)("_ArrayFeed", (ArrayFeed,), members) if names else ArrayFeed  # type: ignore[misc]


def _timeframe(days: float) -> tuple[int, int]:
    frames = bt.TimeFrame
    for least, frame, length in (
        (28, frames.Months, 30.44),
        (7, frames.Weeks, 7),
        (1, frames.Days, days),
    ):
        if days >= least:
            return frame, round(days / length)
    seconds = round(days * _SECONDS_A_DAY, 3)
    if seconds < 1:
        return frames.MicroSeconds, max(round(days * _SECONDS_A_DAY * 1e6), 1)
    minutes, rest = divmod(round(seconds), 60)
    return (frames.Seconds, round(seconds)) if rest else (frames.Minutes, minutes)


def _table(market: Market, leg: int, columns: Mapping[str, Floats]) -> pd.DataFrame:
    """What `PandasData` would have as its `dataname`, on the strategy's clock."""
    offsets = pd.to_timedelta(0.0 if market.utc_offsets is None else market.utc_offsets, unit="D")
    dates = market.index.tz_localize(None) + offsets.round("s")
    prices = {field: columns[field] for field in FIELDS}
    table = pd.DataFrame({**prices, **market.other_columns[leg]}, dates)
    return table if market.present is None else table[market.present[leg]]


def feeds_of(market: Market, with_tables: bool) -> list[ArrayFeed]:
    feeds = []
    for leg, name in enumerate(market.symbols):
        columns = _bar_lines(market, leg)
        usual, table = set(columns), _table(market, leg, columns) if with_tables else None
        for header, values in market.other_columns[leg].items():
            columns |= dict.fromkeys(_line_names(header), values)
        if market.present is not None:
            columns = {line: values[market.present[leg]] for line, values in columns.items()}
        frequency = market.own_frequencies[leg] if market.own_frequencies else market.frequency
        timeframe, compression = _timeframe(frequency.days_apart)
        kind = _with_lines(tuple(line for line in columns if line not in usual))
        feeds.append(
            kind(columns=columns, leg=leg, name=name, timeframe=timeframe, compression=compression)
        )
        feeds[-1].p.dataname = table
    return feeds


def leg_of(data: bt.AbstractDataBase) -> int | None:
    """Which leg a feed is, or was resampled from. None for one that the user added."""
    while data._clone:
        data = data.data
    return int(data.p.leg) if isinstance(data, ArrayFeed) else None
