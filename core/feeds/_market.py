"""Prices aligned by date and fit to trade: what both engines run on."""

import hashlib
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.feeds._frequency import Frequency, bars_a_year, instants
from kalmanbt.feeds._price_series import FIELDS, PriceSeries, stamp
from kalmanbt.feeds._quality import quality_warnings
from kalmanbt.numerics import Bools, Floats, Ints

_DAY_NUMBER_OF_1970 = 719_163
_MILLISECOND = 1 / 86_400_000


def day_numbers_of(index: pd.DatetimeIndex) -> Floats:
    since_1970 = (instants(index) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return np.asarray(since_1970 + _DAY_NUMBER_OF_1970)


def _as_bytes(values: Floats) -> memoryview:
    """The same on every machine, which a NaN's own bits are not."""
    known = (
        np.nan_to_num(values, nan=-1.0)
        if np.isinf(values).any()
        else np.where(np.isnan(values), -1.0, values)
    )
    return np.ascontiguousarray(known, "<f8").data


@dataclass(frozen=True)
class Market:
    """Prices are (leg, bar) arrays, NaN where the source has no such field.

    If legs keep their own calendars, `present` marks the bars that each has, and its close is
    carried over the others. `utc_offsets` are in days. `other_columns` has each leg's by header.
    While a portfolio runs, `fillable` marks the bars on which each leg's orders can be filled.
    """

    symbols: tuple[str, ...]
    sources: tuple[str, ...]
    index: pd.DatetimeIndex
    frequency: Frequency
    open: Floats
    high: Floats
    low: Floats
    close: Floats
    volume: Floats
    other_columns: tuple[Mapping[str, Floats], ...]
    notes: tuple[str, ...] = ()
    utc_offsets: Floats | None = None
    present: Bools | None = None
    own_frequencies: tuple[Frequency, ...] = ()
    label: str = ""
    fillable: Bools | None = None

    def __len__(self) -> int:
        return len(self.index)

    @property
    def name(self) -> str:
        return self.label or "/".join(self.symbols)

    def name_of(self, legs: Sequence[int]) -> str:
        """By this a sleeve's history is matched with its trades."""
        return "/".join(self.symbols[leg] for leg in legs)

    @cached_property
    def day_numbers(self) -> Floats:
        """Time as Backtrader counts it. Daily bars have no zone, so they keep their dates."""
        return day_numbers_of(self.index)

    @cached_property
    def clock(self) -> Floats:
        """The same on the market's own clock, which is what a strategy sees."""
        if self.utc_offsets is None:
            return self.day_numbers
        # The hour that comes twice when summer time ends is squeezed in, to keep the order.
        ticks = np.arange(len(self)) * _MILLISECOND
        local = self.day_numbers + self.utc_offsets
        rising = np.maximum.accumulate(local - ticks) + ticks
        return np.where(
            local < np.maximum.accumulate(np.r_[-np.inf, local[:-1]]) + 1e-9, rising, local
        )

    @cached_property
    def is_positive(self) -> Bools:
        """For each leg. One that is not can be read, but not traded."""
        return np.asarray(self.close.min(axis=1) > 0)

    @cached_property
    def log_close(self) -> Floats:
        """Zero for a leg that has none."""
        return np.log(
            self.close
            if self.is_positive.all()
            else np.where(self.is_positive[:, np.newaxis], self.close, 1.0)
        )

    def bars_a_year(self, first: int) -> float:
        """Among the bars from one on."""
        times = self.index.asi8.view(f"datetime64[{self.index.unit}]")  # With no copy.
        return bars_a_year(times[first:], self.nominal_bars_a_year)

    @property
    def nominal_bars_a_year(self) -> float:
        """For sizing, which may not depend on how many bars are still to come."""
        return self.frequency.nominal or self.frequency.bars_a_year

    def seen(self, on_logs: bool) -> Floats:
        return self.log_close if on_logs else self.close

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.symbols).encode())
        for values in (self.day_numbers, *(getattr(self, field) for field in FIELDS)):
            digest.update(_as_bytes(values))
        return digest.hexdigest()

    @property
    def columns_fingerprint(self) -> str:
        columns = (values for own in self.other_columns for values in own.values())
        return hashlib.sha256(b"".join(map(_as_bytes, columns))).hexdigest()

    def describe(self) -> str:
        return (
            f"{stamp(self.index[0])} to {stamp(self.index[-1])}, {len(self):,} "
            f"{self.frequency.name} bars from {listing(dict.fromkeys(self.sources))}"
        )

    def of_symbols(self, symbols: Container[str]) -> "Market":
        legs = [leg for leg, symbol in enumerate(self.symbols) if symbol in symbols]
        return replace(
            self,
            symbols=tuple(self.symbols[leg] for leg in legs),
            sources=tuple(self.sources[leg] for leg in legs),
            other_columns=tuple(self.other_columns[leg] for leg in legs),
            present=None if self.present is None else self.present[legs],
            **{field: getattr(self, field)[legs] for field in FIELDS},
        )

    def from_bar(self, first: int) -> "Market":
        """Prices only: without the other columns."""
        return replace(
            self,
            index=self.index[first:],
            other_columns=({},) * len(self.symbols),
            utc_offsets=None if self.utc_offsets is None else self.utc_offsets[first:],
            present=None if self.present is None else self.present[:, first:],
            **{field: getattr(self, field)[:, first:].copy() for field in FIELDS},
        )

    def extended(self, count: int) -> "Market":
        """With so many more bars at the last close, so that a strategy cannot see the data end."""
        step = pd.Timedelta(days=self.frequency.days_apart).round("s")
        if self.frequency.days_apart >= 1:
            is_weekdays = self.frequency.days_apart < 2 and not self.frequency.trades_weekends
            step = pd.offsets.BDay() if is_weekdays else step.ceil("D")
        later = pd.date_range(self.index[-1] + step, periods=count, freq=step, unit=self.index.unit)

        def longer(values: Floats, last: Floats | None = None) -> Floats:
            more = np.repeat((values if last is None else last)[..., -1:], count, axis=-1)
            return np.concatenate([values, more], axis=-1)

        prices = {
            name: longer(own, np.where(np.isnan(own).all(axis=1, keepdims=True), own, self.close))
            for name in FIELDS[:4]
            for own in [getattr(self, name)]
        }
        present = self.present
        return replace(
            self,
            index=self.index.append(later),
            volume=longer(self.volume),
            other_columns=tuple(
                {n: longer(c) for n, c in own.items()} for own in self.other_columns
            ),
            utc_offsets=None if self.utc_offsets is None else longer(self.utc_offsets),
            present=None
            if present is None
            else np.c_[present, np.ones((len(present), count), bool)],
            **prices,  # type: ignore[arg-type]
        )

    def shared_bars(self, legs: Sequence[int]) -> Ints:
        """Those on which all these legs have a price."""
        if self.present is None:
            return np.arange(len(self))
        return np.flatnonzero(self.present[list(legs)].all(axis=0))

    def scaled(self, factor: Floats) -> "Market":
        """The same bars with every price of each multiplied by its factor."""
        return self.with_prices(lambda prices: prices * factor)

    def with_prices(self, change: Callable[[Floats], Floats]) -> "Market":
        """A field that no leg has, which is one NaN repeated, stays so."""
        fields = self.open, self.high, self.low, self.close
        opens, high, low, close = (change(own) if any(own.strides) else own for own in fields)
        return replace(self, open=opens, high=high, low=low, close=close)

    def opens_problem(self) -> str | None:
        """Why orders cannot fill at the open, if they cannot."""
        for leg in np.flatnonzero(self.is_positive):
            bars = slice(None) if self.present is None else self.present[leg]
            symbol, opens, closes = self.symbols[leg], self.open[leg, bars], self.close[leg, bars]
            if np.isnan(opens).all() or np.allclose(opens, closes, rtol=1e-12, atol=0):
                return f"{symbol} has closes only"
            if len(bad := np.flatnonzero(~(opens > 0))):
                return f"{symbol} has no valid open on {stamp(self.index[bars][bad[0]])}"
        return None

    def require_opens(self) -> None:
        if problem := self.opens_problem():
            raise InputError(
                f"--fill next-open needs real opens, and {problem}. Use OHLC data or "
                "--fill next-close."
            )

    def require_positive(self, leg: int) -> None:
        if not self.is_positive[leg]:
            bar = int(np.argmax(self.close[leg] <= 0))
            raise not_positive(self.symbols[leg], self.close[leg, bar], self.index[bar])

    def require_bars(self, needed: int, why: str) -> None:
        if len(self) < needed:
            raise InputError(
                f"Too few bars: {self.name} has {len(self)}, and at least {needed} are needed "
                f"({why}). Give more history or shorter windows."
            )


def series_notes(series: PriceSeries, frequency: Frequency) -> list[str]:
    dropped = ", ".join(f"{count} {why}" for why, count in series.dropped.items())
    rows = [f"{series.symbol}: rows dropped from {series.source}: {dropped}."] if dropped else []
    if frequency.nominal and frequency.bars_a_year != frequency.nominal:
        rows.append(
            f"{series.symbol} has {frequency.bars_a_year:,.0f} bars a year, not the "
            f"{frequency.nominal:,.0f} of {frequency.name} bars. Yearly figures follow that."
        )
    return [*series.notes, *rows, *quality_warnings(series, frequency)]


def not_positive(symbol: str, price: float, when: pd.Timestamp) -> InputError:
    return InputError(
        f"{symbol} has a price of {price:g} on {stamp(when)}. A backtest needs positive prices for "
        "what it trades: correct it, or leave that date out with --start or --end."
    )
