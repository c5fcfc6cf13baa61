"""Find the table of prices among titles and notes, in text or in a sheet's cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, zip_longest
from typing import NamedTuple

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
from kalmanbt.feeds.files._vocabulary import PRICE_ROLES, classify_header
from kalmanbt.settings import ReaderSettings

TextRows = Sequence[Sequence[str]]

_DELIMITER_NAMES = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    "  ": "spaces",
    " ": "space",
}
_QUOTING_ADVICE = "A number with the delimiter in it must be in quotes."
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:]{8})?")

# How far into a file the table is looked for: a few rows at first, and then many.
_FEW_ROWS = 60
_MANY_ROWS = 2400
_SHEET_ROWS = 300
_SEARCH_BYTES = 1 << 22
# A delimiter must occur within this many bytes, and the dates within this many columns.
_DELIMITER_BYTES = 1 << 16
_DATE_SEARCH_COLUMNS = 16
_BATCH_ROWS = 50_000
_SHORTEST_ROW_BYTES = 12


class NoTableError(InputError):
    """The error for a file or sheet that has no table of the kind that is wanted.

    It is no fault in one file of a folder, or one sheet of a workbook, so callers may pass over it.
    """


@dataclass(frozen=True)
class Table:
    """A file's raw columns of text, numbers or times, of which only the date column is identified.

    `above` holds the titles and headers that stood above the columns. `first_line` is the file's
    line number of the first row of data. `read_as` records the delimiter, encoding or sheet, and
    `notes` are for the user.
    """

    above: TextRows
    columns: list[pa.ChunkedArray]
    date_column: int
    first_line: int = 1
    read_as: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class _Location(NamedTuple):
    """Where a table lies among some rows, and how many of them look like its bars."""

    bar_count: int
    first_row: int
    date_column: int


_NO_BARS = _Location(0, 0, 0)


def fit_to_width(row: Sequence[str], width: int) -> list[str]:
    """Cut a row to `width` cells, or pad it with empty ones."""
    return [*row, *[""] * width][:width]


def text_column(texts: Iterable[str]) -> pa.ChunkedArray:
    """Make an Arrow column of texts, in which an empty text is null."""
    return pa.chunked_array([pa.array([text or None for text in texts], pa.string())])


def _filled_width(row: Sequence[str]) -> int:
    """Return a row's width without the empty cells on its right."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def _date_cell(row: Sequence[str], date_format: str | None) -> int | None:
    """Find the cell of a row that is most like a date. Return its column, or None.

    A date in the user's format comes first, then any other date, then a number that could be one.
    """
    for is_date in (
        partial(is_in_format, date_format=date_format),
        looks_like_date,
        looks_like_numeric_date,
    ):
        for column, cell in enumerate(row[:_DATE_SEARCH_COLUMNS]):
            if is_date(cell.strip()):
                return column
    return None


def _numeric_date_column(rows: TextRows, bar_rows: Sequence[int]) -> int | None:
    """Of the columns whose numbers could be dates, as volumes could too, find the likeliest.

    A header that names the date counts most, and then numbers that rise or fall steadily.
    """
    width = max(len(rows[number]) for number in bar_rows)
    merits = {}
    for i in range(min(_DATE_SEARCH_COLUMNS, width)):
        cells = [rows[number][i].strip() for number in bar_rows if len(rows[number]) > i]
        values = [float(cell.replace(",", ".")) for cell in cells if looks_like_numeric_date(cell)]
        roles = {classify_header(row[i]).role for row in rows[: bar_rows[-1]] if len(row) > i}
        has_date_header = "date" in roles
        has_price_header = bool(roles & set(PRICE_ROLES))
        if 2 * len(values) > len(bar_rows) and (has_date_header or not has_price_header):
            directions = np.sign(np.diff(values))
            is_ordered = abs(directions.sum()) >= 0.8 * np.abs(directions).sum()
            merits[i] = (has_date_header, is_ordered and directions.any(), is_ordered)
    return max(merits, key=merits.__getitem__, default=None)


def _belongs_to_table(row: Sequence[str], date_cell: int | None, date_column: int) -> bool:
    """Whether a row above the first bar is part of the table: it is dated, or all numbers."""
    if date_cell == date_column:
        return len(row) > 1
    has_damaged_date = len(row) > date_column and bool(re.match(r"\s*\d", row[date_column]))
    others = [cell for i, cell in enumerate(row) if i != date_column and cell.strip()]
    return has_damaged_date and bool(others) and all(map(looks_like_number, others))


def _first_table_row(
    rows: TextRows, date_cells: Sequence[int | None], bar_rows: Sequence[int], date_column: int
) -> int:
    """Find the row on which a table's data starts, given the rows that look like bars."""
    # Titles can hold a date and a number too, so a header that names the dates marks the start.
    headers = (
        number
        for number, row in enumerate(rows[: bar_rows[-1]])
        if len(row) > max(date_column, 1)
        and classify_header(row[date_column]).role == "date"
        and date_cells[number] is None
    )
    header = next(headers, -1)
    first = next(number for number in bar_rows if number > header)

    # The first rows may lack a price, or have a damaged date.
    for number in reversed(range(first)):
        if _belongs_to_table(rows[number], date_cells[number], date_column):
            first = number
        elif _filled_width(rows[number]):
            break
    return first


def _locate_bars(rows: TextRows, date_format: str | None) -> _Location:
    """Find the table in a file's first rows. Any row with a date and a number may be a bar."""
    date_cells = [_date_cell(row, date_format) for row in rows]
    bar_rows = [
        number
        for number, (row, date_cell) in enumerate(zip(rows, date_cells, strict=True))
        if date_cell is not None
        and any(looks_like_number(cell) for i, cell in enumerate(row) if i != date_cell)
    ]
    if not bar_rows:
        return _NO_BARS

    votes = Counter(date_cells[number] or 0 for number in bar_rows)
    column, bar_count = votes.most_common(1)[0]
    dates = [rows[number][column].strip() for number in bar_rows if date_cells[number] == column]

    # Bare numbers are weak evidence, so every column of them is weighed.
    if not date_format and all(map(looks_like_numeric_date, dates)):
        likeliest = _numeric_date_column(rows, bar_rows)
        if likeliest is None:
            return _NO_BARS
        column = likeliest
        bar_rows = [
            number
            for number in bar_rows
            if len(rows[number]) > column and looks_like_numeric_date(rows[number][column].strip())
        ]
        bar_count = len(bar_rows)
        for number in bar_rows:
            date_cells[number] = column

    return _Location(bar_count, _first_table_row(rows, date_cells, bar_rows, column), column)


def _no_table_error() -> NoTableError:
    """Make the error for a file or sheet in which no row looks like a bar."""
    return NoTableError(
        "no rows with a date and a price were found. If the dates are unusual, give "
        "--date-format; if the text is garbled, --encoding."
    )


def _split_rows(content: bytes, delimiter: str) -> Iterator[list[str]]:
    """Split UTF-8 text into rows of cells, lazily. A delimiter of two spaces means two or more."""
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline=None)
    if delimiter == "  ":
        return (re.split(" {2,}", line.strip()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _first_rows(content: bytes, delimiter: str, count: int) -> list[list[str]]:
    """Split the first `count` rows of a text into cells. Return none if they are not valid CSV."""
    try:
        return list(islice(_split_rows(content[:_SEARCH_BYTES], delimiter), count))
    except csv.Error:
        return []


def _plain_types(rows: TextRows, date_column: int) -> dict[int, pa.DataType]:
    """Give types to the columns that Arrow can convert as it reads, if `rows` leave no doubt.

    Every number must be plain, and one must prove a decimal point. Other columns stay text.
    """
    columns = [[cell for cell in column if cell] for column in zip(*rows, strict=False)]
    numeric = [
        i
        for i, cells in enumerate(columns)
        if i != date_column and any(map(looks_like_number, cells))
    ]
    numbers = [cell for i in numeric for cell in columns[i]]
    if not (all(map(_PLAIN_NUMBER.fullmatch, numbers)) and any(map(shows_decimal_point, numbers))):
        return {}

    # Whole numbers may be codes or times, with leading zeros to keep.
    types = {i: pa.float64() for i in numeric if any("." in cell for cell in columns[i])}
    if date_column < len(columns) and all(map(_ISO_DATE.fullmatch, columns[date_column])):
        types[date_column] = pa.timestamp("us")
    return types


def _regular_columns(
    body: pa.Buffer, delimiter: str, width: int, types: dict[int, pa.DataType]
) -> list[pa.ChunkedArray]:
    """Read rows of equal length into columns, with Arrow's fast reader.

    If a cell does not fit `types`, every column is read as text. Rows of another length raise
    `ArrowInvalid`.
    """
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
    """Read rows that may differ in length into columns of text, with Python's slower reader.

    The first `skip` rows are passed over. A bar with too many cells is an error, and so is a last
    one that is cut off. Other short bars are padded, and a note about them is returned.
    """
    rows = islice(_split_rows(content, delimiter), skip, None)
    chunks = []
    short_lines = []
    line = skip
    while batch := list(islice(rows, _BATCH_ROWS)):
        for row in batch:
            line += 1
            if len(row) == width or _date_cell(row[date_column:][:1], date_format) is None:
                continue
            if (filled := _filled_width(row)) > width:
                raise InputError(
                    f"line {line} has {filled} cells where {width} are expected. {_QUOTING_ADVICE}"
                )
            if len(row) < width and any(map(looks_like_number, row)):
                short_lines.append(line)

        # An extra row of full width makes sure of every column, and is then dropped from each.
        columns = islice(zip_longest(*batch, [""] * width, fillvalue=""), width)
        chunks.append(
            [pa.array([cell or None for cell in cells[:-1]], pa.string()) for cells in columns]
        )

    notes: tuple[str, ...] = ()
    if short_lines:
        if short_lines[-1] == line and not content.endswith((b"\n", b"\r")):
            raise InputError(
                f"line {line} is cut short. Fetch the file again, or delete that line."
            )
        notes = (f"{len(short_lines)} rows have too few cells, first on line {short_lines[0]}.",)
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)], notes


def _best_delimiter(content: bytes, date_format: str | None) -> tuple[str, TextRows, _Location]:
    """Find the delimiter that gives most bars. Also return the first rows and the table's place."""
    start = content[:_DELIMITER_BYTES]
    present = [delimiter for delimiter in _DELIMITER_NAMES if delimiter.encode() in start]
    # Spaces also stand inside dates and numbers, so they count only when nothing else fits.
    marks = [delimiter for delimiter in present if " " not in delimiter]
    spaces = [delimiter for delimiter in present if " " in delimiter]

    for row_limit in (_FEW_ROWS, _MANY_ROWS):
        for delimiters in (marks, spaces):
            if not delimiters:
                continue
            rows = {
                delimiter: _first_rows(content, delimiter, row_limit) for delimiter in delimiters
            }
            locations = {
                delimiter: _locate_bars(rows[delimiter], date_format) for delimiter in delimiters
            }
            bar_counts = {delimiter: found.bar_count for delimiter, found in locations.items()}
            best = max(delimiters, key=bar_counts.__getitem__)

            # A few bars may be only titles, so they are not enough while more rows can be tried.
            can_look_further = row_limit == _FEW_ROWS and len(rows[best]) == row_limit
            if bar_counts[best] >= (10 if can_look_further else 1):
                return best, rows[best], locations[best]
    raise _no_table_error()


def _width_and_mend_header(above: list[list[str]], body: TextRows, first_line: int) -> int:
    """Return how many cells make a row, and mend in place a header that is one cell short.

    The header is the last row of `above`. It may lack a cell over the times, or over row names.
    """
    widths = Counter(len(row) for row in body if _filled_width(row) > 1)
    width = widths.most_common(1)[0][0]
    if not above or _filled_width(above[-1]) < 2:
        return width

    header = above[-1]
    first_row = body[0]
    cell_count = _filled_width(first_row)
    roles = [classify_header(cell).role for cell in header]
    if len(header) == cell_count - 1 and "date" in roles and "time" not in roles:
        after_date = roles.index("date") + 1
        if looks_like_time(first_row[after_date]):
            header.insert(after_date, "time")

    if classify_header(header[0]).role != "date":
        if len(header) == cell_count - 1:
            header.insert(0, "")
        return width
    if len(header) < cell_count:
        raise InputError(f"line {first_line} has more cells than the header. {_QUOTING_ADVICE}")
    return max(width, _filled_width(header))


def _refuse_swallowed_rows(columns: list[pa.ChunkedArray], delimiter: str, first_line: int) -> None:
    """Raise an error if a stray quotation mark has turned the rows after it into one cell."""
    hidden_row = rf"[\r\n]\d[\d./-]{{5,}}[^\r\n]*{re.escape(delimiter[0])}"
    for column in filter(is_text, columns):
        longest_cell = pc.max(pc.binary_length(column)).as_py() or 0
        if longest_cell < _SHORTEST_ROW_BYTES:
            continue
        row = pc.index(pc.match_substring_regex(column, hidden_row), True).as_py()
        if row >= 0:
            raise InputError(f"line {first_line + row} opens a quotation mark and never closes it.")


def text_table(content: bytes, reading: ReaderSettings) -> Table:
    """Find the table in UTF-8 text, whatever its delimiter, and read it into columns."""
    delimiter, rows, (_, first_row, date_column) = _best_delimiter(content, reading.date_format)
    above = [list(row) for row in rows[:first_row] if _filled_width(row)]

    # A quoted cell can span several lines.
    lines_above = first_row + sum(cell.count("\n") for row in rows[:first_row] for cell in row)
    first_line = lines_above + 1
    line_ends = islice(re.finditer(b"\r\n|\r|\n", content), lines_above)
    body_start = max((line_end.end() for line_end in line_ends), default=0)

    width = _width_and_mend_header(above, rows[first_row:], first_line)
    has_user_format = reading.decimal or reading.date_format
    types = {} if has_user_format else _plain_types(rows[first_row : first_row + 10], date_column)

    columns = None
    notes: tuple[str, ...] = ()
    # Arrow does not skip the spaces that follow a delimiter.
    has_padding = " " in delimiter or f'{delimiter} "'.encode() in content[:_DELIMITER_BYTES]
    if not has_padding:
        with suppress(pa.ArrowInvalid):
            columns = _regular_columns(pa.py_buffer(content)[body_start:], delimiter, width, types)
    if columns is None:
        try:
            columns, notes = _ragged_columns(
                content, delimiter, first_row, width, date_column, reading.date_format
            )
        except csv.Error:
            raise InputError("a quotation mark is opened and never closed.") from None

    if content.find(b'"', body_start) >= 0:
        _refuse_swallowed_rows(columns, delimiter, first_line)
    read_as = {"delimiter": _DELIMITER_NAMES[delimiter]}
    return Table(above, columns, date_column, first_line, read_as, notes)


def _sheet_column(cells: Sequence[object]) -> pa.ChunkedArray:
    """Convert a sheet's column of cells to an Arrow column of floats or of text.

    It is floats if some cells are numbers and no other cell contains a digit.
    """
    numbers = [cell if type(cell) in (int, float) else None for cell in cells]
    texts = (str(cell) for cell, number in zip(cells, numbers, strict=True) if number is None)
    has_numbers = any(number is not None for number in numbers)
    if has_numbers and not any(re.search(r"\d", text) for text in texts):
        return pa.chunked_array([pa.array(numbers, pa.float64())])
    return text_column(map(cell_text, cells))


def sheet_table(cells: Sequence[Sequence[object]], reading: ReaderSettings) -> Table:
    """Find the table in a sheet's rows of cells, and convert it into columns."""
    rows = [[str(cell).removesuffix(".0") for cell in row] for row in cells[:_SHEET_ROWS]]
    bar_count, first_row, date_column = _locate_bars(rows, reading.date_format)
    if not bar_count:
        if cells and max(map(_filled_width, rows)) == 1:  # A CSV opened with the wrong delimiter.
            return text_table("\n".join(str(row[0]) for row in cells).encode() + b"\n", reading)
        raise _no_table_error()

    above = [row for row in rows[:first_row] if _filled_width(row)]
    columns = [_sheet_column(column) for column in zip(*cells[first_row:], strict=True)]
    return Table(above, columns, date_column, first_line=first_row + 1)
