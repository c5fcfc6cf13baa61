"""Read a folder with one file for each day as if it were one table."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._date_order import infer_date_format, read_days
from kalmanbt.feeds.files._dates import distinct_texts
from kalmanbt.feeds.files._read import path_in_errors, read_grids, read_tables, symbol_from_path
from kalmanbt.feeds.files._table import Table, fit_to_width, text_column
from kalmanbt.feeds.files._vocabulary import CLOSES, classify_header
from kalmanbt.settings import ReaderSettings

# As in 20240304, 2024-03-04 or 04MAR2024.
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d|\d\d[-_]?[A-Za-z]{3}[-_]?\d{4})(?!\d)"
)
_MAX_PROBE_BYTES = 1 << 25


class _DayFile(NamedTuple):
    """A file that holds one day's prices.

    `name` is the symbol, should the table have none. `day` is the date as the table writes it.
    """

    path: Path
    name: str
    day: str
    table: Table


def _names_symbols(header: Sequence[str]) -> bool:
    """Whether a header has a column of symbols."""
    return any(classify_header(cell).role == "symbol" for cell in header)


def _table_dated_by_name(path: Path, date_text: str, reading: ReaderSettings) -> Table | None:
    """Read an undated table of symbols and closes, and give it the date in its file's name.

    Returns None if the file holds no such table.
    """
    [day] = read_days([date_text])[0]
    if np.isnat(day):
        return None

    for grid in read_grids(path, reading):
        filled_rows = [row for row in grid.rows if any(row)]
        if not filled_rows:
            continue
        header, *rows = filled_rows
        roles = {classify_header(cell).role for cell in header}
        if "symbol" not in roles or not roles & set(CLOSES) or "date" in roles:
            continue

        if not rows:
            return None
        width = len(header)
        if any(any(row[width:]) for row in rows):
            raise InputError("a line has more cells than the header.")

        cells_by_column = zip(*(fit_to_width(row, width) for row in rows), strict=True)
        columns = [text_column([str(day)] * len(rows)), *map(text_column, cells_by_column)]
        read_as = {"delimiter": "semicolon"} if grid.delimiter == ";" else {}
        return Table([["date", *header]], columns, date_column=0, first_line=2, read_as=read_as)
    return None


def _read_day(path: Path, reading: ReaderSettings) -> _DayFile | None:
    """Read a file as one day's prices. Return None if it is not that.

    It must hold one table with a header and a single date. It must also have a column of symbols,
    or a date in its name.
    """
    name = symbol_from_path(path)
    date_in_name = _DATE_IN_NAME.search(name)
    with path_in_errors(path):
        undated = _table_dated_by_name(path, date_in_name[0], reading) if date_in_name else None
        tables = [undated] if undated else [table for _, table in read_tables(path, reading)]
    if len(tables) != 1 or not tables[0].above:
        return None
    [table] = tables

    texts = distinct_texts(table.columns[table.date_column].cast(pa.string()))[0]
    days = {re.split(r"[T ]\d\d?:", text)[0] for text in texts if re.search(r"\d", text)}
    if len(days) != 1 or not (date_in_name or _names_symbols(table.above[-1])):
        return None

    rest_of_name = _DATE_IN_NAME.sub("", name).strip("-_. ") if date_in_name else ""
    return _DayFile(path, rest_of_name or path.parent.name, days.pop(), table)


def _try_read_day(path: Path, reading: ReaderSettings) -> _DayFile | None:
    """Read a file as one day's prices. Return None if it is not that, or has an error."""
    with suppress(InputError):  # The error is reported when the file is read on its own.
        return _read_day(path, reading)
    return None


def _stack_tables(files: Sequence[_DayFile]) -> Table:
    """Put tables of one layout one under another, with lines numbered from 0.

    A column whose type differs from file to file becomes text.
    """
    columns = []
    for parts in zip(*(file.table.columns for file in files), strict=True):
        column_type = parts[0].type if len({part.type for part in parts}) == 1 else pa.string()
        chunks = [chunk for part in parts for chunk in part.cast(column_type).chunks]
        columns.append(pa.chunked_array(chunks, column_type))

    first = files[0].table
    return replace(first, above=first.above[-1:], columns=columns, first_line=0)


def _assemble_days(
    files: Sequence[_DayFile], folder: Path, reading: ReaderSettings
) -> list[PriceSeries]:
    """Read daily files of one layout as one table. Its errors name the file and the line in it."""
    table = _stack_tables(files)
    first_rows = np.cumsum([0, *(len(file.table.columns[0]) for file in files)])

    def file_and_line(match: re.Match[str]) -> str:
        """Turn a line of the stacked table into its file's name and its line in that file."""
        row = int(match[1])
        i = int(first_rows.searchsorted(row, "right")) - 1
        line = row - first_rows[i] + files[i].table.first_line
        return f"{files[i].path.name}, line {line}"

    def locate(message: str) -> str:
        return f"{folder}: " + re.sub(r"^line (\d+)", file_and_line, message)

    try:
        found = assemble(table, folder.name, files[0].name, reading)
    except InputError as error:
        raise InputError(locate(str(error))) from None

    located = []
    for series in found:
        flaws = tuple(flaw._replace(message=locate(flaw.message)) for flaw in series.flaws)
        located.append(replace(series, flaws=flaws))
    return located


def _merge_series(parts: Sequence[PriceSeries]) -> list[PriceSeries]:
    """Merge one symbol's series from files of several layouts, unless their dates overlap."""
    if len(parts) == 1:
        return list(parts)
    bars = pd.concat([part.bars for part in parts])
    if bars.index.has_duplicates:
        return list(parts)

    notes = tuple(note for part in parts for note in part.notes)
    flaws = tuple(flaw for part in parts for flaw in part.flaws)
    return [replace(parts[0], bars=bars.sort_index(), notes=notes, flaws=flaws)]


def _has_daily_files(paths: Sequence[Path], reading: ReaderSettings) -> bool:
    """Whether some of these files hold one day each, and not all the same day.

    Other folders should not be read twice, so a few small files decide.
    """
    if not paths:
        return False
    positions = sorted({0, len(paths) // 3, len(paths) // 2, len(paths) - 1})
    small_paths = (paths[i] for i in positions if paths[i].stat().st_size < _MAX_PROBE_BYTES)
    probes = (_try_read_day(path, reading) for path in small_paths)
    return len({probe.day for probe in probes if probe}) >= 2


def read_daily_files(
    folder: Path, paths: Sequence[Path], reading: ReaderSettings
) -> tuple[list[PriceSeries], list[Path]]:
    """Read the files that hold one day each. Return their price series, and the other paths."""
    if not _has_daily_files(paths, reading):
        return [], list(paths)

    files = {path: _try_read_day(path, reading) for path in paths}
    by_layout = defaultdict(list)
    for file in filter(None, files.values()):
        header = tuple(file.table.above[-1])
        symbol = "" if _names_symbols(header) else file.name
        by_layout[symbol, header, len(file.table.columns)].append(file)

    all_days = sorted({file.day for group in by_layout.values() for file in group})
    by_symbol = defaultdict(list)
    for group in by_layout.values():
        # The few days in one layout may not show whether the day or the month comes first.
        date_format = reading.date_format or infer_date_format(group[0].day, all_days)
        for series in _assemble_days(group, folder, replace(reading, date_format=date_format)):
            by_symbol[series.symbol].append(series)

    found = [series for parts in by_symbol.values() for series in _merge_series(parts)]
    other_paths = [path for path, file in files.items() if file is None]
    return found, other_paths
