"""Prices aligned by date and fit to trade: what both engines run on."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError, listing
from kalmanbt.feeds._frequency import Frequency, infer_frequency, instants
from kalmanbt.feeds._quality import quality_warnings
from kalmanbt.feeds._series import FIELDS, PriceSeries, stamp

_DAY_NUMBER_OF_1970 = 719_163


@dataclass(frozen=True)
class Market:
    """Prices are (leg, bar) arrays, NaN where the source has no such field."""

    symbols: tuple[str, ...]
    sources: tuple[str, ...]
    index: pd.DatetimeIndex
    frequency: Frequency
    open: Floats
    high: Floats
    low: Floats
    close: Floats
    volume: Floats
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    @property
    def name(self) -> str:
        return "/".join(self.symbols)

    @cached_property
    def day_numbers(self) -> Floats:
        """Time as Backtrader counts it. Daily bars have no zone, so they keep their dates."""
        since_1970 = (instants(self.index) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return np.asarray(since_1970 + _DAY_NUMBER_OF_1970)

    @cached_property
    def log_close(self) -> Floats:
        return np.log(self.close)

    def seen(self, on_logs: bool) -> Floats:
        return self.log_close if on_logs else self.close

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.symbols).encode())
        for values in (self.day_numbers, *(getattr(self, field) for field in FIELDS)):
            digest.update(np.nan_to_num(values, nan=-1.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def describe(self) -> str:
        return (
            f"{stamp(self.index[0])} to {stamp(self.index[-1])}, {len(self):,} "
            f"{self.frequency.name} bars from {listing(dict.fromkeys(self.sources))}"
        )

    def scaled(self, factor: Floats) -> "Market":
        """The same bars with every price of each multiplied by its factor."""
        prices = {field: getattr(self, field) * factor for field in FIELDS if field != "volume"}
        return replace(self, **prices)

    def opens_problem(self) -> str | None:
        """Why orders cannot fill at the open, if they cannot."""
        for symbol, opens, closes in zip(self.symbols, self.open, self.close, strict=True):
            if np.isnan(opens).all() or np.allclose(opens, closes, rtol=1e-12, atol=0):
                return f"{symbol} has closes only"
            if len(bad := np.flatnonzero(~(opens > 0))):
                return f"{symbol} has no valid open on {stamp(self.index[bad[0]])}"
        return None

    def require_opens(self) -> None:
        if problem := self.opens_problem():
            raise InputError(
                f"--fill next-open needs real opens, and {problem}. Use OHLC data or "
                "--fill next-close."
            )

    def require_bars(self, needed: int, why: str) -> None:
        if len(self) < needed:
            raise InputError(
                f"Too few bars: {self.name} has {len(self)}, and at least {needed} are needed "
                f"({why}). Give more history or shorter windows."
            )


def series_notes(series: PriceSeries, frequency: Frequency) -> list[str]:
    dropped = ", ".join(f"{count} {why}" for why, count in series.dropped.items())
    rows = [f"{series.symbol}: rows dropped from {series.source}: {dropped}."] if dropped else []
    return [*series.notes, *rows, *quality_warnings(series, frequency)]


def require_positive(series: PriceSeries) -> None:
    close = series.bars["close"]
    if len(bad := np.flatnonzero(close.to_numpy() <= 0)):
        raise InputError(
            f"{series.symbol} has a price of {close.iloc[bad[0]]:g} on "
            f"{stamp(close.index[bad[0]])}. A backtest needs positive prices: correct it, or "
            "leave that date out with --start or --end."
        )


def require_distinct(legs: Sequence[PriceSeries]) -> None:
    symbols = [leg.symbol for leg in legs]
    if twice := [symbol for symbol in symbols if symbols.count(symbol) > 1]:
        raise InputError(f"The same symbol is given twice: {twice[0]}. Name different symbols.")


def require_same_clock(legs: Sequence[PriceSeries], frequencies: Sequence[Frequency]) -> None:
    if len({frequency.name for frequency in frequencies}) > 1:
        found = listing(f"{s.symbol} is {f.name}" for s, f in zip(legs, frequencies, strict=True))
        raise InputError(f"The symbols differ in frequency: {found}. Use bars of one size.")
    if len({leg.bars.index.tz is None for leg in legs}) > 1:
        raise InputError("Some times have a zone and some have none. Give --timezone for those.")


def align(legs: Sequence[PriceSeries]) -> Market:
    """Keep the dates that all legs have. Nothing is filled in."""
    require_distinct(legs)
    frequencies = [infer_frequency(leg.bars.index) for leg in legs]
    require_same_clock(legs, frequencies)
    common = reduce(lambda a, b: a.intersection(b), (leg.bars.index for leg in legs))
    if common.empty:
        spans = (f"{s.symbol} {stamp(s.bars.index[0])} to {stamp(s.bars.index[-1])}" for s in legs)
        raise InputError(f"The symbols have no common dates: {listing(spans)}.")
    notes, frames = [], []
    for leg, frequency in zip(legs, frequencies, strict=True):
        require_positive(leg)
        frame = leg.bars.reindex(index=common, columns=FIELDS)
        if len(frame) > 2 and frame["close"].min() == frame["close"].max():
            raise InputError(
                f"{leg.symbol} is constant at {frame['close'].iloc[0]:g}. Check its data."
            )
        notes += series_notes(leg, frequency)
        if lost := len(leg.bars) - len(common):
            bars = f"{lost:,} bar{'s' * (lost > 1)}"
            notes.append(f"{leg.symbol}: dropped {bars} on dates that another symbol lacks.")
        frames.append(frame)
    return Market(
        symbols=tuple(leg.symbol for leg in legs),
        sources=tuple(leg.source for leg in legs),
        index=common,
        frequency=infer_frequency(common),
        notes=tuple(dict.fromkeys(notes)),
        **{field: np.array([frame[field].to_numpy(float) for frame in frames]) for field in FIELDS},
    )
