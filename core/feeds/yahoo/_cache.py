"""The download cache: one Parquet file for each request, never extended or joined to another.

A dividend rescales all earlier adjusted prices, so rows from two downloads do not fit together.
"""

import hashlib
import io
import json
import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kalmanbt.feeds._frequency import to_datetime64
from kalmanbt.storage import cache_folder, write_atomically

FORMAT = 1
DIVIDEND = "dividend"
_METADATA_KEY = b"kalmanbt"
# The fields of a Download, in order, that an entry's metadata may lack.
_OPTIONAL_FIELDS = ("zone", "currency", "closes_at", "first_day")


@dataclass(frozen=True)
class Request:
    """A request to Yahoo for one symbol's bars, which is also the key of its cache entry.

    `start` and `end` are inclusive ISO days on the exchange's clock; None means as far as Yahoo
    goes. `interval` may have a suffix, as in "1d-latest", that says what the bars are for. Each
    suffix has its own cache entry.
    """

    symbol: str
    interval: str
    start: str | None
    end: str | None

    @property
    def bar_size(self) -> str:
        """The interval to ask Yahoo for, without any suffix: "1d-latest" gives "1d"."""
        return self.interval.partition("-")[0]


@dataclass(frozen=True)
class Download:
    """The bars that Yahoo gave for a request, as they are cached.

    Entries of the first release lack the DIVIDEND column, and the fields that have defaults.

    Attributes:
        fetched: When the bars were downloaded, as an ISO time in UTC.
        bars: Daily bars are adjusted. Intraday ones are raw, and have a DIVIDEND column.
        zone: The name of the exchange's time zone.
        closes_at: When a day's session ends, in hours after midnight UTC.
        first_day: The ISO day from which intraday bars are complete.
    """

    request: Request
    fetched: str
    bars: pd.DataFrame
    zone: str | None = None
    currency: str | None = None
    closes_at: float | None = None
    first_day: str | None = None

    @property
    def fetched_on(self) -> str:
        """The ISO day of the download, on the exchange's clock if that is known."""
        moment = pd.Timestamp(self.fetched)
        return str((moment.tz_convert(self.zone) if self.zone else moment).date())

    @property
    def is_open_ended(self) -> bool:
        """Whether a later download of the same request could have more bars."""
        return self.request.end is None or self.request.end >= self.fetched_on

    @property
    def _local_days(self) -> pd.DatetimeIndex:
        """The date of each bar on the exchange's clock."""
        index = self.bars.index
        local = index if index.tz is None else index.tz_convert(self.zone or "UTC")
        return local.tz_localize(None).normalize()

    def covers(self, wanted: Request) -> bool:
        """Whether this download has every bar that the `wanted` request would get."""
        cached = self.request
        first_day = max(filter(None, (self.first_day, cached.start)), default=None)
        if first_day is None and self.bars.index.tz is not None:
            # The oldest day of intraday bars may be there only in part.
            first_day = str((self._local_days[0] + pd.Timedelta(days=1)).date())

        if wanted.end is None:
            # An open-ended request is covered only by the same dates, asked for another use.
            return (cached.start, cached.end) == (wanted.start, None) and cached.interval == "1d"

        covers_start = first_day is None or (wanted.start is not None and first_day <= wanted.start)
        covers_end = wanted.end < self.fetched_on and wanted.end <= (cached.end or wanted.end)
        return covers_start and covers_end

    def cut(self, wanted: Request) -> "Download":
        """Return the bars on the `wanted` request's days, as a download of that request."""
        days = self._local_days
        inside = (days >= (wanted.start or days.min())) & (days <= (wanted.end or days.max()))
        return replace(self, request=wanted, bars=self.bars[inside])


def _path(request: Request) -> Path:
    """Return the path of the file in which a request is cached."""
    # The hash keeps symbols apart; the readable part holds nothing that a path could act on.
    readable = re.sub("[^A-Z0-9]", "_", request.symbol)[:24]
    folder = f"{readable}-{hashlib.sha256(request.symbol.encode()).hexdigest()[:12]}"
    name = f"{request.interval}_{request.start or 'first'}_{request.end or 'last'}.parquet"
    return cache_folder() / f"prices-v{FORMAT}" / folder / name


def _checksum(bars: pd.DataFrame) -> str:
    """Hash the bars' times, values and column names, so that damage to a file is noticed."""
    times = to_datetime64(bars.index).astype("<i8")
    content = times.tobytes() + bars.to_numpy("<f8").tobytes() + ",".join(bars.columns).encode()
    return hashlib.sha256(content).hexdigest()


def _read(path: Path) -> Download | None:
    """Read a cache file. Return None if it is missing, damaged, misplaced or of another format."""
    try:
        table = pq.read_table(pa.BufferReader(path.read_bytes()), use_threads=False)
        meta = json.loads(table.schema.metadata[_METADATA_KEY])
        bars = table.replace_schema_metadata().to_pandas().set_index("date")
        optional = map(meta.get, _OPTIONAL_FIELDS)
        entry = Download(Request(**meta["request"]), meta["fetched"], bars, *optional)
        is_intact = meta["format"] == FORMAT and meta["checksum"] == _checksum(bars)
        return entry if is_intact and _path(entry.request) == path else None
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        return None


def lookup(request: Request) -> Download | None:
    """Return the cached download of exactly this request, if there is one."""
    return _read(_path(request))


def find_covering(request: Request) -> Download | None:
    """Find a cached download that the request can be cut from, if there is one.

    The oldest is taken, so that the answer stays the same as others are added.
    """
    paths = _path(request).parent.glob(f"{request.bar_size}[_-]*.parquet")
    entries = [entry for entry in map(_read, paths) if entry and entry.covers(request)]
    return min(entries, key=lambda entry: entry.fetched, default=None)


def store(entry: Download) -> None:
    """Write a download to the cache, in place of any earlier one of the same request."""
    meta = {
        "format": FORMAT,
        "request": asdict(entry.request),
        "fetched": entry.fetched,
        "checksum": _checksum(entry.bars),
        **{name: getattr(entry, name) for name in _OPTIONAL_FIELDS},
    }
    table = pa.Table.from_pandas(entry.bars.reset_index(), preserve_index=False)
    content = io.BytesIO()
    pq.write_table(table.replace_schema_metadata({_METADATA_KEY: json.dumps(meta)}), content)

    path = _path(entry.request)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content.getvalue())
