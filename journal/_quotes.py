"""The prices at which a journal's account deals: real ones, on the model's bars."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kalmanbt.feeds import REAL_CLOSE, Market, day_numbers_of, stamp
from kalmanbt.numerics import Floats


def day_number(date: str) -> float:
    """On the market's clock, as `Market.clock` counts."""
    return float(day_numbers_of(pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None)]))[0])


@dataclass(frozen=True)
class Quotes:
    """`units` are each real price over the model's, as (leg, bar). It opens on the bar `first`."""

    market: Market
    units: Floats
    first: int

    @classmethod
    def of(cls, market: Market, bars: Mapping[str, pd.DataFrame], opened: str) -> "Quotes":
        def units(own: pd.DataFrame) -> Floats:
            ratios = (own[REAL_CLOSE] / own["close"])[own["close"] > 0]
            return np.asarray(ratios.reindex(market.index, method="ffill").bfill().fillna(1.0))

        first = int(market.index.searchsorted(pd.Timestamp(opened)))
        return cls(market, np.array([units(bars[symbol]) for symbol in market.symbols]), first)

    @cached_property
    def close(self) -> Floats:
        return self.market.close * self.units

    @cached_property
    def open(self) -> Floats:
        return np.where(self.market.open > 0, self.market.open * self.units, self.close)

    @cached_property
    def legs(self) -> dict[str, int]:
        return {symbol: leg for leg, symbol in enumerate(self.market.symbols)}

    @cached_property
    def dates(self) -> dict[int, str]:
        return dict(enumerate(map(stamp, self.market.index[self.first :]), self.first))

    @cached_property
    def bars(self) -> dict[str, int]:
        return {date: bar for bar, date in self.dates.items()}

    @property
    def last(self) -> int:
        return len(self.market) - 1

    @property
    def is_intraday(self) -> bool:
        return self.market.frequency.days_apart < 1

    def moment(self, date: str) -> float:
        """The day number of a broker's or the user's date, no finer than the bars."""
        return day_number(date) if self.is_intraday else float(np.floor(day_number(date)))

    def bar_at(self, date: str, leg: int | None = None) -> int:
        """The first on or after a date, on which the leg has a price. It may be after the last."""
        if leg is None or self.market.present is None:
            return self.bars.get(date) or int(
                self.market.clock.searchsorted(self.moment(date) - 1e-9)
            )
        bar = self.bar_at(date)
        return bar + int(np.argmax(np.r_[self.market.present[leg, bar:], True]))

    def by_symbol(self, shares: Floats) -> dict[str, float]:
        return {s: float(size) for s, size in zip(self.market.symbols, shares, strict=True) if size}
