"""The market: symbols' prices, lined up by date, on which both engines run."""

import hashlib
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.feeds._frequency import Frequency, bars_a_year, to_datetime64
from kalmanbt.feeds._price_series import FIELDS, PriceSeries, format_moment
from kalmanbt.feeds._quality import quality_warnings
from kalmanbt.numerics import Bools, Floats, Ints

_DAY_NUMBER_OF_1970 = 719_163
_MILLISECOND = 1 / 86_400_000  # In days.


def to_day_numbers(index: pd.DatetimeIndex) -> Floats:
    """Convert times to Backtrader's day numbers, in which 1 January of year 1 is day 1."""
    since_1970 = (to_datetime64(index) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return np.asarray(since_1970 + _DAY_NUMBER_OF_1970)


def _portable_bytes(values: Floats) -> memoryview:
    """Return an array's bytes for hashing, in a form that is the same on every machine.

    NaN becomes -1, since a NaN's own bits differ between machines.
    """
    if np.isinf(values).any():
        without_nan = np.nan_to_num(values, nan=-1.0)
    else:
        without_nan = np.where(np.isnan(values), -1.0, values)
    return np.ascontiguousarray(without_nan, "<f8").data


def _repeat_last(values: Floats, count: int, source: Floats | None = None) -> Floats:
    """Append `count` copies of the last bar of `values`, or of `source` if that is given."""
    last_bar = (values if source is None else source)[..., -1:]
    return np.concatenate([values, np.repeat(last_bar, count, axis=-1)], axis=-1)


@dataclass(frozen=True)
class Market:
    """The prices of some symbols, lined up by date. Each symbol is a leg.

    `open`, `high`, `low`, `close` and `volume` are (leg, bar) arrays, which are NaN where the
    source has no such field.

    Attributes:
        sources: Where each leg's prices came from.
        index: The date or time of each bar.
        other_columns: For each leg, its source's other numeric columns by header.
        notes: Warnings for the user about the prices.
        utc_offsets: The market's local time less UTC on each bar, in days, if it is known.
        present: If legs keep their own calendars, a (leg, bar) mask of the bars that each has.
            A leg's close is carried over the others.
        leg_frequencies: Each leg's frequency, where the legs may differ in it.
        label: A name to show in place of the symbols.
        fillable: While a portfolio runs, a (leg, bar) mask of where orders can be filled.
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
    leg_frequencies: tuple[Frequency, ...] = ()
    label: str = ""
    fillable: Bools | None = None

    def __len__(self) -> int:
        return len(self.index)

    @property
    def name(self) -> str:
        """The market's label, or else its symbols joined as in KO/PEP."""
        return self.label or "/".join(self.symbols)

    def name_of(self, legs: Sequence[int]) -> str:
        """Join some legs' symbols, as in KO/PEP. This name links a sleeve with its trades."""
        return "/".join(self.symbols[leg] for leg in legs)

    @cached_property
    def day_numbers(self) -> Floats:
        """Each bar's time as a Backtrader day number, in UTC if the bars have a zone.

        Daily bars have none, so they keep their dates.
        """
        return to_day_numbers(self.index)

    @cached_property
    def clock(self) -> Floats:
        """Each bar's day number in the market's local time, which is what a strategy sees."""
        if self.utc_offsets is None:
            return self.day_numbers

        # The hour that comes twice when summer time ends is squeezed in, to keep the order.
        ticks = np.arange(len(self)) * _MILLISECOND
        local = self.day_numbers + self.utc_offsets
        rising = np.maximum.accumulate(local - ticks) + ticks
        goes_back = local < np.maximum.accumulate(np.r_[-np.inf, local[:-1]]) + 1e-9
        return np.where(goes_back, rising, local)

    @cached_property
    def is_positive(self) -> Bools:
        """Whether each leg's closes are all positive. If not, it can be read but not traded."""
        return np.asarray(self.close.min(axis=1) > 0)

    @cached_property
    def log_close(self) -> Floats:
        """The log of each close, as (leg, bar). It is zero for a leg that is not all positive."""
        if self.is_positive.all():
            return np.log(self.close)
        return np.log(np.where(self.is_positive[:, np.newaxis], self.close, 1.0))

    def bars_a_year(self, first: int) -> float:
        """Return how many bars make a year, judged from bar `first` to the last."""
        times = self.index.asi8.view(f"datetime64[{self.index.unit}]")  # With no copy.
        return bars_a_year(times[first:], self.nominal_bars_a_year)

    @property
    def nominal_bars_a_year(self) -> float:
        """The bars a year that are usual at this frequency, such as 252 for daily bars.

        Sizing uses this, since it may not depend on how many bars are still to come.
        """
        return self.frequency.nominal or self.frequency.bars_a_year

    def prices_for_filter(self, on_logs: bool) -> Floats:
        """Return the (leg, bar) prices that a filter is given: the closes, or their logs."""
        return self.log_close if on_logs else self.close

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 hash of the symbols, times, prices and volumes."""
        digest = hashlib.sha256(repr(self.symbols).encode())
        for values in (self.day_numbers, *(getattr(self, field) for field in FIELDS)):
            digest.update(_portable_bytes(values))
        return digest.hexdigest()

    @property
    def columns_fingerprint(self) -> str:
        """A SHA-256 hash of the values in all the legs' other columns."""
        columns = (values for by_header in self.other_columns for values in by_header.values())
        return hashlib.sha256(b"".join(map(_portable_bytes, columns))).hexdigest()

    def describe(self) -> str:
        """Say in one line what dates the market covers, with how many bars, from what sources."""
        return (
            f"{format_moment(self.index[0])} to {format_moment(self.index[-1])}, {len(self):,} "
            f"{self.frequency.name} bars from {join_names(dict.fromkeys(self.sources))}"
        )

    def select_symbols(self, symbols: Container[str]) -> "Market":
        """Return a market of only these symbols, in the order that this one has them."""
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
        """Return the market from bar `first` on, without the legs' other columns."""
        return replace(
            self,
            index=self.index[first:],
            other_columns=({},) * len(self.symbols),
            utc_offsets=None if self.utc_offsets is None else self.utc_offsets[first:],
            present=None if self.present is None else self.present[:, first:],
            **{field: getattr(self, field)[:, first:].copy() for field in FIELDS},
        )

    def with_flat_bars(self, count: int) -> "Market":
        """Append `count` bars at the last close, so that a strategy cannot see the data end."""
        step = pd.Timedelta(days=self.frequency.days_apart).round("s")
        if self.frequency.days_apart >= 1:
            is_weekdays = self.frequency.days_apart < 2 and not self.frequency.trades_weekends
            step = pd.offsets.BDay() if is_weekdays else step.ceil("D")
        later = pd.date_range(self.index[-1] + step, periods=count, freq=step, unit=self.index.unit)

        prices = {}
        for name in ("open", "high", "low", "close"):
            values = getattr(self, name)
            lacks_field = np.isnan(values).all(axis=1, keepdims=True)  # Such a leg stays NaN.
            prices[name] = _repeat_last(values, count, np.where(lacks_field, values, self.close))

        other_columns = tuple(
            {header: _repeat_last(values, count) for header, values in by_header.items()}
            for by_header in self.other_columns
        )
        present = self.present
        if present is not None:
            present = np.c_[present, np.ones((len(present), count), bool)]

        return replace(
            self,
            index=self.index.append(later),
            volume=_repeat_last(self.volume, count),
            other_columns=other_columns,
            utc_offsets=None if self.utc_offsets is None else _repeat_last(self.utc_offsets, count),
            present=present,
            **prices,  # type: ignore[arg-type]
        )

    def shared_bars(self, legs: Sequence[int]) -> Ints:
        """Return the numbers of the bars on which all these legs have a price."""
        if self.present is None:
            return np.arange(len(self))
        return np.flatnonzero(self.present[list(legs)].all(axis=0))

    def scale_prices(self, factor: Floats) -> "Market":
        """Return the market with its prices times `factor`, which broadcasts to (leg, bar)."""
        return self.with_prices(lambda prices: prices * factor)

    def with_prices(self, change: Callable[[Floats], Floats]) -> "Market":
        """Return the market with `change` applied to its opens, highs, lows and closes.

        A field that no leg has is stored as one NaN with zero strides, and is left so.
        """
        fields = self.open, self.high, self.low, self.close
        opens, high, low, close = (
            change(values) if any(values.strides) else values for values in fields
        )
        return replace(self, open=opens, high=high, low=low, close=close)

    def opens_problem(self) -> str | None:
        """Say why orders cannot fill at the open, or return None if they can."""
        for leg in np.flatnonzero(self.is_positive):
            bars = slice(None) if self.present is None else self.present[leg]
            symbol = self.symbols[leg]
            opens = self.open[leg, bars]
            closes = self.close[leg, bars]
            if np.isnan(opens).all() or np.allclose(opens, closes, rtol=1e-12, atol=0):
                return f"{symbol} has closes only"

            invalid = np.flatnonzero(~(opens > 0))
            if len(invalid):
                return (
                    f"{symbol} has no valid open on {format_moment(self.index[bars][invalid[0]])}"
                )
        return None

    def require_opens(self) -> None:
        """Raise an InputError unless every leg that can be traded has real opens to fill at."""
        if problem := self.opens_problem():
            raise InputError(
                f"--fill next-open needs real opens, and {problem}. Use OHLC data or "
                "--fill next-close."
            )

    def require_positive(self, leg: int) -> None:
        """Raise an InputError if any of a leg's closes is zero or negative."""
        if not self.is_positive[leg]:
            bar = int(np.argmax(self.close[leg] <= 0))
            raise not_positive_error(self.symbols[leg], self.close[leg, bar], self.index[bar])

    def require_bars(self, needed: int, why: str) -> None:
        """Raise an InputError if there are fewer bars than `needed`. `why` says what for."""
        if len(self) < needed:
            raise InputError(
                f"Too few bars: {self.name} has {len(self)}, and at least {needed} are needed "
                f"({why}). Give more history or shorter windows."
            )


def series_notes(series: PriceSeries, frequency: Frequency) -> list[str]:
    """Collect the warnings on one price series: from reading it, on dropped rows, and on quality.

    An unusual number of bars a year gets a warning too.
    """
    notes = list(series.notes)
    if dropped := ", ".join(f"{count} {why}" for why, count in series.dropped.items()):
        notes.append(f"{series.symbol}: rows dropped from {series.source}: {dropped}.")
    if frequency.nominal and frequency.bars_a_year != frequency.nominal:
        notes.append(
            f"{series.symbol} has {frequency.bars_a_year:,.0f} bars a year, not the "
            f"{frequency.nominal:,.0f} of {frequency.name} bars. Yearly figures follow that."
        )
    return notes + quality_warnings(series, frequency)


def not_positive_error(symbol: str, price: float, when: pd.Timestamp) -> InputError:
    """Make the error for a traded symbol whose price is zero or negative."""
    return InputError(
        f"{symbol} has a price of {price:g} on {format_moment(when)}. "
        "A backtest needs positive prices for "
        "what it trades: correct it, or leave that date out with --start or --end."
    )
