"""Find which of the rows above a table names its columns, and which names its symbols."""

import re
from collections.abc import Sequence

from kalmanbt.feeds._currency import CODES
from kalmanbt.feeds.files._table import Table, fit_to_width
from kalmanbt.feeds.files._vocabulary import CLOSES, PRICE_ROLES, classify_header, is_previous

_FIELD = r"(?P<field>adj[ _.]*close|adjusted|close|open|high|low|volume)"
_JOINED_HEADERS = (rf"{_FIELD}[\s_.:|,-]+(?P<symbol>.+)", rf"(?P<symbol>.+?)[\s_.:|,-]+{_FIELD}")
_UNIT_OR_BLANK = re.compile(rf"\W*({'|'.join(CODES)}|GB[pX]|shares|units?)?\W*")


def _without_date(row: Sequence[str], date: int) -> list[str]:
    """Return a row's cells, apart from the one in the column of dates."""
    return [cell for i, cell in enumerate(row) if i != date]


def _count_roles(row: Sequence[str], date: int, roles: Sequence[str]) -> int:
    """Count the cells of a row that name one of `roles`, outside the column of dates."""
    return sum(classify_header(cell).role in roles for cell in _without_date(row, date))


def _candidate_rows(table: Table) -> list[list[str]]:
    """Pick those of the last rows above a table that could be headers, padded to its width."""
    width = len(table.columns)
    date = table.date_column
    padded = [
        [cell.strip().strip("\"'") for cell in fit_to_width(row, width)] for row in table.above
    ]

    # Rows of units or of dashes name nothing.
    rows = [
        row
        for row in padded[-4:]
        if not all(map(_UNIT_OR_BLANK.fullmatch, _without_date(row, date)))
    ]
    if any(classify_header(row[date]).role == "date" for row in rows):
        return rows

    # But with no other names, USD and JPY are symbols.
    for row in padded[-2:]:
        codes = [cell for cell in _without_date(row, date) if cell.isalpha()]
        is_header = not rows or classify_header(row[date]).role == "date"
        if is_header and row not in rows and 0 < len(set(codes)) == len(codes):
            rows.append(row)
    return rows


def header_rows(table: Table) -> tuple[list[str], list[str] | None]:
    """Return each column's header, and each column's symbol if a second row gives one.

    The symbols may stand above or below the headers. A table with no header gets empty ones.
    """
    width = len(table.columns)
    date = table.date_column
    rows = _candidate_rows(table)

    last_two = range(len(rows))[-2:]
    with_close = [number for number in last_two if _count_roles(rows[number], date, CLOSES)]
    if not with_close:
        if rows and 2 * sum(map(bool, rows[-1])) >= width:  # The last row is at least half full.
            return rows[-1], None
        return [""] * width, None

    # The row that names the most prices gives the fields. The lower row wins a tie.
    field_row = max(
        reversed(with_close), key=lambda number: _count_roles(rows[number], date, PRICE_ROLES)
    )
    headers = rows[field_row]
    if len(rows) == 1:
        return headers, None

    has_row_below = field_row < len(rows) - 1
    neighbour = rows[field_row + 1] if has_row_below else rows[field_row - 1]
    fields = _without_date(headers, date)
    names = set(_without_date(neighbour, date))

    repeats_close = any(
        fields.count(cell) > 1 for cell in fields if classify_header(cell).role in CLOSES
    )
    one_name_below = has_row_below and len(names) == 1
    several_names_below = has_row_below and len(names) > 1
    has_merged_cells = several_names_below and "" in fields
    if repeats_close or has_merged_cells or one_name_below:
        return _fill_right(headers, date), _fill_right(neighbour, date)
    if several_names_below and len(set(fields)) == 1:
        return neighbour, None
    return headers, None


def _fill_right(row: list[str], date: int) -> list[str]:
    """Fill each blank header after the `date` column from its left, to undo merged cells."""
    filled = list(row)
    for i in range(date + 2, len(row)):
        filled[i] = filled[i] or filled[i - 1]
    return filled


def split_joined_headers(headers: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split headers such as KO_Close or Close KO into a row of fields and a row of symbols.

    Any other header stays as it is, and its symbol is empty.
    """
    fields = list(headers)
    symbols = [""] * len(headers)
    for i, header in enumerate(headers):
        bare_header = re.sub("[()']", "", header)
        for pattern in _JOINED_HEADERS:
            match = re.fullmatch(pattern, bare_header, re.IGNORECASE)
            if match and not is_previous(header):
                fields[i] = match["field"]
                symbols[i] = match["symbol"]
                break
    return fields, symbols
