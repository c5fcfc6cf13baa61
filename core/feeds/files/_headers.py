"""Which of the rows above a table name its columns, and which name its symbols."""

import re
from collections.abc import Sequence

from kalmanbt.feeds._currency import CODES
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import CLOSES, PRICE_ROLES, is_previous, meaning

_FIELD = r"(?P<field>adj[ _.]*close|adjusted|close|open|high|low|volume)"
_JOINED = (rf"{_FIELD}[\s_.:|,-]+(?P<symbol>.+)", rf"(?P<symbol>.+?)[\s_.:|,-]+{_FIELD}")
_UNIT = re.compile(rf"\W*({'|'.join(CODES)}|GB[pX]|shares|units?)?\W*")


def header_rows(table: Table) -> tuple[list[str], list[str] | None]:
    """The row that names the columns, and the row of symbols that may stand next to it."""
    width, date = len(table.columns), table.date_column
    padded = [
        [c.strip().strip("\"'") for c in [*row, *[""] * width][:width]] for row in table.above
    ]
    # Rows of units or of dashes name nothing. But with no other names, USD and JPY are symbols.
    rows = [
        row
        for row in padded[-4:]
        if not all(_UNIT.fullmatch(cell) for i, cell in enumerate(row) if i != date)
    ]
    if not any(meaning(row[date])[0] == "date" for row in rows):
        for row in padded[-2:]:
            codes = [cell for i, cell in enumerate(row) if i != date and cell.isalpha()]
            is_header = not rows or meaning(row[date])[0] == "date"
            if is_header and row not in rows and 0 < len(set(codes)) == len(codes):
                rows.append(row)

    def closes(row: list[str]) -> int:
        return sum(meaning(cell)[0] in CLOSES for i, cell in enumerate(row) if i != date)

    def known(row: list[str]) -> int:
        return sum(meaning(cell)[0] in PRICE_ROLES for i, cell in enumerate(row) if i != date)

    named = [n for n, row in enumerate(rows) if closes(row) and n >= len(rows) - 2]
    if not named:
        full = [row for row in rows[-1:] if 2 * sum(map(bool, row)) >= width]
        return (full[0] if full else [""] * width), None
    at = max(reversed(named), key=lambda n: known(rows[n]))
    beside = rows[at + 1 : at + 2] or rows[max(at - 1, 0) : at]
    cells = [cell for i, cell in enumerate(rows[at]) if i != date]
    repeats = max(cells.count(cell) for cell in cells if meaning(cell)[0] in CLOSES) > 1
    others = {cell for row in beside for i, cell in enumerate(row) if i != date}
    merged = "" in cells and len(others) > 1 and at < len(rows) - 1
    if not beside or not (repeats or merged or (len(others) == 1 and at < len(rows) - 1)):
        if beside and len(others) > 1 and at < len(rows) - 1 and len(set(cells)) == 1:
            return beside[0], None
        return rows[at], None
    return _fill_right(rows[at], date), _fill_right(beside[0], date)


def _fill_right(row: list[str], date: int) -> list[str]:
    """A merged cell leaves blanks to its right."""
    filled = list(row)
    for i in range(date + 2, len(row)):
        filled[i] = filled[i] or filled[i - 1]
    return filled


def split_joined_headers(headers: Sequence[str]) -> tuple[list[str], list[str]]:
    """Headers such as KO_Close or Close KO, as a row of fields and a row of symbols."""
    fields, symbols = list(headers), [""] * len(headers)
    for i, header in enumerate(headers):
        for pattern in _JOINED:
            match = re.fullmatch(pattern, re.sub("[()']", "", header), re.IGNORECASE)
            if match and not is_previous(header) and not symbols[i]:
                fields[i], symbols[i] = match["field"], match["symbol"]
    return fields, symbols
