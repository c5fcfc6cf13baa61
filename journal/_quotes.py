"""The real prices at which a journal's account trades, lined up with the model's bars."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kalmanbt.feeds import REAL_CLOSE, Market, format_moment, to_day_numbers
from kalmanbt.numerics import Floats

# Keeps a time that equals a bar's, but for rounding, from falling on the next bar.
_ROUNDING_DAYS = 1e-9


def day_number(date: str) -> float:
    """Convert a date to days as `Market.clock` counts them: in local time, with no zone."""
    local_time = pd.Timestamp(date).tz_localize(None)
    return float(to_day_numbers(pd.DatetimeIndex([local_time]))[0])


@dataclass(frozen=True)
class Quotes:
    """Real prices on the bars of the model's market, with look-ups between dates and bars.

    The model sees prices that are adjusted for splits and dividends. `real_over_adjusted` is the
    (leg, bar) array that turns those into prices as they were traded. `first` is the bar on which
    the journal was opened.
    """

    market: Market
    real_over_adjusted: Floats
    first: int

    @classmethod
    def of(cls, market: Market, bars: Mapping[str, pd.DataFrame], opened: str) -> "Quotes":
        """Build the quotes from each symbol's stored `bars`, for a journal `opened` on a date."""

        def real_over_adjusted(symbol_bars: pd.DataFrame) -> Floats:
            adjusted = symbol_bars["close"]
            ratios = (symbol_bars[REAL_CLOSE] / adjusted)[adjusted > 0]
            return np.asarray(ratios.reindex(market.index, method="ffill").bfill().fillna(1.0))

        first = int(market.index.searchsorted(pd.Timestamp(opened)))
        ratios = np.array([real_over_adjusted(bars[symbol]) for symbol in market.symbols])
        return cls(market, ratios, first)

    @cached_property
    def close(self) -> Floats:
        """The real closes, as (leg, bar)."""
        return self.market.close * self.real_over_adjusted

    @cached_property
    def open(self) -> Floats:
        """The real opens, as (leg, bar). A bar with no open takes its close."""
        opens = self.market.open
        return np.where(opens > 0, opens * self.real_over_adjusted, self.close)

    @cached_property
    def legs(self) -> dict[str, int]:
        """Each symbol's row in the (leg, bar) arrays."""
        return {symbol: leg for leg, symbol in enumerate(self.market.symbols)}

    @cached_property
    def dates(self) -> dict[int, str]:
        """The date of each bar since the journal was opened, as its records write it."""
        return dict(enumerate(map(format_moment, self.market.index[self.first :]), self.first))

    @cached_property
    def bars(self) -> dict[str, int]:
        """The bar of each date since the journal was opened."""
        return {date: bar for bar, date in self.dates.items()}

    @property
    def last(self) -> int:
        """The number of the latest bar."""
        return len(self.market) - 1

    @property
    def is_intraday(self) -> bool:
        return self.market.frequency.days_apart < 1

    def clock_time(self, date: str) -> float:
        """Convert a date to a day number. Its time of day counts only if the bars are intraday."""
        return day_number(date) if self.is_intraday else float(np.floor(day_number(date)))

    def bar_at(self, date: str, leg: int | None = None) -> int:
        """Find the first bar on or after a date, or `last + 1` if there is none yet.

        With `leg`, it is the first such bar on which that leg has a price.
        """
        if leg is None or self.market.present is None:
            if bar := self.bars.get(date):
                return bar
            return int(self.market.clock.searchsorted(self.clock_time(date) - _ROUNDING_DAYS))

        bar = self.bar_at(date)
        has_price = np.r_[self.market.present[leg, bar:], True]
        return bar + int(np.argmax(has_price))

    def by_symbol(self, shares: Floats) -> dict[str, float]:
        """Turn an array of shares by leg into a dict by symbol, without the zeros."""
        pairs = zip(self.market.symbols, shares, strict=True)
        return {symbol: float(size) for symbol, size in pairs if size}
