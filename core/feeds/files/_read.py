"""Open files by what they hold, whatever they are called, within a size limit."""

import csv
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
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
from kalmanbt.feeds.files._sheets import (
    OLD_EXCEL,
    Cells,
    price_sheets,
    sheet_cells,
    sheet_in_errors,
)
from kalmanbt.feeds.files._table import NoTableError, Table, text_table
from kalmanbt.settings import SUFFIXES, ReaderSettings, is_price_file

SIZE_LIMIT = 2 << 30  # Bytes, once unpacked.
_CHUNK_BYTES = 1 << 24
_MAX_GZIP_RATIO = 1032  # The most that its algorithm can compress.

# The bytes that each format starts with.
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_PARQUET = b"PAR1"

_ZIP_ENCRYPTED_FLAG = 1
_DAMAGE_ERRORS = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, pa.ArrowException)

# Tables, each with the symbol to use if it gives none.
NamedTables = Iterator[tuple[str, Table]]


class _Content(NamedTuple):
    """An unpacked file, open at its start. `name` is the symbol that its file name gives.

    `is_member` says that it came from a zip archive, and so need not hold a table.
    """

    name: str
    format: Literal["text", "workbook", "parquet"]
    file: IO[bytes]
    is_member: bool = False


class Grid(NamedTuple):
    """A file or sheet as rows of text cells. A sheet has a `title`, and text a `delimiter`."""

    rows: list[list[str]]
    delimiter: str = ""
    title: str = ""


def symbol_from_path(path: str | PurePath) -> str:
    """Take a symbol from a file's name, by dropping the format's endings: BRK.B.csv.gz is BRK.B."""
    path = PurePath(path)
    while path.suffix.lower() in SUFFIXES:
        path = path.with_suffix("")
    return path.name


def _require_small(size: int) -> None:
    """Raise an error if a size in bytes is over the limit for one unpacked file."""
    if size > SIZE_LIMIT:
        raise InputError(
            f"it is over the limit of {SIZE_LIMIT / 2**30:g} GiB, counted uncompressed. "
            "Split it by symbol or by date."
        )


def _gunzip(file: IO[bytes]) -> bytes:
    """Unpack a gzip file, and stop as soon as it proves too large or of no format that is read."""
    file.seek(0)
    with gzip.open(file) as stream:
        chunks = [stream.read(HEAD_BYTES)]
        if not chunks[0].startswith((_ZIP, _PARQUET, OLD_EXCEL)):
            require_text(chunks[0])

        # The trailer holds the size modulo 4 GiB, and a cut file has none: so count as well.
        size = len(chunks[0])
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            _require_small(size)
            chunks.append(chunk)
    return b"".join(chunks)


def _declared_size(file: IO[bytes]) -> int:
    """Return the unpacked size that a gzip file's trailer states, or 0 if impossibly large."""
    packed_size = file.seek(0, io.SEEK_END)
    file.seek(max(packed_size - 4, 0))
    declared = int.from_bytes(file.read(4), "little")
    return declared if declared <= _MAX_GZIP_RATIO * packed_size else 0


def _unpack_zip(file: IO[bytes]) -> Iterator[_Content]:
    """Yield the price files in a zip archive, or its first member if none is named like one."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        price_files = [member for member in members if is_price_file(PurePath(member.filename))]
        for member in price_files or members[:1]:  # pandas gives a lone member no ending.
            if member.flag_bits & _ZIP_ENCRYPTED_FLAG:
                raise InputError("the archive has a password. Unpack it first.")
            name = symbol_from_path(member.filename)
            for content in _unpack(io.BytesIO(archive.read(member)), name, in_archive=True):
                yield content._replace(is_member=True)


def _read_parquet(file: IO[bytes]) -> pd.DataFrame:
    """Read a Parquet file, unless its metadata shows that it is over the size limit."""
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file)
    meta = parquet.metadata
    stored = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
    as_floats = 8 * meta.num_rows * meta.num_columns
    _require_small(max(stored, as_floats))
    return parquet.read().to_pandas()


def _unpack(file: IO[bytes], name: str, in_archive: bool = False) -> Iterator[_Content]:
    """Tell a file's format by its first bytes, and yield the file, or those that it unpacks to."""
    head = file.read(HEAD_BYTES)
    is_workbook = head.startswith(OLD_EXCEL) or (head.startswith(_ZIP) and _is_workbook(file))
    if head.startswith(_ZIP):
        _require_small(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
    file.seek(0)

    if is_workbook or head.startswith(_PARQUET):
        yield _Content(name, "workbook" if is_workbook else "parquet", file)
    elif head.startswith((_GZIP, _ZIP)) and in_archive:
        raise InputError("it holds an archive within an archive. Unpack it first.")
    elif head.startswith(_GZIP):
        _require_small(_declared_size(file))
        yield from _unpack(io.BytesIO(_gunzip(file)), name, in_archive=True)
    elif head.startswith(_ZIP):
        yield from _unpack_zip(file)
    else:
        require_text(head)
        yield _Content(name, "text", file)


def _tables_in(content: _Content, reading: ReaderSettings) -> NamedTables:
    """Yield each table in an unpacked file, with a name to use as its symbol.

    The name is the file's, or the sheet's title if a workbook has several sheets of prices.
    """
    if content.format == "workbook":
        sheets = price_sheets(content.file.read(), reading)
        for title, table in sheets.items():
            name = content.name if len(sheets) == 1 else title
            yield name, table
    elif content.format == "parquet":
        yield content.name, frame_table(_read_parquet(content.file))
    else:
        text, encoding = to_utf8(content.file.read(), reading.encoding)
        table = text_table(text, reading)
        del text  # It may be large, and would live for as long as this generator.
        yield content.name, replace(table, read_as={"encoding": encoding} | table.read_as)


def _is_workbook(file: IO[bytes]) -> bool:
    """Whether a zip archive is an Excel or OpenDocument workbook."""
    return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(file).namelist()))


@contextmanager
def path_in_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's path before the message of any InputError that is raised inside the block.

    Errors from a damaged or unreadable file become InputErrors too.
    """
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except (*_DAMAGE_ERRORS, csv.Error) as error:
        raise InputError(f"{path}: the file is damaged ({error}). Fetch it again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from None


def _open_contents(path: Path) -> Iterator[_Content]:
    """Open a file or a pipe, and yield the unpacked files that it holds."""
    _require_small(path.stat().st_size)
    with path.open("rb", buffering=0) as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read())
        yield from _unpack(file, symbol_from_path(path))


def read_tables(path: Path, reading: ReaderSettings) -> NamedTables:
    """Yield each table of prices in a file. An archive's members that hold none are passed over."""
    for content in _open_contents(path):
        try:
            yield from _tables_in(content, reading)
        except NoTableError:
            if not content.is_member:
                raise


def _text_grids(file: IO[bytes], reading: ReaderSettings) -> Iterator[Grid]:
    """Yield a text file split on each usual delimiter in turn."""
    text = to_utf8(file.read(), reading.encoding)[0].decode().lstrip("\ufeff")
    for delimiter in ",;\t|":
        lines = io.StringIO(text, newline=None)
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
        yield Grid([[cell.strip() for cell in row] for row in rows], delimiter)


def _typed_sheets(content: _Content, reading: ReaderSettings) -> dict[str, Cells]:
    """Read a workbook's sheets by title, or a Parquet file as one sheet with no title."""
    if content.format == "parquet":
        frame = _read_parquet(content.file)
        has_unnamed_index = frame.index.names == [None]
        frame = frame.reset_index(drop=has_unnamed_index).astype(object)
        rows = frame.where(frame.notna(), "").to_numpy().tolist()
        return {"": [list(frame.columns), *rows]}

    sheets = sheet_cells(content.file.read(), None)
    if reading.sheet in sheets:  # --sheet may be meant for another of the command's files.
        return {reading.sheet: sheets[reading.sheet]}
    return sheets


def read_grids(path: Path, reading: ReaderSettings) -> Iterator[Grid]:
    """Yield each way to read a small file as rows of text: one for each delimiter or sheet.

    The file need not hold prices. The caller picks the grid that has the headers it wants.
    """
    for content in _open_contents(path):
        if content.format == "text":
            yield from _text_grids(content.file, reading)
            continue
        for title, rows in _typed_sheets(content, reading).items():
            yield Grid([[cell_text(cell).strip() for cell in row] for row in rows], title=title)


def _locate_flaws(series: PriceSeries, place: str) -> PriceSeries:
    """Put `place`, which names a file and perhaps a sheet, before each flaw's message."""
    flaws = tuple(flaw._replace(message=f"{place}: {flaw.message}") for flaw in series.flaws)
    return replace(series, flaws=flaws) if flaws else series


def read_file(path: Path, reading: ReaderSettings) -> list[PriceSeries]:
    """Read every symbol's prices from a text file, a workbook, a Parquet file or an archive."""
    found: list[PriceSeries] = []
    with path_in_errors(path):
        for name, table in read_tables(path, reading):
            sheet = table.read_as.get("sheet")
            place = f"{path}: sheet {sheet!r}" if sheet else str(path)
            with sheet_in_errors(sheet):
                for series in assemble(table, path.name, name, reading):
                    found.append(_locate_flaws(series, place))
        if not found:
            raise NoTableError("no table with dates and prices was found in it.")
    return found
