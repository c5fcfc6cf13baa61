"""Turn what the user named, whether symbols, files or pandas objects, into price series."""

import copy
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from kalmanbt import AmbiguousSymbol, InputError, UnknownSymbol, join_names
from kalmanbt.feeds._price_series import PriceSeries, format_moment, normalise_symbol, offsets_at
from kalmanbt.feeds.files import read_daily_files, read_file, read_pandas, symbol_from_path
from kalmanbt.feeds.yahoo import Request, from_yahoo
from kalmanbt.numerics import Bools
from kalmanbt.settings import (
    FOR_SOURCES,
    SAMPLE,
    DataSettings,
    ReaderSettings,
    Scope,
    check_options,
    flag,
    is_price_file,
    stands_for_prices,
)
from kalmanbt.storage import expand_path

# Called with what is being done, how much is done, and how much there is.
Progress = Callable[[str, int, int], None]
# A symbol, a path, the word "sample", a pandas object, or such objects by symbol.
Source: TypeAlias = (
    "str | os.PathLike[str] | pd.Series | pd.DataFrame | Mapping[str, pd.Series | pd.DataFrame]"
)
Data: TypeAlias = "Source | Sequence[Source] | None"

# A year, a month or a day, with no time of day.
_WHOLE_DAYS = re.compile(r"\d{4}(-\d\d){0,2}( 00:00:00)?")
_SAMPLE_NOTE = "The sample prices come from skfolio and are for examples and tests only."
# How many skipped files are named in a report's notes, and in an error.
_SKIPPED_IN_NOTES = 10
_SKIPPED_IN_ERROR = 3


def no_progress(task: str, done: int, total: int) -> None:
    """Ignore a report of progress. This is the `Progress` for work that shows none."""


def parse_date_span(text: str, name: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Parse a year, month, day or time into its first and last moment.

    `name` is the option that gave the text, for the error message.
    """
    try:
        if _WHOLE_DAYS.fullmatch(text):
            period = pd.Period(text[:10])
            return period.start_time, period.end_time.floor("us")
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d", text):
            return pd.Timestamp(text), pd.Timestamp(text)
    except ValueError:
        pass
    raise InputError(f"{flag(name)} must be a date such as 2020-12-31; got {text!r}.")


def _has_time_of_day(text: str | None) -> bool:
    """Whether the text of --start or --end gives a time, and not just a year, month or day."""
    return bool(text and not _WHOLE_DAYS.fullmatch(text))


def match_timezone(moment: pd.Timestamp, index: pd.DatetimeIndex) -> pd.Timestamp:
    """Make a moment comparable with an index, by giving it the index's zone or dropping its own."""
    if (moment.tzinfo is None) == (index.tz is None):
        return moment
    return moment.tz_localize(index.tz)


def list_sources(data: Data) -> list[Source]:
    """Turn a `data` argument, which is None, one source or several, into a list of sources."""
    if data is None:
        return []
    return list(data) if isinstance(data, list | tuple) else [data]


def _without_named_only(series_list: Sequence[PriceSeries]) -> list[PriceSeries]:
    """Leave out the series that are loaded only when they are asked for by name."""
    return [series for series in series_list if not series.by_name_only]


class Loader:
    """Finds symbols' prices in `data`, or on Yahoo if there is none. It reads each file once.

    `skipped` has a note for each file in a folder that could not be read.
    """

    def __init__(self, data: Data, settings: DataSettings, progress: Progress | None) -> None:
        self._progress = progress or no_progress
        self._files: dict[Path, list[PriceSeries]] = {}
        self.skipped: list[str] = []
        self._configure(data, settings)

    def _configure(self, data: Data, settings: DataSettings) -> None:
        """Set the sources and the range of dates to load, and check the options that give them."""
        self._sources = list_sources(data)
        self._settings = settings

        start = None if settings.start is None else parse_date_span(settings.start, "start")[0]
        end = None if settings.end is None else parse_date_span(settings.end, "end")[1]
        self._start = start
        self._end = end
        self._start_has_time = _has_time_of_day(settings.start)
        self._end_has_time = _has_time_of_day(settings.end)

        if start and end and start.tz_localize(None) > end.tz_localize(None):
            raise InputError(f"--start {settings.start} is after --end {settings.end}.")
        if self._sources and settings.interval != DataSettings.interval:
            raise InputError(
                "--interval applies to Yahoo only. A file's bars are used as they are."
            )

    def with_sources(self, data: Data, settings: DataSettings) -> Self:
        """Return a loader for other sources or dates, which shares the files already read."""
        other = copy.copy(self)
        other._configure(data, settings)
        return other

    def load(self, symbols: Sequence[Source]) -> list[PriceSeries]:
        """Load the prices of `symbols` between --start and --end.

        Each item is a symbol, a file or a pandas object. None at all means every symbol in the
        sources. Notes on skipped files and unused options are added to the first series.
        """
        found = self._load_named(symbols) if symbols else self._load_all()
        first, *rest = found
        notes = (*first.notes, *self.skipped[:_SKIPPED_IN_NOTES], *self._check_options(found))
        return [replace(first, notes=notes), *rest]

    def _check_options(self, found: Sequence[PriceSeries]) -> Sequence[str]:
        """Check the user's options for reading prices, and return notes on any unused."""
        offered = set(FOR_SOURCES)
        if self._settings.has_other_files:
            # A file of rates, members or groups may be what an option is for.
            offered -= set(ReaderSettings.options())
        if self._settings.latest:
            offered -= {"timezone"}  # It tells when a day is over.

        used = {(series.source, series.options) for series in found}
        scopes = (Scope(source, offered, options) for source, options in sorted(used))
        return check_options(self._settings.chosen, scopes)

    def _load_all(self) -> list[PriceSeries]:
        """Load every symbol in the sources that has bars between --start and --end."""
        catalogue = _without_named_only(self._read_sources(()))
        names = dict.fromkeys(series.symbol for series in catalogue)
        found = [self._find_symbol(name, catalogue) for name in names]

        in_range = [series for series in map(self._cut_to_range, found) if len(series.bars)]
        if not in_range:
            return [self._check_and_cut(found[0])]  # This raises, and gives the symbol's dates.
        return [self._check_flaws(series) for series in in_range]

    def _load_named(self, symbols: Sequence[Source]) -> list[PriceSeries]:
        """Load each symbol, file or pandas object in turn. All must have bars in the range."""
        names = [item for item in symbols if isinstance(item, str) and not self._is_path(item)]
        catalogue = self._read_sources(names) if names and self._sources else []

        found = []
        for number, item in enumerate(symbols, 1):
            if not (isinstance(item, str) and item in names):
                found += _without_named_only(self._read_source(item, (), f"asset{number}"))
            elif self._sources:
                found.append(self._find_symbol(item, catalogue))
            else:
                found.append(self._download(item))
                self._progress("Downloading", number, len(symbols))
        return [self._check_and_cut(series) for series in found]

    def _is_path(self, text: str) -> bool:
        """Whether a text in the place of a symbol names a file, a folder or the sample."""
        has_data = bool(self._sources)
        return stands_for_prices(text, has_data) or (text == SAMPLE and not has_data)

    def _download(self, symbol: str) -> PriceSeries:
        """Get a symbol's prices from Yahoo, or its cache, for days that cover the range."""
        # A time of day is in UTC, and may fall on another date at the exchange.
        start = end = None
        if self._start:
            margin = pd.Timedelta(days=1 if self._start_has_time else 0)
            start = str((self._start - margin).date())
        if self._end:
            margin = pd.Timedelta(days=1 if self._end_has_time else 0)
            end = str((self._end + margin).date())

        request = Request(symbol.upper(), self._settings.interval, start, end)
        return from_yahoo(request, self._settings)

    def _read_sources(self, names: Sequence[str]) -> list[PriceSeries]:
        """Read the price series in all the sources.

        `names` are the symbols wanted. If a folder has a file named after each, only those are
        read.
        """
        found = []
        for source in self._sources:
            found += self._read_source(source, names, "asset")
        return found

    def _read_source(
        self, source: Source, names: Sequence[str], default_name: str
    ) -> list[PriceSeries]:
        """Read the series of one source. A pandas object with no name takes `default_name`."""
        if isinstance(source, pd.Series | pd.DataFrame):
            return read_pandas(source, default_name, self._settings)
        if isinstance(source, Mapping):
            return self._read_mapping(source)
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"Prices must be a symbol, a path or a pandas object; got {type(source).__name__}."
            )

        if source == SAMPLE:
            sample = self._read_file(
                Path(__file__).with_name(SAMPLE) / "prices.csv.gz", ReaderSettings()
            )
            return [
                replace(series, source=SAMPLE, notes=(_SAMPLE_NOTE,), options=())
                for series in sample
            ]

        path = expand_path(source)
        if not os.path.exists(path):
            raise InputError(f"{path}: there is no such file or folder.")
        if path.is_dir():
            return self._read_folder(path, names)
        return self._read_file(path, self._settings)

    def _read_mapping(self, frames: Mapping[str, pd.Series | pd.DataFrame]) -> list[PriceSeries]:
        """Read pandas objects by name. One that holds a single series takes its key as symbol."""
        by_name = {
            str(key): read_pandas(frame, str(key), self._settings) for key, frame in frames.items()
        }
        found = []
        for name, series_list in by_name.items():
            if len(series_list) == 1:
                found.append(replace(series_list[0], symbol=name))
            else:
                found += series_list
        return found

    def _read_file(self, path: Path, reading: ReaderSettings) -> list[PriceSeries]:
        """Read the series in a file, or return those that were read from it before."""
        if path not in self._files:
            self._files[path] = read_file(path, reading)
        return self._files[path]

    def _read_folder(self, folder: Path, names: Sequence[str]) -> list[PriceSeries]:
        """Read the price files in and below a folder, and skip those that cannot be read.

        If each of `names` has a file named after it, only those files are read. A file that is
        named after one of `names` is never skipped.
        """
        paths = [
            path for path in sorted(folder.rglob("*")) if is_price_file(path.relative_to(folder))
        ]
        wanted = {name.casefold() for name in names}
        named_paths = [path for path in paths if symbol_from_path(path).casefold() in wanted]
        if wanted and wanted == {symbol_from_path(path).casefold() for path in named_paths}:
            return [
                series for path in named_paths for series in self._read_file(path, self._settings)
            ]

        found, paths = read_daily_files(folder, paths, self._settings)
        for number, path in enumerate(paths, 1):
            try:
                in_file = self._read_file(path, self._settings)
                if not names:  # All its symbols will be used, so a flaw in one skips the file.
                    for series in _without_named_only(in_file):
                        self._check_flaws(series)
                found += in_file
            except InputError as error:
                if path in named_paths:
                    raise
                self.skipped.append(f"Skipped {error}")
            self._progress("Reading files", number, len(paths))

        if not found:
            skipped = self.skipped[:_SKIPPED_IN_ERROR]
            raise InputError(" ".join([f"{folder} holds no price files.", *skipped]))
        return found

    def _find_symbol(self, name: str, catalogue: list[PriceSeries]) -> PriceSeries:
        """Find a symbol by its exact name, or else in any case, in any spelling, or by an alias.

        Several matches must have the same closes, and the one with the most columns is returned.
        """
        casefolded = name.casefold()
        matches = (
            [series for series in catalogue if series.symbol == name]
            or [series for series in catalogue if series.symbol.casefold() == casefolded]
            or [
                series
                for series in catalogue
                if normalise_symbol(series.symbol) == normalise_symbol(name)
            ]
            or [
                replace(series, symbol=name)
                for series in catalogue
                if casefolded in map(str.casefold, series.aliases)
            ]
        )
        if not matches:
            available = join_names(dict.fromkeys(series.symbol for series in catalogue), 130)
            unknown = f"Unknown symbol {name!r}. The data has: {available}."
            if name.partition(":")[0].endswith(".py"):
                unknown += " To name a file of your own code here, give it with --methods."
            raise UnknownSymbol(" ".join([unknown, *self.skipped[:_SKIPPED_IN_ERROR]]))

        for other in matches[1:]:
            if not other.bars["close"].equals(matches[0].bars["close"]):
                raise AmbiguousSymbol(
                    f"{name} is in both {matches[0].source} and {other.source}, with different "
                    "prices. They are never joined: give only one of them."
                )
        return max(matches, key=lambda series: series.bars.shape[1])

    def _is_in_range(self, series: PriceSeries, index: pd.DatetimeIndex) -> Bools:
        """Mark the times in `index` that lie between --start and --end.

        A limit with no time of day is a day on the local clock of the series' market.
        """
        local = index
        if series.utc_offset is not None:
            local = index + offsets_at(series.utc_offset, index).to_numpy()

        inside = np.ones(len(index), bool)
        if self._start:
            times = index if self._start_has_time else local
            inside &= times >= match_timezone(self._start, index)
        if self._end:
            times = index if self._end_has_time else local
            inside &= times <= match_timezone(self._end, index)
        return inside

    def _cut_to_range(self, series: PriceSeries) -> PriceSeries:
        """Keep only the bars between --start and --end, even if that leaves none."""
        if not (self._start or self._end):
            return series
        return replace(series, bars=series.bars[self._is_in_range(series, series.bars.index)])

    def _check_flaws(self, series: PriceSeries) -> PriceSeries:
        """Raise an InputError for a series' first flaw that lies wholly between --start and --end.

        A flaw with no dates always counts. If none counts, the series is returned unchanged.
        """
        for message, dates in series.flaws:
            if dates.empty or self._is_in_range(series, dates).all():
                raise InputError(message)
        return series

    def _check_and_cut(self, series: PriceSeries) -> PriceSeries:
        """Cut a series to --start and --end. Raise if it has a flaw there, or no bars."""
        cut = self._cut_to_range(self._check_flaws(series))
        if cut.bars.empty:
            index = series.bars.index
            raise UnknownSymbol(
                f"{series.symbol} has no bars between --start and --end. Its prices run from "
                f"{format_moment(index[0])} to {format_moment(index[-1])}."
            )
        return cut
