"""From what the user named to price series."""

import copy
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import ge, le
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from kalmanbt import AmbiguousSymbol, InputError, UnknownSymbol, listing
from kalmanbt.feeds._price_series import PriceSeries, offsets_at, spelling, stamp
from kalmanbt.feeds.files import read_daily, read_file, read_pandas, symbol_of
from kalmanbt.feeds.yahoo import Request, from_yahoo
from kalmanbt.numerics import Bools
from kalmanbt.settings import (
    FOR_SOURCES,
    SAMPLE,
    DataSettings,
    Reading,
    Scope,
    check_options,
    flag,
    is_price_file,
    stands_for_prices,
)
from kalmanbt.storage import expanded

# Called with what is being done, how much is done, and how much there is.
Progress = Callable[[str, int, int], None]
# A symbol, a path, the word "sample", a pandas object, or such objects by symbol.
Source: TypeAlias = (
    "str | os.PathLike[str] | pd.Series | pd.DataFrame | Mapping[str, pd.Series | pd.DataFrame]"
)
Data: TypeAlias = "Source | Sequence[Source] | None"
_DAYS = re.compile(r"\d{4}(-\d\d){0,2}( 00:00:00)?")
_SAMPLE_NOTE = "The sample prices come from skfolio and are for examples and tests only."


def quiet(task: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def span(text: str, name: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last moment of an option that gives a year, month, day or time."""
    try:
        if _DAYS.fullmatch(text):
            period = pd.Period(text[:10])
            return period.start_time, period.end_time.floor("us")
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d", text):
            return pd.Timestamp(text), pd.Timestamp(text)
    except ValueError:
        pass
    raise InputError(f"{flag(name)} must be a date such as 2020-12-31; got {text!r}.")


def on_clock_of(moment: pd.Timestamp, index: pd.DatetimeIndex) -> pd.Timestamp:
    """Make a moment comparable with an index that has, or has not, a time zone."""
    if (moment.tzinfo is None) == (index.tz is None):
        return moment
    return moment.tz_localize(index.tz)


def sources_of(data: Data) -> list[Source]:
    return [] if data is None else list(data) if isinstance(data, list | tuple) else [data]


class Loader:
    """Finds symbols in `data`, or on Yahoo if there is none. It reads each file once."""

    def __init__(self, data: Data, settings: DataSettings, progress: Progress | None) -> None:
        self._progress = progress or quiet
        self._files: dict[Path, list[PriceSeries]] = {}
        self.skipped: list[str] = []
        self._aim(data, settings)

    def _aim(self, data: Data, settings: DataSettings) -> None:
        self._sources, self._settings = sources_of(data), settings
        start = None if settings.start is None else span(settings.start, "start")[0]
        end = None if settings.end is None else span(settings.end, "end")[1]
        self._start, self._end = start, end
        self._timed = [bool(t and not _DAYS.fullmatch(t)) for t in (settings.start, settings.end)]
        if start and end and start.tz_localize(None) > end.tz_localize(None):
            raise InputError(f"--start {settings.start} is after --end {settings.end}.")
        if self._sources and settings.interval != DataSettings.interval:
            raise InputError(
                "--interval applies to Yahoo only. A file's bars are used as they are."
            )

    def aimed_at(self, data: Data, settings: DataSettings) -> Self:
        """For other sources or dates, keeping the files already read."""
        other = copy.copy(self)
        other._aim(data, settings)
        return other

    def load(self, symbols: Sequence[Source]) -> list[PriceSeries]:
        """Each item is a symbol, a file or a pandas object. None at all means every symbol."""
        first, *rest = found = self._found(symbols)
        heeded = {(series.source, series.options) for series in found}
        # A file of rates, members or groups may be what an option is for.
        offered = set(FOR_SOURCES) - set(
            Reading.options() if self._settings.has_other_files else ()
        )
        offered -= {"timezone"} if self._settings.latest else set()  # It tells when a day is over.
        scopes = (Scope(source, offered, options) for source, options in sorted(heeded))
        notes = (*first.notes, *self.skipped[:10], *check_options(self._settings.chosen, scopes))
        return [replace(first, notes=notes), *rest]

    def _found(self, symbols: Sequence[Source]) -> list[PriceSeries]:
        if not symbols:
            every = [series for series in self._catalogue(()) if not series.by_name_only]
            found = [self._pick(name, every) for name in dict.fromkeys(s.symbol for s in every)]
            kept = [series for series in map(self._cut, found) if len(series.bars)]
            return [self._sound(series) for series in kept] or [self._in_range(found[0])]
        names = [item for item in symbols if isinstance(item, str) and not self._is_path(item)]
        catalogue = self._catalogue(names) if names and self._sources else []
        found = []
        for number, item in enumerate(symbols, 1):
            if isinstance(item, str) and item in names:
                found.append(self._pick(item, catalogue) if self._sources else self._yahoo(item))
                if not self._sources:
                    self._progress("Downloading", number, len(symbols))
            else:
                found += [s for s in self._read(item, (), f"asset{number}") if not s.by_name_only]
        return [self._in_range(series) for series in found]

    def _is_path(self, text: str) -> bool:
        has_data = bool(self._sources)
        return stands_for_prices(text, has_data) or (text == SAMPLE and not has_data)

    def _yahoo(self, symbol: str) -> PriceSeries:
        # A time of day is in UTC, and may fall on another date at the exchange.
        start, end = (
            moment and str((moment + pd.Timedelta(days=side if is_time else 0)).date())
            for moment, side, is_time in zip(
                (self._start, self._end), (-1, 1), self._timed, strict=True
            )
        )
        request = Request(symbol.upper(), self._settings.interval, start, end)
        return from_yahoo(request, self._settings)

    def _catalogue(self, names: Sequence[str]) -> list[PriceSeries]:
        return [s for source in self._sources for s in self._read(source, names, "asset")]

    def _read(self, source: Source, names: Sequence[str], unnamed: str) -> list[PriceSeries]:
        if isinstance(source, pd.Series | pd.DataFrame):
            return read_pandas(source, unnamed, self._settings)
        if isinstance(source, Mapping):
            frames = {str(k): read_pandas(v, str(k), self._settings) for k, v in source.items()}
            return [
                replace(s, symbol=k) if len(f) == 1 else s for k, f in frames.items() for s in f
            ]
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"Prices must be a symbol, a path or a pandas object; got {type(source).__name__}."
            )
        if source == SAMPLE:
            found = self._file(Path(__file__).with_name(SAMPLE) / "prices.csv.gz", Reading())
            return [replace(s, source=SAMPLE, notes=(_SAMPLE_NOTE,), options=()) for s in found]
        path = expanded(source)
        if not os.path.exists(path):
            raise InputError(f"{path}: there is no such file or folder.")
        return self._folder(path, names) if path.is_dir() else self._file(path, self._settings)

    def _file(self, path: Path, reading: Reading) -> list[PriceSeries]:
        if path not in self._files:
            self._files[path] = read_file(path, reading)
        return self._files[path]

    def _folder(self, folder: Path, names: Sequence[str]) -> list[PriceSeries]:
        paths = [p for p in sorted(folder.rglob("*")) if is_price_file(p.relative_to(folder))]
        wanted = {name.casefold() for name in names}
        own = [path for path in paths if symbol_of(path).casefold() in wanted]
        if wanted and wanted == {symbol_of(path).casefold() for path in own}:
            return [series for path in own for series in self._file(path, self._settings)]
        found, paths = read_daily(folder, paths, self._settings)
        for number, path in enumerate(paths, 1):
            try:
                read = self._file(path, self._settings)
                found += read if names else [s if s.by_name_only else self._sound(s) for s in read]
            except InputError as error:
                if path in own:
                    raise
                self.skipped.append(f"Skipped {error}")
            self._progress("Reading files", number, len(paths))
        if not found:
            raise InputError(" ".join([f"{folder} holds no price files.", *self.skipped[:3]]))
        return found

    def _pick(self, name: str, catalogue: list[PriceSeries]) -> PriceSeries:
        folded = name.casefold()
        matches = (
            [s for s in catalogue if s.symbol == name]
            or [s for s in catalogue if s.symbol.casefold() == folded]
            or [s for s in catalogue if spelling(s.symbol) == spelling(name)]
            or [
                replace(s, symbol=name) for s in catalogue if folded in map(str.casefold, s.aliases)
            ]
        )
        if not matches:
            there = listing(dict.fromkeys(series.symbol for series in catalogue), 130)
            unknown = f"Unknown symbol {name!r}. The data has: {there}."
            raise UnknownSymbol(" ".join([unknown, *self.skipped[:3]]))
        for other in matches[1:]:
            if not other.bars["close"].equals(matches[0].bars["close"]):
                raise AmbiguousSymbol(
                    f"{name} is in both {matches[0].source} and {other.source}, with different "
                    "prices. They are never joined: give only one of them."
                )
        return max(matches, key=lambda series: series.bars.shape[1])

    def _inside(self, series: PriceSeries, index: pd.DatetimeIndex) -> Bools:
        """Days are those of the market's clock."""
        clock = index
        if series.utc_offset is not None:
            clock = index + offsets_at(series.utc_offset, index).to_numpy()
        inside = np.ones(len(index), bool)
        for moment, keeps, is_time in zip(
            (self._start, self._end), (ge, le), self._timed, strict=True
        ):
            if moment:
                inside &= keeps(index if is_time else clock, on_clock_of(moment, index))
        return inside

    def _cut(self, series: PriceSeries) -> PriceSeries:
        if not (self._start or self._end):
            return series
        return replace(series, bars=series.bars[self._inside(series, series.bars.index)])

    def _sound(self, series: PriceSeries) -> PriceSeries:
        for message, dates in series.flaws:
            if dates.empty or self._inside(series, dates).all():
                raise InputError(message)
        return series

    def _in_range(self, series: PriceSeries) -> PriceSeries:
        cut, index = self._cut(self._sound(series)), series.bars.index
        if cut.bars.empty:
            raise UnknownSymbol(
                f"{series.symbol} has no bars between --start and --end. Its prices run from "
                f"{stamp(index[0])} to {stamp(index[-1])}."
            )
        return cut
