"""Find the table among titles and notes, in text or in a sheet's cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kalmanbt import InputError
from kalmanbt.feeds.files._dates import (
    is_in_format,
    looks_like_date,
    looks_like_numeric_date,
    looks_like_time,
)
from kalmanbt.feeds.files._numbers import cell_text, is_text, looks_like_number, shows_decimal_point
from kalmanbt.feeds.files._vocabulary import PRICE_ROLES, meaning
from kalmanbt.settings import Reading

_DELIMITERS = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    "  ": "spaces",
    " ": "space",
}
_QUOTE_IT = "A number with the delimiter in it must be in quotes."
_HEAD_ROWS, _HEAD_BYTES = 60, 1 << 22
_PLAIN, _ISO = re.compile(r"-?\d+(\.\d+)?"), re.compile(r"\d{4}-\d\d-\d\d([ T][\d:]{8})?")
Rows = Sequence[Sequence[str]]


class NoTable(InputError):
    """Nothing here looks like prices. In a folder or a workbook that is no fault."""


@dataclass(frozen=True)
class Table:
    """Columns of text, numbers or times, with the rows that stood above them."""

    above: Rows
    columns: list[pa.ChunkedArray]
    date_column: int
    first_line: int = 1
    how: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def _date_cell(row: Sequence[str], date_format: str | None) -> int | None:
    for test in (
        partial(is_in_format, date_format=date_format),
        looks_like_date,
        looks_like_numeric_date,
    ):
        for column, cell in enumerate(row[:16]):
            if test(cell.strip()):
                return column
    return None


def _numeric_date_column(rows: Rows, bars: Sequence[int]) -> int | None:
    """Of the columns whose numbers could be dates, the one most like them. Volumes could too."""
    merits = {}
    for i in range(min(16, max(len(rows[n]) for n in bars))):
        cells = [rows[n][i].strip() for n in bars if len(rows[n]) > i]
        values = [float(c.replace(",", ".")) for c in cells if looks_like_numeric_date(c)]
        roles = {meaning(row[i])[0] for row in rows[: bars[-1]] if len(row) > i}
        if 2 * len(values) > len(bars) and ("date" in roles or not roles & set(PRICE_ROLES)):
            steps = np.sign(np.diff(values))
            is_ordered = abs(steps.sum()) >= 0.8 * np.abs(steps).sum()
            merits[i] = ("date" in roles, is_ordered and steps.any(), is_ordered)
    return max(merits, key=merits.__getitem__, default=None)


def _locate_bars(rows: Rows, date_format: str | None) -> tuple[int, int, int]:
    """How many rows look like bars, the first of them, and the column of their dates."""
    dates = [_date_cell(row, date_format) for row in rows]
    bars = [
        number
        for number, (row, date) in enumerate(zip(rows, dates, strict=True))
        if date is not None and any(looks_like_number(c) for i, c in enumerate(row) if i != date)
    ]
    if not bars:
        return 0, 0, 0
    column, count = Counter(dates[number] or 0 for number in bars).most_common(1)[0]
    cells = [rows[number][column].strip() for number in bars if dates[number] == column]
    if not date_format and all(map(looks_like_numeric_date, cells)):
        if (best := _numeric_date_column(rows, bars)) is None:
            return 0, 0, 0
        bars = [n for n in bars if looks_like_numeric_date("".join(rows[n][best:][:1]).strip())]
        column, count = best, len(bars)
        dates = [best if number in bars else date for number, date in enumerate(dates)]
    # Titles can hold a date and a number too, so a header that names the dates marks the start.
    names = [
        number
        for number, row in enumerate(rows[: bars[-1]])
        if len(row) > max(column, 1) and meaning(row[column])[0] == "date" and dates[number] is None
    ]
    first = next(n for n in bars if n > (names[0] if names else -1))
    for number in reversed(range(first)):
        if _belongs_to_table(rows[number], dates[number], column):
            first = number
        elif _filled_width(rows[number]):
            break
    return count, first, column


def _belongs_to_table(row: Sequence[str], date: int | None, column: int) -> bool:
    """Whether a row above the first bar still belongs to the table: dated, or all numbers."""
    others = [cell for i, cell in enumerate(row) if i != column and cell.strip()]
    if date == column:
        return len(row) > 1
    damaged_date = len(row) > column and bool(re.match(r"\s*\d", row[column]))
    return damaged_date and bool(others) and all(map(looks_like_number, others))


def _no_table() -> NoTable:
    return NoTable(
        "no rows with a date and a price were found. If the dates are unusual, give "
        "--date-format; if the text is garbled, --encoding."
    )


def _split_rows(content: bytes, delimiter: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline=None)
    if delimiter == "  ":
        return (re.split(" {2,}", line.strip()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _first_rows(content: bytes, delimiter: str, rows: int) -> list[list[str]]:
    try:
        return list(islice(_split_rows(content[:_HEAD_BYTES], delimiter), rows))
    except csv.Error:
        return []


def _filled_width(row: Sequence[str]) -> int:
    """A row's width without its empty cells on the right."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def _plain_types(rows: Rows, date_column: int) -> dict[int, pa.DataType]:
    """The columns that Arrow can convert as it reads, where the first rows leave no doubt."""
    columns = [[cell for cell in column if cell] for column in zip(*rows, strict=False)]
    numeric = [
        i
        for i, cells in enumerate(columns)
        if i != date_column and any(map(looks_like_number, cells))
    ]
    cells = [cell for i in numeric for cell in columns[i]]
    if not all(map(_PLAIN.fullmatch, cells)) or not any(
        shows_decimal_point(cell) for cell in cells
    ):
        return {}
    # Whole numbers may be codes or times, with leading zeros to keep.
    types = {i: pa.float64() for i in numeric if any("." in cell for cell in columns[i])}
    is_iso = date_column < len(columns) and all(map(_ISO.fullmatch, columns[date_column]))
    return types | ({date_column: pa.timestamp("us")} if is_iso else {})


def _regular_columns(
    body: pa.Buffer, delimiter: str, width: int, types: dict[int, pa.DataType]
) -> list[pa.ChunkedArray]:
    names = [str(column) for column in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types={name: types.get(i, pa.string()) for i, name in enumerate(names)},
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        if not types:
            raise
        return _regular_columns(body, delimiter, width, {})
    return list(table.columns)


def _ragged_columns(
    content: bytes, delimiter: str, skip: int, width: int, date_column: int, date_format: str | None
) -> tuple[list[pa.ChunkedArray], tuple[str, ...]]:
    """The slow way, for files in which rows differ in length."""
    rows, chunks, short, line = islice(_split_rows(content, delimiter), skip, None), [], [], skip
    while batch := list(islice(rows, 50_000)):
        for row in batch:
            line += 1
            if len(row) == width or _date_cell(row[date_column:][:1], date_format) is None:
                continue
            if _filled_width(row) > width:
                raise InputError(
                    f"line {line} has {_filled_width(row)} cells where {width} are expected. {_QUOTE_IT}"
                )
            if len(row) < width and sum(map(looks_like_number, row)):
                short.append(line)
        columns = islice(zip_longest(*batch, [""] * width, fillvalue=""), width)
        chunks.append([pa.array([c or None for c in cells[:-1]], pa.string()) for cells in columns])
    if short and short[-1] == line and not content.endswith((b"\n", b"\r")):
        raise InputError(f"line {line} is cut short. Fetch the file again, or delete that line.")
    notes = [f"{len(short)} rows have too few cells, first on line {n}." for n in short[:1]]
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)], tuple(notes)


def _best_delimiter(content: bytes, date_format: str | None) -> tuple[str, Rows, int, int]:
    """The delimiter that gives most bars, its first rows, the first bar and the date column."""
    for reach in (_HEAD_ROWS, 40 * _HEAD_ROWS):
        # Spaces also stand inside dates and numbers, so they count only when nothing else fits.
        for spaces in (False, True):
            present = (
                d for d in _DELIMITERS if (" " in d) == spaces and d.encode() in content[:65536]
            )
            heads = {d: _first_rows(content, d, reach) for d in present}
            found = {d: _locate_bars(rows, date_format) for d, rows in heads.items()}
            best = max(found, key=lambda d: found[d][0], default=None)
            if best and found[best][0] >= (
                1 if len(heads[best]) < reach or reach > _HEAD_ROWS else 10
            ):
                return best, heads[best], *found[best][1:]
    raise _no_table()


def _width(above: list[list[str]], body: Rows, first_line: int) -> int:
    """How many cells make a row. Mends a header with no cell over row names, or over times."""
    width = Counter(len(row) for row in body if _filled_width(row) > 1).most_common(1)[0][0]
    if not above or _filled_width(above[-1]) < 2:
        return width
    header, cells = above[-1], _filled_width(body[0])
    roles = [meaning(cell)[0] for cell in header]
    if len(header) == cells - 1 and "date" in roles and "time" not in roles:
        after_date = roles.index("date") + 1
        header[after_date:after_date] = ["time"] if looks_like_time(body[0][after_date]) else []
    if meaning(header[0])[0] != "date":
        header[:0] = [""] if len(header) == cells - 1 else []
        return width
    if len(header) < cells:
        raise InputError(f"line {first_line} has more cells than the header. {_QUOTE_IT}")
    return max(width, _filled_width(header))


def text_table(content: bytes, reading: Reading) -> Table:
    delimiter, rows, first, date_column = _best_delimiter(content, reading.date_format)
    above = [list(row) for row in rows[:first] if _filled_width(row)]
    skipped = sum(cell.count("\n") for row in rows[:first] for cell in row) + first
    width = _width(above, rows[first:], skipped + 1)
    start = max((m.end() for m in islice(re.finditer(b"\r\n|\r|\n", content), skipped)), default=0)
    overridden = reading.decimal or reading.date_format
    types = {} if overridden else _plain_types(rows[first : first + 10], date_column)
    notes: tuple[str, ...] = ()
    try:
        if " " in delimiter or f'{delimiter} "'.encode() in content[:65536]:
            raise pa.ArrowInvalid
        columns = _regular_columns(pa.py_buffer(content)[start:], delimiter, width, types)
    except pa.ArrowInvalid:
        try:
            columns, notes = _ragged_columns(
                content, delimiter, first, width, date_column, reading.date_format
            )
        except csv.Error:
            raise InputError("a quotation mark is opened and never closed.") from None
    if content.find(b'"', start) >= 0:
        _refuse_swallowed_rows(columns, delimiter, skipped + 1)
    how = {"delimiter": _DELIMITERS[delimiter]}
    return Table(above, columns, date_column, skipped + 1, how, notes)


def _refuse_swallowed_rows(columns: list[pa.ChunkedArray], delimiter: str, first_line: int) -> None:
    """A stray quotation mark turns the following rows into one cell."""
    pattern = rf"[\r\n]\d[\d./-]{{5,}}[^\r\n]*{re.escape(delimiter[0])}"
    for column in filter(is_text, columns):
        if (pc.max(pc.binary_length(column)).as_py() or 0) < 12:  # Too short to hide a row.
            continue
        if (row := pc.index(pc.match_substring_regex(column, pattern), True).as_py()) >= 0:
            raise InputError(f"line {first_line + row} opens a quotation mark and never closes it.")


def _sheet_column(cells: Sequence[object]) -> pa.ChunkedArray:
    """Numbers stay numbers unless text with digits stands among them."""
    numbers = [c if type(c) in (int, float) else None for c in cells]
    texts = (str(c) for c, number in zip(cells, numbers, strict=True) if number is None)
    if any(n is not None for n in numbers) and not any(re.search(r"\d", text) for text in texts):
        return pa.chunked_array([pa.array(numbers, pa.float64())])
    return pa.chunked_array([pa.array([cell_text(c) or None for c in cells], pa.string())])


def sheet_table(cells: Sequence[Sequence[object]], reading: Reading) -> Table:
    rows = [[str(cell).removesuffix(".0") for cell in row] for row in cells[: 5 * _HEAD_ROWS]]
    count, first, date_column = _locate_bars(rows, reading.date_format)
    if not count:
        if cells and max(map(_filled_width, rows)) == 1:  # A CSV opened with the wrong delimiter.
            return text_table("\n".join(str(row[0]) for row in cells).encode() + b"\n", reading)
        raise _no_table()
    columns = [_sheet_column(column) for column in zip(*cells[first:], strict=True)]
    return Table(
        [row for row in rows[:first] if _filled_width(row)], columns, date_column, first + 1
    )
