"""Open files by what they hold, whatever they are called, within a size limit."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePath
from typing import IO

import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._decode import HEAD_BYTES, require_text, to_utf8
from kalmanbt.feeds.files._frames import frame_table
from kalmanbt.feeds.files._sheets import OLD_EXCEL, naming_sheet, price_sheets
from kalmanbt.feeds.files._table import NoTable, Table, text_table
from kalmanbt.settings import Reading

SIZE_LIMIT = 2 << 30
SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xls", ".ods", ".parquet", ".pq")
_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, pa.ArrowException)
Tables = Iterator[tuple[str, Table]]


def symbol_of(path: str | PurePath) -> str:
    """The file's name without the endings that tell its format. BRK.B.csv.gz is BRK.B."""
    path = PurePath(path)
    while path.suffix.lower() in SUFFIXES:
        path = path.with_suffix("")
    return path.name


def is_price_file(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in SUFFIXES and not hidden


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


def _sheets(file: IO[bytes], name: str, reading: Reading) -> Tables:
    file.seek(0)
    tables = price_sheets(file.read(), reading)
    yield from ((name if len(tables) == 1 else title, table) for title, table in tables.items())


def _archive(file: IO[bytes], name: str, reading: Reading) -> Tables:
    with zipfile.ZipFile(file) as archive:
        _require_small(sum(member.file_size for member in archive.infolist()))
        if _is_workbook(file):
            yield from _sheets(file, name, reading)
            return
        members = [m for m in archive.infolist() if is_price_file(PurePath(m.filename))]
        for member in members or archive.infolist()[:1]:  # pandas names a lone member bare.
            if member.flag_bits & 1:
                raise InputError("the archive has a password. Unpack it first.")
            try:
                content = io.BytesIO(archive.read(member))
                yield from _tables(content, symbol_of(member.filename), reading, packed=True)
            except NoTable:
                continue


def _parquet(file: IO[bytes]) -> Table:
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file)
    meta = parquet.metadata
    stored = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
    _require_small(max(stored, 8 * meta.num_rows * meta.num_columns))
    return frame_table(parquet.read().to_pandas())


def _tables(file: IO[bytes], name: str, reading: Reading, packed: bool = False) -> Tables:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    if head.startswith(_GZIP) and not packed:
        _require_small(_declared_size(file))
        yield from _tables(io.BytesIO(_gunzip(file)), name, reading, packed=True)
    elif head.startswith(_GZIP) or (head.startswith(_ZIP) and packed and not _is_workbook(file)):
        raise InputError("it holds an archive within an archive. Unpack it first.")
    elif head.startswith(_ZIP):
        yield from _archive(file, name, reading)
    elif head.startswith(OLD_EXCEL):
        yield from _sheets(file, name, reading)
    elif head.startswith(_PARQUET):
        yield name, _parquet(file)
    else:
        require_text(head)
        content, encoding = to_utf8(file.read(), reading.encoding)
        table = text_table(content, reading)
        del content
        yield name, replace(table, how={"encoding": encoding} | table.how)


def _is_workbook(file: IO[bytes]) -> bool:
    return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(file).namelist()))


def read_file(path: Path, reading: Reading) -> list[PriceSeries]:
    try:
        _require_small(path.stat().st_size)
        with path.open("rb", buffering=0) as opened:
            file = opened if opened.seekable() else io.BytesIO(opened.read())
            found = []
            for name, table in _tables(file, symbol_of(path), reading):
                with naming_sheet(table.how.get("sheet")):
                    found += assemble(table, path.name, name, reading)
        if not found:
            raise NoTable("no table with dates and prices was found in it.")
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: the file is damaged ({error}). Fetch it again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from None
    return found
