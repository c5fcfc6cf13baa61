"""Saving a report as a result folder, and reading one back.

The folder's record.json lists our files with their hashes, so that no other file is touched.
"""

import io
import json
import os
import re
import shutil
import tempfile
from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from kalmanbt import InputError, __version__
from kalmanbt.numerics import release_memory
from kalmanbt.reports._content import Content, to_json_types
from kalmanbt.reports._result_tables import LazyTable, as_frame
from kalmanbt.reports.render._html import markdown_summary, page, render_charts
from kalmanbt.settings import SETTINGS_FILE as SETTINGS_FILE
from kalmanbt.storage import expand_path, file_hash, lock_folder, write_atomically

# The version of the layout of a result folder.
FORMAT = 1
RECORD_FILE = "record.json"
PAGE_FILE = "report.html"
# The settings go here if the folder already has a settings.toml of the user's.
_FALLBACK_SETTINGS_FILE = "settings-as-run.toml"
_STAGING_PREFIX = ".staging-"
_LOCK_WAIT_SECONDS = 60

_CHUNK_ROWS = 50_000
_CSV_THREADS = 2
# A spreadsheet would run a cell that starts with one of these; a leading ' keeps it text.
_FORMULA_START = r"^([=+\-@\t\r'])"
# A record may name only such files, and so nothing outside its folder.
_PLAIN_FILE_NAME = r"\w[\w.-]*"


def _escape_header(name: str) -> str:
    return re.sub(_FORMULA_START, r"'\1", name)


def _escape_text(column: pd.Series) -> pd.Series:
    """Put a ' before each value of a text column that a spreadsheet would run as a formula."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _escape_text(column.cat.categories.to_series())
        return column.cat.rename_categories(categories.tolist())
    return column.str.replace(_FORMULA_START, r"'\1", regex=True)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUT"  # NumPy's codes for objects, Unicode and strings.


def _is_dates(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "M")


def _flatten(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a frame fit to store: a named index becomes columns, and each column has one type."""
    flat = frame.reset_index(drop=frame.index.names == [None]).rename(columns=str)
    mixed = [name for name, column in flat.items() if column.dtype == object]
    return flat.astype(dict.fromkeys(mixed, "string"))


def _dates_as_text(column: pd.Series) -> pd.Series:
    """Convert a column of dates to text, as pandas writes them.

    For naive times of day in whole seconds, Arrow gives the same text and is quicker.
    """
    times = pd.DatetimeIndex(column)
    if times.tz is None and not times.is_normalized and (times.as_unit("s") == times).all():
        return pd.Series(pa.array(times.as_unit("s")).cast(pa.string()), dtype=str)
    return column.astype(str).where(column.notna())


def _encode_csv(rows: pd.DataFrame, with_header: bool) -> bytes:
    """Encode the rows of a flattened frame as CSV that is safe to open in a spreadsheet."""
    columns = {}
    for name, column in rows.items():
        if _is_dates(column):
            column = _dates_as_text(column)
        elif _is_text(column):
            column = _escape_text(column)
        columns[_escape_header(name)] = pa.array(column, from_pandas=True)

    content = io.BytesIO()
    options = pyarrow.csv.WriteOptions(include_header=with_header)
    pyarrow.csv.write_csv(pa.table(columns), content, options)
    return content.getvalue()


def _flat_chunks(table: pd.DataFrame | LazyTable) -> Iterator[pd.DataFrame]:
    """Split a table into flattened chunks of rows. An empty DataFrame still gives one."""
    if isinstance(table, LazyTable):
        return map(_flatten, table.chunks(_CHUNK_ROWS))
    chunk_count = len(table) // _CHUNK_ROWS + 1
    bounds = np.linspace(0, len(table), chunk_count + 1, dtype=int)
    flat = _flatten(table)
    return (flat.iloc[start:stop] for start, stop in pairwise(bounds))


def _encode_table(table: pd.DataFrame | LazyTable, table_format: str) -> Iterator[bytes]:
    """Yield the bytes of a table's CSV or Parquet file, in order.

    A long table's text is several times its size, so CSV is encoded a few chunks at a time.
    """
    if table_format == "parquet":
        yield _flatten(as_frame(table)).to_parquet(index=False)
        return

    chunks = _flat_chunks(table)
    yield _encode_csv(next(chunks), with_header=True)
    pending: deque[Future[bytes]] = deque()
    with ThreadPoolExecutor(_CSV_THREADS) as pool:
        for chunk in chunks:
            pending.append(pool.submit(_encode_csv, chunk, with_header=False))
            if len(pending) > _CSV_THREADS:
                yield pending.popleft().result()
        for job in pending:
            yield job.result()


def _table_layout(table: pd.DataFrame | LazyTable, file: str) -> dict[str, object]:
    """Note for the record a table's file, and which columns to read back as dates or as text."""
    sample = next(_flat_chunks(table))
    return {
        "file": file,
        "dates": [name for name, column in sample.items() if _is_dates(column)],
        "text": [name for name, column in sample.items() if _is_text(column)],
    }


def _file_contents(
    report: Content, tables: Mapping[str, pd.DataFrame | LazyTable], table_format: str
) -> dict[str, Iterable[bytes]]:
    """Give the content of a report's page, charts, tables and any summary, by file name.

    The tables are encoded only as they are written.
    """
    release_memory()
    pngs = render_charts(report)
    release_memory()

    contents: dict[str, Iterable[bytes]] = {}
    contents[PAGE_FILE] = [page(report, pngs).encode(errors="replace")]
    for name, png in pngs.items():
        contents[f"{name}.png"] = [png]
    for name, table in tables.items():
        contents[f"{name}.{table_format}"] = _encode_table(table, table_format)
    if report._markdown:
        contents["summary.md"] = [markdown_summary(report).encode()]
    return contents


def _encode_record(record: Mapping[str, object]) -> bytes:
    return json.dumps(record, indent=1).encode() + b"\n"


def read_record(folder: Path) -> dict[str, Any] | None:
    """Read a result folder's record.json, or return None if it has no valid one.

    A record in another version of the format raises an `InputError`.
    """
    names = []
    try:
        record: dict[str, Any] = json.loads((folder / RECORD_FILE).read_bytes())
        version = record["kalmanbt_format"]
        if version == FORMAT:
            names = [*record["files"].keys(), *record.get("replacing", {}).keys()]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None

    if version != FORMAT:
        raise InputError(f"{folder} is in result format {version}. Upgrade kalmanbt to use it.")
    return record if all(re.fullmatch(_PLAIN_FILE_NAME, str(name)) for name in names) else None


def _our_files(folder: Path, among: Container[str] | None = None) -> dict[str, str]:
    """Find the files in a folder that we wrote and nobody has changed, with their hashes by name.

    With `among`, only the files of those names are hashed and returned.
    """
    record = read_record(folder) or {"files": {}}
    listed = [*record["files"].items(), *record.get("replacing", {}).items()]
    ours = {}
    for name, recorded_hash in listed:
        if among is not None and name not in among:
            continue
        path = folder / name
        if path.is_file() and not path.is_symlink() and file_hash(path) == recorded_hash:
            ours[name] = recorded_hash
    return ours


def require_usable_folder(
    folder: Path, names: tuple[str, ...] = (PAGE_FILE,), ours: Container[str] | None = None
) -> None:
    """Raise an `InputError` unless `names` can be written to a folder without harming other files.

    `ours` are the files that may be replaced. By default the folder's record says which those are.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Give --out a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable. Choose another --out.")

    if ours is None:
        ours = _our_files(folder, names)
    must_be_absent = [name for name in names if name not in ours]
    if not read_record(folder):
        must_be_absent.append(RECORD_FILE)
    for name in must_be_absent:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} was not written by kalmanbt, or was changed since, so it is "
                "left alone. Move it, or choose another --out."
            )


def _settings_file(folder: Path) -> str:
    """Choose the name of the file in which a result folder keeps its settings.

    It is settings.toml, or settings-as-run.toml if the user wrote or edited the one that is there.
    """
    exists = os.path.lexists(folder / SETTINGS_FILE)
    if exists and not _our_files(folder, [SETTINGS_FILE]):
        return _FALLBACK_SETTINGS_FILE
    return SETTINGS_FILE


def save_report(report: Content, folder: Path, table_format: str) -> Path:
    """Write a report to a folder, in place of any earlier one, and return the page's path."""
    require_usable_folder(folder)
    # If the user has read `report.tables`, they may have edited them, so those are what is saved.
    tables = vars(report).get("tables") or report._tables()
    contents = _file_contents(report, tables, table_format)
    if report._arguments is not None:
        settings_file = _settings_file(folder)
        contents[settings_file] = [report._arguments.toml(folder)]

    layouts = {
        name: _table_layout(table, f"{name}.{table_format}") for name, table in tables.items()
    }
    record: dict[str, object] = {
        "kalmanbt_format": FORMAT,
        "version": __version__,
        "command": report.command,
        **to_json_types(vars(report._record)),
        "result": report.to_dict(),
        "tables": layouts,
    }
    if report._arguments:
        record["inputs"] = report._arguments.hashes

    with lock_folder(folder, patience=_LOCK_WAIT_SECONDS):
        _swap_in(contents, record, folder)
    return folder / PAGE_FILE


def _finish_interrupted_swap(folder: Path) -> None:
    """Complete a save that was killed while it swapped files, if the folder shows one.

    Such a save left a record that names its staging folder, where its other new files still are.
    """
    record = read_record(folder) or {}
    if "staging" not in record:
        return
    staging = folder / Path(str(record["staging"])).name
    if not staging.name.startswith(_STAGING_PREFIX) or not staging.is_dir():
        return

    obsolete = _our_files(folder).keys() - record["files"].keys()
    for name in obsolete:
        (folder / name).unlink()
    ours = _our_files(folder)
    for name in record["files"]:
        if (staging / name).exists() and (name in ours or not os.path.lexists(folder / name)):
            (staging / name).replace(folder / name)

    del record["staging"], record["replacing"]
    write_atomically(folder / RECORD_FILE, _encode_record(record))
    shutil.rmtree(staging)


def _move_files(names: Iterable[str], source: Path, target: Path, undo: ExitStack) -> None:
    """Move files from `source` to `target`, and register a callback on `undo` to move each back."""
    for name in names:
        os.replace(source / name, target / name)
        undo.callback(os.replace, target / name, source / name)


def _swap_in(contents: dict[str, Iterable[bytes]], record: dict[str, object], folder: Path) -> None:
    """Replace a folder's earlier report with new files and their record, all or nothing.

    The new files are written to a staging folder first. All the old files are then moved out before
    any new one is moved in. If a step fails, every step is undone.
    """
    _finish_interrupted_swap(folder)
    old_files = _our_files(folder)
    require_usable_folder(folder, tuple(contents), old_files)
    record_path = folder / RECORD_FILE
    old_record = record_path.read_bytes() if record_path.exists() else None

    with (
        tempfile.TemporaryDirectory(dir=folder, prefix=_STAGING_PREFIX) as staging_name,
        ExitStack() as undo,
    ):
        staging = Path(staging_name)
        backup = staging / ".old"
        backup.mkdir()

        # A full disk stops us here, with nothing replaced.
        for name, content in contents.items():
            write_atomically(staging / name, content)
        record = record | {"files": {name: file_hash(staging / name) for name in contents}}
        write_atomically(staging / RECORD_FILE, _encode_record(record))
        write_atomically(backup / RECORD_FILE, old_record or b"")

        # While files are swapped, the record owns both sets, so a crash orphans none.
        interim_record = record | {"replacing": old_files, "staging": staging.name}
        write_atomically(record_path, json.dumps(interim_record).encode())
        if old_record is None:
            undo.callback(os.unlink, record_path)
        else:
            undo.callback(os.replace, backup / RECORD_FILE, record_path)

        _move_files(old_files, folder, backup, undo)
        _move_files(contents, staging, folder, undo)
        os.replace(staging / RECORD_FILE, record_path)
        undo.pop_all()  # It all worked, so nothing is undone.


def _read_table(path: Path, layout: dict[str, Any]) -> pd.DataFrame:
    """Read a saved table back. For CSV, its `layout` in the record names the text and the dates."""
    if path.suffix == ".parquet":
        return pd.read_parquet(path)

    string_columns = [_escape_header(name) for name in layout["text"] + layout["dates"]]
    converting = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(string_columns, pa.string()),
        null_values=[""],
        strings_can_be_null=True,
    )
    parsing = pyarrow.csv.ParseOptions(newlines_in_values=True)
    stored = pyarrow.csv.read_csv(path, parse_options=parsing, convert_options=converting)

    # A column with no values at all held undefined numbers.
    fields = [
        field.with_type(pa.float64()) if pa.types.is_null(field.type) else field
        for field in stored.schema
    ]
    table = stored.cast(pa.schema(fields)).to_pandas()

    # Take off the marks that kept text from being run as formulas.
    table = table.rename(columns=lambda name: name.removeprefix("'"))
    for name in layout["text"]:
        table[name] = table[name].str.removeprefix("'")
    for name in layout["dates"]:
        table[name] = pd.to_datetime(table[name], format="ISO8601").dt.as_unit("us")
    return table


def open_results(folder: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Read a result folder back, whichever release saved it.

    Example:
        record, tables = open_results("results")

    Args:
        folder: What was given to `Report.save` or to `--out`.

    Returns:
        The record (settings, a hash of the prices, the JSON result), and the tables by name.
    """
    folder = expand_path(folder)
    if "staging" in (read_record(folder) or {}):
        with suppress(OSError), lock_folder(folder, patience=_LOCK_WAIT_SECONDS):
            _finish_interrupted_swap(folder)

    record = read_record(folder)
    if record is None:
        raise InputError(
            f"{folder} is not a kalmanbt result folder: it has no valid {RECORD_FILE}."
        )
    if "replacing" in record:
        raise InputError(f"The save into {folder} was interrupted. Run the command again.")

    try:
        tables = {
            name: _read_table(folder / Path(layout["file"]).name, layout)
            for name, layout in record["tables"].items()
        }
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"A table in {folder} is missing or damaged: {error}") from None
    return record, tables
