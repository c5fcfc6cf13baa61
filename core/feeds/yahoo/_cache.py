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

from kalmanbt.feeds._frequency import instants
from kalmanbt.storage import cache_folder, write_atomically

FORMAT = 1
DIVIDEND = "dividend"
_KEY = b"kalmanbt"
_FACTS = ("zone", "currency", "closes_at", "first_day")


@dataclass(frozen=True)
class Request:
    """Dates are inclusive ISO days on the exchange's clock; None means as far as Yahoo goes.

    After a hyphen, `interval` may name a use, whose bars are kept apart from those of others.
    """

    symbol: str
    interval: str
    start: str | None
    end: str | None

    @property
    def bar_size(self) -> str:
        return self.interval.partition("-")[0]


@dataclass(frozen=True)
class Download:
    """Intraday `bars` are raw, with a DIVIDEND column, and are whole from `first_day`.

    Entries of the first release lack that column, and the fields that have defaults.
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
        moment = pd.Timestamp(self.fetched)
        return str((moment.tz_convert(self.zone) if self.zone else moment).date())

    @property
    def is_open_ended(self) -> bool:
        """Whether more bars could come to fall within the request."""
        return self.request.end is None or self.request.end >= self.fetched_on

    @property
    def _days(self) -> pd.DatetimeIndex:
        index = self.bars.index
        local = index if index.tz is None else index.tz_convert(self.zone or "UTC")
        return local.tz_localize(None).normalize()

    def covers(self, wanted: Request) -> bool:
        have = self.request
        first = max(filter(None, (self.first_day, have.start)), default=None)
        if first is None and self.bars.index.tz is not None:
            first = str((self._days[0] + pd.Timedelta(days=1)).date())
        starts = first is None or (wanted.start is not None and first <= wanted.start)
        if wanted.end is None:  # Only the same dates, asked for another use.
            return (have.start, have.end) == (wanted.start, None) and have.interval == "1d"
        return starts and wanted.end < self.fetched_on and wanted.end <= (have.end or wanted.end)

    def cut(self, wanted: Request) -> "Download":
        days = self._days
        inside = (days >= (wanted.start or days.min())) & (days <= (wanted.end or days.max()))
        return replace(self, request=wanted, bars=self.bars[inside])


def _path(request: Request) -> Path:
    # The hash keeps symbols apart; the readable part holds nothing that a path could act on.
    readable = re.sub("[^A-Z0-9]", "_", request.symbol)[:24]
    folder = f"{readable}-{hashlib.sha256(request.symbol.encode()).hexdigest()[:12]}"
    name = f"{request.interval}_{request.start or 'first'}_{request.end or 'last'}.parquet"
    return cache_folder() / f"prices-v{FORMAT}" / folder / name


def _checksum(bars: pd.DataFrame) -> str:
    times = instants(bars.index).astype("<i8")
    content = times.tobytes() + bars.to_numpy("<f8").tobytes() + ",".join(bars.columns).encode()
    return hashlib.sha256(content).hexdigest()


def _read(path: Path) -> Download | None:
    try:
        table = pq.read_table(pa.BufferReader(path.read_bytes()), use_threads=False)
        meta = json.loads(table.schema.metadata[_KEY])
        bars = table.replace_schema_metadata().to_pandas().set_index("date")
        entry = Download(Request(**meta["request"]), meta["fetched"], bars, *map(meta.get, _FACTS))
        whole = meta["format"] == FORMAT and meta["checksum"] == _checksum(bars)
        return entry if whole and _path(entry.request) == path else None
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        return None


def lookup(request: Request) -> Download | None:
    return _read(_path(request))


def covering(request: Request) -> Download | None:
    """The oldest entry that the request can be cut from, so that answers stay the same."""
    paths = _path(request).parent.glob(f"{request.bar_size}[_-]*.parquet")
    entries = [entry for entry in map(_read, paths) if entry and entry.covers(request)]
    return min(entries, key=lambda entry: entry.fetched, default=None)


def store(entry: Download) -> None:
    meta = {
        "format": FORMAT,
        "request": asdict(entry.request),
        "fetched": entry.fetched,
        "checksum": _checksum(entry.bars),
        **{name: getattr(entry, name) for name in _FACTS},
    }
    table = pa.Table.from_pandas(entry.bars.reset_index(), preserve_index=False)
    content = io.BytesIO()
    pq.write_table(table.replace_schema_metadata({_KEY: json.dumps(meta)}), content)
    path = _path(entry.request)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content.getvalue())
