"""The download cache: one Parquet file for each request, never extended or joined to another.

A dividend rescales all earlier adjusted prices, so rows from two downloads do not fit together.
"""

import hashlib
import io
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kalmanbt._storage import cache_folder, write_atomically
from kalmanbt.feeds._frequency import instants

FORMAT = 1
_KEY = b"kalmanbt"


@dataclass(frozen=True)
class Request:
    """Dates are inclusive ISO days; None means as far as Yahoo goes."""

    symbol: str
    interval: str
    start: str | None
    end: str | None


@dataclass(frozen=True)
class Download:
    request: Request
    fetched: str
    bars: pd.DataFrame
    zone: str | None = None  # The exchange's. Entries of the first release have none.

    def covers(self, wanted: Request) -> bool:
        have = self.request
        starts = have.start is None or (wanted.start is not None and have.start <= wanted.start)
        ends = wanted.end is not None and wanted.end < self.fetched[:10]
        return starts and ends and (have.end is None or (wanted.end or "") <= have.end)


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
        entry = Download(Request(**meta["request"]), meta["fetched"], bars, meta.get("zone"))
        whole = meta["format"] == FORMAT and meta["checksum"] == _checksum(bars)
        return entry if whole and _path(entry.request) == path else None
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        return None


def lookup(request: Request) -> Download | None:
    """This very request, or else the oldest that covers it, so that answers stay the same."""
    path = _path(request)
    if path.exists():
        return _read(path)
    others = filter(None, map(_read, path.parent.glob(f"{request.interval}_*.parquet")))
    covering = [entry for entry in others if entry.covers(request)]
    return min(covering, key=lambda entry: entry.fetched, default=None)


def store(entry: Download) -> None:
    meta = {
        "format": FORMAT,
        "request": asdict(entry.request),
        "fetched": entry.fetched,
        "checksum": _checksum(entry.bars),
        "zone": entry.zone,
    }
    table = pa.Table.from_pandas(entry.bars.reset_index(), preserve_index=False)
    content = io.BytesIO()
    pq.write_table(table.replace_schema_metadata({_KEY: json.dumps(meta)}), content)
    path = _path(entry.request)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content.getvalue())
