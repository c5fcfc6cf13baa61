"""Open files by what they hold, whatever they are called, within a size limit."""

import csv
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import IO, Literal, NamedTuple

import pandas as pd
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._decode import HEAD_BYTES, require_text, to_utf8
from kalmanbt.feeds.files._frames import frame_table
from kalmanbt.feeds.files._numbers import cell_text
from kalmanbt.feeds.files._sheets import OLD_EXCEL, price_sheets, sheet_cells, sheet_in_errors
from kalmanbt.feeds.files._table import NoTable, Table, text_table
from kalmanbt.settings import SUFFIXES, Reading, is_price_file

SIZE_LIMIT = 2 << 30
_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, pa.ArrowException)
Tables = Iterator[tuple[str, Table]]


class _Content(NamedTuple):
    """A file once it is unpacked. One of an archive's members need not hold a table."""

    name: str
    kind: Literal["text", "workbook", "parquet"]
    file: IO[bytes]
    is_member: bool = False


class Grid(NamedTuple):
    """Rows of cells. A sheet has a `title`, and text a `delimiter`."""

    rows: list[list[str]]
    delimiter: str = ""
    title: str = ""


def symbol_of(path: str | PurePath) -> str:
    """The file's name without the endings that tell its format. BRK.B.csv.gz is BRK.B."""
    path = PurePath(path)
    while path.suffix.lower() in SUFFIXES:
        path = path.with_suffix("")
    return path.name


def _require_small(size: int) -> None:
    if size > SIZE_LIMIT:
        raise InputError(
            f"it is over the limit of {SIZE_LIMIT / 2**30:g} GiB, counted uncompressed. "
            "Split it by symbol or by date."
        )


def _gunzip(file: IO[bytes]) -> bytes:
    file.seek(0)
    with gzip.open(file) as stream:
        chunks = [stream.read(HEAD_BYTES)]
        if not chunks[0].startswith((_ZIP, _PARQUET, OLD_EXCEL)):
            require_text(chunks[0])
        # The trailer holds the size modulo 4 GiB, and a cut file has none: so count as well.
        size = len(chunks[0])
        while chunk := stream.read(1 << 24):
            size += len(chunk)
            _require_small(size)
            chunks.append(chunk)
    return b"".join(chunks)


def _declared_size(file: IO[bytes]) -> int:
    """What a gzip trailer says, unless no file this small could unpack to that."""
    packed = file.seek(0, io.SEEK_END)
    file.seek(max(packed - 4, 0))
    declared = int.from_bytes(file.read(4), "little")
    return declared if declared <= 1032 * packed else 0


def _unpack_zip(file: IO[bytes]) -> Iterator[_Content]:
    with zipfile.ZipFile(file) as archive:
        members = [m for m in archive.infolist() if is_price_file(PurePath(m.filename))]
        for member in members or archive.infolist()[:1]:  # pandas names a lone member bare.
            if member.flag_bits & 1:
                raise InputError("the archive has a password. Unpack it first.")
            inner = _unpack(io.BytesIO(archive.read(member)), symbol_of(member.filename), True)
            yield from (content._replace(is_member=True) for content in inner)


def _read_parquet(file: IO[bytes]) -> pd.DataFrame:
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file)
    meta = parquet.metadata
    stored = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
    _require_small(max(stored, 8 * meta.num_rows * meta.num_columns))
    return parquet.read().to_pandas()


def _unpack(file: IO[bytes], name: str, packed: bool = False) -> Iterator[_Content]:
    head = file.read(HEAD_BYTES)
    is_workbook = head.startswith(OLD_EXCEL) or (head.startswith(_ZIP) and _is_workbook(file))
    if head.startswith(_ZIP):
        _require_small(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
    file.seek(0)
    if is_workbook or head.startswith(_PARQUET):
        yield _Content(name, "workbook" if is_workbook else "parquet", file)
    elif head.startswith((_GZIP, _ZIP)) and packed:
        raise InputError("it holds an archive within an archive. Unpack it first.")
    elif head.startswith(_GZIP):
        _require_small(_declared_size(file))
        yield from _unpack(io.BytesIO(_gunzip(file)), name, packed=True)
    elif head.startswith(_ZIP):
        yield from _unpack_zip(file)
    else:
        require_text(head)
        yield _Content(name, "text", file)


def _tables_in(content: _Content, reading: Reading) -> Tables:
    name, kind, file, _ = content
    if kind == "workbook":
        sheets = price_sheets(file.read(), reading)
        yield from ((name if len(sheets) == 1 else title, own) for title, own in sheets.items())
    elif kind == "parquet":
        yield name, frame_table(_read_parquet(file))
    else:
        text, encoding = to_utf8(file.read(), reading.encoding)
        table = text_table(text, reading)
        del text
        yield name, replace(table, how={"encoding": encoding} | table.how)


def _is_workbook(file: IO[bytes]) -> bool:
    return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(file).namelist()))


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Say in which file an error lies."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except (*_DAMAGE, csv.Error) as error:
        raise InputError(f"{path}: the file is damaged ({error}). Fetch it again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from None


def _open_contents(path: Path) -> Iterator[_Content]:
    _require_small(path.stat().st_size)
    with path.open("rb", buffering=0) as opened:
        yield from _unpack(
            opened if opened.seekable() else io.BytesIO(opened.read()), symbol_of(path)
        )


def read_tables(path: Path, reading: Reading) -> Tables:
    for content in _open_contents(path):
        with suppress(*[NoTable] * content.is_member):
            yield from _tables_in(content, reading)


def grids_of_text(path: Path, reading: Reading) -> Iterator[Grid]:
    """For a small table of any kind: each way to read it as rows of cells."""
    for _, kind, file, _ in _open_contents(path):
        if kind == "text":
            text = to_utf8(file.read(), reading.encoding)[0].decode().lstrip("\ufeff")
            for mark in ",;\t|":
                lines = csv.reader(
                    io.StringIO(text, newline=None), delimiter=mark, skipinitialspace=mark != "\t"
                )
                yield Grid([[cell.strip() for cell in row] for row in lines], mark)
            continue
        sheets: dict[str, Sequence[Sequence[object]]]
        if kind == "parquet":
            frame = _read_parquet(file)
            frame = frame.reset_index(drop=frame.index.names == [None]).astype(object)
            sheets = {"": [list(frame), *frame.where(frame.notna(), "").to_numpy().tolist()]}
        else:
            sheets = sheet_cells(file.read(), None)
            if reading.sheet in sheets:  # --sheet may be meant for another of the command's files.
                sheets = {reading.sheet: sheets[reading.sheet]}
        for title, rows in sheets.items():
            yield Grid([[cell_text(cell).strip() for cell in row] for row in rows], title=title)


def _locate_flaws(series: PriceSeries, place: str) -> PriceSeries:
    flaws = tuple(flaw._replace(message=f"{place}: {flaw.message}") for flaw in series.flaws)
    return replace(series, flaws=flaws) if flaws else series


def read_file(path: Path, reading: Reading) -> list[PriceSeries]:
    found: list[PriceSeries] = []
    with naming(path):
        for name, table in read_tables(path, reading):
            with sheet_in_errors(sheet := table.how.get("sheet")):
                place = f"{path}: sheet {sheet!r}" if sheet else str(path)
                found += (
                    _locate_flaws(s, place) for s in assemble(table, path.name, name, reading)
                )
        if not found:
            raise NoTable("no table with dates and prices was found in it.")
    return found
