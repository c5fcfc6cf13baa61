"""Find the table among titles and notes, in text or in a sheet's cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice, zip_longest
from typing import Any

import pyarrow as pa
import pyarrow.csv

from kalmanbt._errors import InputError
from kalmanbt.feeds._dates import looks_like_date, looks_like_numeric_date
from kalmanbt.feeds._numbers import cell_text, looks_like_number
from kalmanbt.feeds._vocabulary import meaning

_DELIMITERS = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    "  ": "spaces",
    " ": "space",
}
_HEAD_ROWS, _HEAD_BYTES = 120, 1 << 22
Rows = Sequence[Sequence[str]]


class NoTable(InputError):
    """Nothing here looks like prices. In a folder or a workbook that is no fault."""


@dataclass(frozen=True)
class Table:
    """Columns of text, numbers or times, with the rows that stood above them."""

    above: Rows
    columns: list[Any]
    date_column: int
    first_line: int = 1
    how: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def _date_cell(row: Sequence[str], date_format: str | None) -> int | None:
    def in_format(cell: str) -> bool:
        try:
            return bool(date_format and datetime.strptime(cell, date_format))
        except (ValueError, re.error):
            return False

    for test in (in_format, looks_like_date, looks_like_numeric_date):
        for column, cell in enumerate(row[:16]):
            if test(cell.strip()):
                return column
    return None


def _locate(rows: Rows, date_format: str | None) -> tuple[int, int, int]:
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
    # Titles can hold a date and a number too, so a header that names the dates marks the start.
    names = [
        number
        for number, row in enumerate(rows[: bars[-1]])
        if len(row) > max(column, 1) and meaning(row[column])[0] == "date" and dates[number] is None
    ]
    first = next(n for n in bars if n > (names[0] if names else -1))
    for number in reversed(range(first)):
        if _continues(rows[number], dates[number], column):
            first = number
        elif _filled(rows[number]):
            break
    return count, first, column


def _continues(row: Sequence[str], date: int | None, column: int) -> bool:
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


def _split(content: bytes, delimiter: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline=None)
    if delimiter == "  ":
        return (re.split(" {2,}", line.strip()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _head(content: bytes, delimiter: str, rows: int) -> list[list[str]]:
    try:
        return list(islice(_split(content[:_HEAD_BYTES], delimiter), rows))
    except csv.Error:
        return []


def _filled(row: Sequence[str]) -> int:
    """A row's width without its empty cells on the right."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def _regular_columns(content: bytes, delimiter: str, skip: int, width: int) -> list[Any]:
    start, line_end = 0, re.compile(b"\r\n|\r|\n")
    for match in islice(line_end.finditer(content), skip):
        start = match.end()
    names = [str(column) for column in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[start:]),
        pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    return list(table.columns)


def _ragged_columns(
    content: bytes, delimiter: str, skip: int, width: int, date_column: int
) -> tuple[list[Any], tuple[str, ...]]:
    """The slow way, for files in which rows differ in length."""
    rows, chunks, short, line = islice(_split(content, delimiter), skip, None), [], [], skip
    while batch := list(islice(rows, 50_000)):
        for row in batch:
            line += 1
            if len(row) == width or _date_cell(row, None) != date_column:
                continue
            if _filled(row) > width:
                raise InputError(
                    f"line {line} has {_filled(row)} cells where {width} are expected. A number "
                    "with the delimiter in it must be in quotes."
                )
            if len(row) < width and sum(map(looks_like_number, row)):
                short.append(line)
        columns = islice(zip_longest(*batch, [""] * width, fillvalue=""), width)
        chunks.append([pa.array([c or None for c in cells[:-1]], pa.string()) for cells in columns])
    if short and short[-1] == line and not content.endswith((b"\n", b"\r")):
        raise InputError(f"line {line} is cut short. Fetch the file again, or delete that line.")
    notes = [f"{len(short)} rows have too few cells, first on line {n}." for n in short[:1]]
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)], tuple(notes)


def text_table(content: bytes, date_format: str | None) -> Table:
    for reach in (_HEAD_ROWS, 20 * _HEAD_ROWS):
        heads = {d: _head(content, d, reach) for d in _DELIMITERS if d.encode() in content[:65536]}
        found = {d: _locate(rows, date_format) for d, rows in heads.items()}
        # Spaces also stand inside dates and numbers, so they count only when nothing else fits.
        fitting = [d for d in found if found[d][0] > 0]
        if fitting := [d for d in fitting if " " not in d] or fitting:
            break
    else:
        raise _no_table()
    delimiter = max(fitting, key=lambda d: found[d][0])
    rows, (_, first, date_column) = heads[delimiter], found[delimiter]
    above = [list(row) for row in rows[:first] if _filled(row)]
    width = Counter(len(row) for row in rows[first:] if _filled(row) > 1).most_common(1)[0][0]
    if above and _filled(above[-1]) > 1:
        header, widest = above[-1], _filled(rows[first])
        if len(header) == widest - 1 and meaning(header[0])[0] != "date":
            header.insert(0, "")  # R writes no header over row names.
        if len(header) < widest and meaning(header[0])[0] == "date":
            raise InputError(
                f"line {first + 1} has more cells than the header. A number with the delimiter "
                "in it must be in quotes."
            )
        width = max(width, _filled(header)) if meaning(header[0])[0] == "date" else width
    skipped = sum(cell.count("\n") for row in rows[:first] for cell in row) + first
    notes: tuple[str, ...] = ()
    try:
        if " " in delimiter or f'{delimiter} "'.encode() in content[:65536]:
            raise pa.ArrowInvalid
        columns = _regular_columns(content, delimiter, skipped, width)
    except pa.ArrowInvalid:
        try:
            columns, notes = _ragged_columns(content, delimiter, first, width, date_column)
        except csv.Error:
            raise InputError("a quotation mark is opened and never closed.") from None
    if b'"' in content:
        _refuse_swallowed_rows(columns, delimiter, skipped + 1)
    return Table(
        above, columns, date_column, skipped + 1, {"delimiter": _DELIMITERS[delimiter]}, notes
    )


def _refuse_swallowed_rows(columns: list[Any], delimiter: str, first_line: int) -> None:
    """A stray quotation mark turns the following rows into one cell."""
    import pyarrow.compute as pc

    pattern = rf"[\r\n]\d[\d./-]{{5,}}[^\r\n]*{re.escape(delimiter[0])}"
    for column in columns:
        if (row := pc.index(pc.match_substring_regex(column, pattern), True).as_py()) >= 0:
            raise InputError(f"line {first_line + row} opens a quotation mark and never closes it.")


def _sheet_column(cells: Sequence[Any]) -> Any:
    """Numbers stay numbers unless text with digits stands among them."""
    numbers = [c if type(c) in (int, float) else None for c in cells]
    texts = (str(c) for c, number in zip(cells, numbers, strict=True) if number is None)
    if any(n is not None for n in numbers) and not any(re.search(r"\d", text) for text in texts):
        return pa.chunked_array([pa.array(numbers, pa.float64())])
    return pa.chunked_array([pa.array([cell_text(c) or None for c in cells], pa.string())])


def sheet_table(cells: Sequence[Sequence[Any]], date_format: str | None) -> Table:
    rows = [[str(cell).removesuffix(".0") for cell in row] for row in cells[: 20 * _HEAD_ROWS]]
    count, first, date_column = _locate(rows[:_HEAD_ROWS], date_format)
    if not count:
        count, first, date_column = _locate(rows, date_format)
    if not count:
        if cells and max(map(_filled, rows)) == 1:  # A CSV opened with the wrong delimiter.
            return text_table("\n".join(str(row[0]) for row in cells).encode() + b"\n", date_format)
        raise _no_table()
    columns = [_sheet_column(column) for column in zip(*cells[first:], strict=True)]
    return Table([row for row in rows[:first] if _filled(row)], columns, date_column, first + 1)
