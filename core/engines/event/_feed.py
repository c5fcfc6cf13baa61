"""A Backtrader feed filled straight from arrays."""

from array import array

import backtrader as bt
import numpy as np

from kalmanbt.feeds._market import Market


class ArrayFeed(bt.feed.DataBase):
    """One leg of a market. A missing open, high or low is taken from the close."""

    params = (("market", None), ("leg", 0))

    def start(self) -> None:
        super().start()
        market, leg = self.p.market, self.p.leg
        close = market.close[leg]
        opens = np.where(market.open[leg] > 0, market.open[leg], close)
        columns = {
            "datetime": market.day_numbers,
            "open": opens,
            "high": np.fmax(market.high[leg], np.maximum(opens, close)),
            "low": np.fmin(
                np.where(market.low[leg] > 0, market.low[leg], opens), np.minimum(opens, close)
            ),
            "close": close,
            "volume": np.nan_to_num(market.volume[leg]),
            "openinterest": np.zeros(len(close)),
        }
        self._columns = [(getattr(self.lines, name), values) for name, values in columns.items()]
        self._loaded, self._bars = 0, len(close)

    def preload(self) -> None:
        for line, values in self._columns:
            line.array = array("d", values.tobytes())
        self._loaded = self._bars
        self.home()

    def _load(self) -> bool:
        if self._loaded == self._bars:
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


def feeds_of(market: Market) -> list[ArrayFeed]:
    days = market.frequency.days_apart
    frames = ((28, bt.TimeFrame.Months), (7, bt.TimeFrame.Weeks), (1, bt.TimeFrame.Days))
    timeframe, compression = next(
        ((frame, 1) for least, frame in frames if days >= least),
        (bt.TimeFrame.Minutes, max(round(days * 1440), 1)),
    )
    return [
        ArrayFeed(market=market, leg=leg, name=name, timeframe=timeframe, compression=compression)
        for leg, name in enumerate(market.symbols)
    ]
