"""Result folders. The record lists our files with their hashes, so no other file is touched."""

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
from kalmanbt.reports._content import Content, jsonable
from kalmanbt.reports._result_tables import Stack
from kalmanbt.reports.render._html import markdown, page, render_charts
from kalmanbt.settings import NAME as SETTINGS
from kalmanbt.storage import expanded, file_hash, sole_writer, write_atomically

FORMAT = 1
RECORD, PAGE = "record.json", "report.html"
_STAGING = ".staging-"
_ROWS_AT_ONCE, _WRITERS = 50_000, 2
_SETTINGS_AS_RUN = "settings-as-run.toml"
# A spreadsheet would run a cell that starts with one of these; a leading ' keeps it text.
_FORMULA = r"^([=+\-@\t\r'])"


def _header(name: str) -> str:
    return re.sub(_FORMULA, r"'\1", name)


def _as_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(_as_text(column.cat.categories.to_series()).tolist())
    return column.str.replace(_FORMULA, r"'\1", regex=True)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUT"


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """No index, and one type a column."""
    flat = frame.reset_index(drop=frame.index.names == [None]).rename(columns=str)
    mixed = [name for name, column in flat.items() if column.dtype == object]
    return flat.astype(dict.fromkeys(mixed, "string"))


def _dates_as_text(column: pd.Series) -> pd.Series:
    """As pandas writes them. For times in whole seconds Arrow gives the same, and is quicker."""
    times = pd.DatetimeIndex(column)
    if times.tz is None and not times.is_normalized and (times.as_unit("s") == times).all():
        return pd.Series(pa.array(times.as_unit("s")).cast(pa.string()), dtype=str)
    return column.astype(str).where(column.notna())


def _csv(rows: pd.DataFrame, with_header: bool) -> bytes:
    columns = {}
    for name, column in rows.items():
        if column.dtype.kind == "M":
            column = _dates_as_text(column)
        elif _is_text(column):
            column = _as_text(column)
        columns[_header(name)] = pa.array(column, from_pandas=True)
    content = io.BytesIO()
    pyarrow.csv.write_csv(
        pa.table(columns), content, pyarrow.csv.WriteOptions(include_header=with_header)
    )
    return content.getvalue()


def _in_pieces(table: pd.DataFrame | Stack) -> Iterator[pd.DataFrame]:
    """Flat, and at least one."""
    if isinstance(table, Stack):
        return map(_flat, table.pieces(_ROWS_AT_ONCE))
    ends, flat = (
        np.linspace(0, len(table), len(table) // _ROWS_AT_ONCE + 2, dtype=int),
        _flat(table),
    )
    return (flat.iloc[start:stop] for start, stop in pairwise(ends))


def _table_pieces(table: pd.DataFrame | Stack, table_format: str) -> Iterator[bytes]:
    """The text of a long table is several times its size, so it is never held whole."""
    if table_format == "parquet":
        yield _flat(table.whole() if isinstance(table, Stack) else table).to_parquet(index=False)
        return
    pieces, waiting = _in_pieces(table), deque[Future[bytes]]()
    yield _csv(next(pieces), with_header=True)
    with ThreadPoolExecutor(_WRITERS) as pool:
        for piece in pieces:
            waiting.append(pool.submit(_csv, piece, with_header=False))
            if len(waiting) > _WRITERS:
                yield waiting.popleft().result()
        yield from (piece.result() for piece in waiting)


def _contents(
    report: Content, tables: Mapping[str, pd.DataFrame | Stack], table_format: str
) -> dict[str, Iterable[bytes]]:
    release_memory()
    pngs = render_charts(report)
    release_memory()
    return {
        PAGE: [page(report, pngs).encode(errors="replace")],
        **{f"{name}.png": [png] for name, png in pngs.items()},
        **{f"{n}.{table_format}": _table_pieces(own, table_format) for n, own in tables.items()},
        **({"summary.md": [markdown(report).encode()]} if report._markdown else {}),
    }


def read_record(folder: Path) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = json.loads((folder / RECORD).read_bytes())
        version = record["kalmanbt_format"]
        names = (
            [*record["files"].keys(), *record.get("replacing", {}).keys()]
            if version == FORMAT
            else []
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    if version != FORMAT:
        raise InputError(f"{folder} is in result format {version}. Upgrade kalmanbt to use it.")
    return record if all(re.fullmatch(r"\w[\w.-]*", str(name)) for name in names) else None


def _our_files(folder: Path, among: Container[str] | None = None) -> dict[str, str]:
    """The files there that we wrote and that nobody has changed since, with their hashes."""
    record = read_record(folder) or {"files": {}}
    listed = [*record["files"].items(), *record.get("replacing", {}).items()]
    listed = [item for item in listed if among is None or item[0] in among]
    plain = (
        item
        for item in listed
        if (folder / item[0]).is_file() and not (folder / item[0]).is_symlink()
    )
    return {name: sha for name, sha in plain if file_hash(folder / name) == sha}


def require_usable(
    folder: Path, names: tuple[str, ...] = (PAGE,), ours: Container[str] | None = None
) -> None:
    """Refuse a folder in which writing `names` would destroy anything but `ours`."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Give --out a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable. Choose another --out.")
    ours = _our_files(folder, names) if ours is None else ours
    foreign = [name for name in names if name not in ours] + (
        [] if read_record(folder) else [RECORD]
    )
    for name in foreign:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} was not written by kalmanbt, or was changed since, so it is "
                "left alone. Move it, or choose another --out."
            )


def save_report(report: Content, folder: Path, table_format: str) -> Path:
    require_usable(folder)
    # Those that were asked for may have been changed since.
    tables = vars(report).get("tables") or report._tables()
    contents = _contents(report, tables, table_format)
    if report._arguments is not None:
        is_users = os.path.lexists(folder / SETTINGS) and not _our_files(folder, [SETTINGS])
        contents[_SETTINGS_AS_RUN if is_users else SETTINGS] = [report._arguments.toml(folder)]
    layout = {
        name: {
            "file": f"{name}.{table_format}",
            "dates": [c for c, column in flat.items() if column.dtype.kind == "M"],
            "text": [c for c, column in flat.items() if _is_text(column)],
        }
        for name, table in tables.items()
        for flat in [next(_in_pieces(table))]
    }
    record = {"kalmanbt_format": FORMAT, "version": __version__, "command": report.command}
    record |= jsonable(vars(report._record)) | {"result": report.to_dict(), "tables": layout}
    record |= {"inputs": report._arguments.hashes} if report._arguments else {}
    with sole_writer(folder, patience=60):
        _swap_in(contents, record, folder)
    return folder / PAGE


def _finish_swap(folder: Path) -> None:
    """Once the record names the staged files, a save that was killed can still be completed."""
    record = read_record(folder) or {}
    staging = folder / Path(str(record.get("staging"))).name
    if "staging" not in record or not staging.name.startswith(_STAGING) or not staging.is_dir():
        return
    for name in _our_files(folder).keys() - record["files"].keys():
        (folder / name).unlink()
    ours = _our_files(folder)
    for name in record["files"]:
        if (staging / name).exists() and (name in ours or not os.path.lexists(folder / name)):
            (staging / name).replace(folder / name)
    del record["staging"], record["replacing"]
    write_atomically(folder / RECORD, json.dumps(record, indent=1).encode() + b"\n")
    shutil.rmtree(staging)


def _swap_in(contents: dict[str, Iterable[bytes]], record: dict[str, object], folder: Path) -> None:
    """All the old files go before a new one comes. If any step fails, all are undone."""
    _finish_swap(folder)
    old = _our_files(folder)
    require_usable(folder, tuple(contents), old)
    earlier = (folder / RECORD).read_bytes() if (folder / RECORD).exists() else None
    with tempfile.TemporaryDirectory(dir=folder, prefix=_STAGING) as made, ExitStack() as undo:
        staging, aside = Path(made), Path(made, ".old")
        aside.mkdir()
        for name, content in contents.items():  # A full disk stops us here, with nothing replaced.
            write_atomically(staging / name, content)
        record = record | {"files": {name: file_hash(staging / name) for name in contents}}
        write_atomically(staging / RECORD, json.dumps(record, indent=1).encode() + b"\n")
        write_atomically(aside / RECORD, earlier or b"")
        # While files are swapped, the record owns both sets, so a crash orphans none.
        swapping = record | {"replacing": old, "staging": staging.name}
        write_atomically(folder / RECORD, json.dumps(swapping).encode())
        if earlier is None:
            undo.callback(os.unlink, folder / RECORD)
        else:
            undo.callback(os.replace, aside / RECORD, folder / RECORD)
        for names, source, target in ((old, folder, aside), (contents, staging, folder)):
            for name in names:
                os.replace(source / name, target / name)
                undo.callback(os.replace, target / name, source / name)
        os.replace(staging / RECORD, folder / RECORD)
        undo.pop_all()


def _read_table(path: Path, layout: dict[str, Any]) -> pd.DataFrame:
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    text = [_header(name) for name in layout["text"] + layout["dates"]]
    types = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(text, pa.string()), null_values=[""], strings_can_be_null=True
    )
    lines = pyarrow.csv.ParseOptions(newlines_in_values=True)
    stored = pyarrow.csv.read_csv(path, parse_options=lines, convert_options=types)
    # A column with no values at all held undefined numbers.
    fields = [f.with_type(pa.float64()) if pa.types.is_null(f.type) else f for f in stored.schema]
    table = stored.cast(pa.schema(fields)).to_pandas()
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
    folder = expanded(folder)
    if "staging" in (read_record(folder) or {}):
        with suppress(OSError), sole_writer(folder, patience=60):
            _finish_swap(folder)
    record = read_record(folder)
    if record is None:
        raise InputError(f"{folder} is not a kalmanbt result folder: it has no valid {RECORD}.")
    if "replacing" in record:
        raise InputError(f"The save into {folder} was interrupted. Run the command again.")
    try:
        layouts = record["tables"].items()
        return record, {n: _read_table(folder / Path(t["file"]).name, t) for n, t in layouts}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"A table in {folder} is missing or damaged: {error}") from None
