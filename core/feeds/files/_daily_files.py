"""A folder with one file a day, read as one table."""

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
from kalmanbt.feeds.files._date_order import read_days, settled_format
from kalmanbt.feeds.files._dates import distinct_texts
from kalmanbt.feeds.files._read import grids_of_text, naming, read_tables, symbol_of
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import CLOSES, meaning
from kalmanbt.settings import Reading

_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d|\d\d[-_]?[A-Za-z]{3}[-_]?\d{4})(?!\d)"
)


class _DayFile(NamedTuple):
    """`name` is the symbol, should the table have none."""

    path: Path
    name: str
    day: str
    table: Table


def _table_dated_by_name(path: Path, text: str, reading: Reading) -> Table | None:
    """A table of symbols and closes that has no dates of its own."""
    [day] = read_days([text])[0]
    for grid, mark, _ in grids_of_text(path, reading) if not np.isnat(day) else ():
        header, *rows = [row for row in grid if any(row)] or [[]]
        roles = {meaning(cell)[0] for cell in header}
        if "symbol" in roles and roles & set(CLOSES) and "date" not in roles:
            if any(any(row[len(header) :]) for row in rows):
                raise InputError("a line has more cells than the header.")
            cells = zip(
                *([str(day), *row, *[""] * len(header)][: len(header) + 1] for row in rows),
                strict=True,
            )
            columns = [
                pa.chunked_array([pa.array([c or None for c in own], pa.string())]) for own in cells
            ]
            how = {"delimiter": "semicolon"} if mark == ";" else {}
            return Table([["date", *header]], columns, 0, 2, how) if rows else None
    return None


def _read_day(path: Path, reading: Reading) -> _DayFile | None:
    in_name = _DATE_IN_NAME.search(name := symbol_of(path))
    with naming(path):
        table = _table_dated_by_name(path, in_name[0], reading) if in_name else None
        tables = [table] if table else [own for _, own in read_tables(path, reading)]
    if len(tables) != 1 or not (table := tables[0]).above:
        return None
    texts = distinct_texts(table.columns[table.date_column].cast(pa.string()))[0]
    days = {re.split(r"[T ]\d\d?:", text)[0] for text in texts if re.search(r"\d", text)}
    if len(days) != 1 or not (
        in_name or any(meaning(cell)[0] == "symbol" for cell in table.above[-1])
    ):
        return None
    rest = _DATE_IN_NAME.sub("", name).strip("-_. ") if in_name else ""
    return _DayFile(path, rest or path.parent.name, days.pop(), table)


def _assemble_days(days: Sequence[_DayFile], folder: Path, reading: Reading) -> list[PriceSeries]:
    columns = []
    for parts in zip(*(day.table.columns for day in days), strict=True):
        kind = parts[0].type if len({part.type for part in parts}) == 1 else pa.string()
        columns.append(
            pa.chunked_array([c for part in parts for c in part.cast(kind).chunks], kind)
        )
    starts = np.cumsum([0, *(len(day.table.columns[0]) for day in days)])

    def place(line: re.Match[str]) -> str:
        at = int(starts.searchsorted(int(line[1]), "right")) - 1
        return f"{days[at].path.name}, line {int(line[1]) - starts[at] + days[at].table.first_line}"

    def located(message: str) -> str:
        return f"{folder}: " + re.sub(r"^line (\d+)", place, message)

    table = replace(days[0].table, above=days[0].table.above[-1:], columns=columns, first_line=0)
    try:
        found = assemble(table, folder.name, days[0].name, reading)
    except InputError as error:
        raise InputError(located(str(error))) from None
    return [
        replace(s, flaws=tuple(f._replace(message=located(f.message)) for f in s.flaws))
        for s in found
    ]


def _merge_series(parts: Sequence[PriceSeries]) -> list[PriceSeries]:
    """One symbol from files in several layouts, unless their dates overlap."""
    if len(parts) == 1 or (bars := pd.concat([part.bars for part in parts])).index.has_duplicates:
        return list(parts)
    notes, flaws = (
        tuple(item for part in parts for item in getattr(part, name)) for name in ("notes", "flaws")
    )
    return [replace(parts[0], bars=bars.sort_index(), notes=notes, flaws=flaws)]


def read_daily(
    folder: Path, paths: Sequence[Path], reading: Reading
) -> tuple[list[PriceSeries], list[Path]]:
    """The prices in those files that hold one day each, and the other files."""

    def tried(path: Path) -> _DayFile | None:
        with suppress(InputError):  # It is told of when the file is read on its own.
            return _read_day(path, reading)
        return None

    # Other folders should not be read twice, so a few small files decide.
    few = (
        paths[at] for at in sorted({0, len(paths) // 3, len(paths) // 2, len(paths) - 1}) if paths
    )
    probes = (tried(path) for path in few if path.stat().st_size < 1 << 25)
    if len({day.day for day in probes if day}) < 2:
        return [], list(paths)
    days, layouts = {path: tried(path) for path in paths}, defaultdict(list)
    for day in filter(None, days.values()):
        header = tuple(day.table.above[-1])
        is_long = any(meaning(cell)[0] == "symbol" for cell in header)
        layouts["" if is_long else day.name, header, len(day.table.columns)].append(day)
    by_symbol = defaultdict(list)
    every = sorted({day.day for own in layouts.values() for day in own})
    for own in layouts.values():
        # The few days in one layout may not show whether the day or the month comes first.
        date_format = reading.date_format or settled_format(own[0].day, every)
        for series in _assemble_days(own, folder, replace(reading, date_format=date_format)):
            by_symbol[series.symbol].append(series)
    found = [series for parts in by_symbol.values() for series in _merge_series(parts)]
    return found, [path for path, day in days.items() if day is None]
