"""Split a broker's export into tables, whose cells are looked up by their column's role."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.brokers._vocabulary import (
    CASH,
    DERIVATIVE,
    OPTION_NAME,
    OPTION_SYMBOL,
    TOTAL,
    columns_for,
    find_event,
)
from kalmanbt.feeds import parse_timezone
from kalmanbt.feeds.files import (
    Grid,
    decimal_mark,
    infer_date_format,
    looks_like_date,
    looks_like_number,
    looks_like_time,
    normalise_text,
    parse_dates,
    parse_numbers,
    proven_decimal_marks,
    read_grids,
)
from kalmanbt.numerics import Floats
from kalmanbt.settings import ReaderSettings
from kalmanbt.storage import File, expand_path

_QUANTITY_ROLES = ("quantity", "filled", "long")
_NUMBER_ROLES = (*_QUANTITY_ROLES, "short", "mark", "price", "value", "amount", "fee")
# Some statements begin each line with its table's name and one of these.
_LINE_TAGS = ("Header", "Data", "Total", "SubTotal", "Notes")
# Such statements repeat the same positions and trades in many other tables.
_MAIN_TABLES = re.compile(
    r"(?i)((long|short) )?(open )?(positions|holdings)|trades|transactions|transaction history|"
    r"deposits.*|dividends|payment in lieu.*|withholding tax|(broker )?interest( paid| received)?|"
    r"(other )?fees"
)
_TICKER = re.compile(r"[A-Z0-9.^=&/-]{1,12}")
_HEADING = re.compile(r"(?i)stocks?|equit\w+|etfs?|funds?|long|short|positions|cash|trades")
# A strike, an expiry, or the right to buy or sell.
_CONTRACT_TERM = re.compile(r"[1-9]|^(?i:c|p|call|put)$")
_MULTIPLIER_OVER_ONE = re.compile(r"(?!1([.,]0*)?$)[1-9][\d.,]*")
_CURRENCY_PAIR = re.compile(r"[A-Z]{3}\.[A-Z]{3}")
# A longer line of text is a remark, and not a heading.
_MAX_HEADING_WORDS = 4
_EMPTY_CELLS = ("", "na", "nan", "none", "null")


def _to_arrow(cells: Sequence[str]) -> pa.ChunkedArray:
    """Convert cells to an Arrow column of text, with nulls for the empty ones."""
    return pa.chunked_array([pa.array([cell or None for cell in cells], pa.string())])


@dataclass
class Statement:
    """A broker's file, split into cells by one delimiter.

    `rows` are all that the file has, and `tables` those parts that have a known header. `reading`
    has the user's options for reading files.
    """

    reading: ReaderSettings
    delimiter: str
    rows: list[list[str]] = field(default_factory=list)
    tables: list["BrokerTable"] = field(default_factory=list)

    @cached_property
    def decimal_mark(self) -> str:
        """The file's decimal mark: "." or ",".

        A mark that its numbers prove comes before --decimal, which may be meant for the prices.
        """
        cells = {
            row.cells[column]
            for table in self.tables
            for role in _NUMBER_ROLES
            for column in table.columns(role)
            for row in table.rows
        }
        proved = proven_decimal_marks(cells)
        if len(proved) == 1:
            return proved.pop()
        if self.reading.decimal:
            return self.reading.decimal

        numbers = [cell for row in self.rows for cell in row if looks_like_number(cell)]
        numbers = [cell for cell in numbers if not looks_like_date(cell)]
        return decimal_mark([_to_arrow(sorted(cells))], [_to_arrow(numbers)], self.delimiter == ";")

    def parse_times(self, texts: Sequence[str]) -> pd.DatetimeIndex:
        """Parse cells as local times with no zone, with NaT where there is no date.

        Any date in the file may settle whether days or months come first. Times that state their
        offset from UTC are converted to --timezone, if that is given.
        """
        texts = [re.sub(r"(?i).* as of |;", " ", text).strip() for text in texts]
        texts = [re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)\b", r"\1-\2-\3", text) for text in texts]
        texts = [text if re.search(r"\d", text) else "" for text in texts]
        if not any(texts):
            return pd.DatetimeIndex([pd.NaT] * len(texts))

        try:
            stamps = parse_dates(_to_arrow(texts), None, None)
        except InputError:
            all_days = re.findall(r"\b\d\d?[-/]\d\d?[-/]\d{2,4}\b", str(self.rows))
            first_day = next(filter(None, texts)).split()[0].rstrip(",")
            date_format = infer_date_format(first_day, all_days) or self.reading.date_format
            if not date_format:
                raise
            stamps = parse_dates(_to_arrow(texts), None, date_format)
        if self.reading.date_format and np.isnat(stamps.clock).all():
            with suppress(InputError):
                stamps = parse_dates(_to_arrow(texts), None, self.reading.date_format)

        if stamps.offset is None or self.reading.timezone is None:
            return pd.DatetimeIndex(stamps.clock)
        utc = pd.DatetimeIndex(stamps.clock - stamps.offset, tz="UTC")
        return utc.tz_convert(parse_timezone(self.reading.timezone)).tz_localize(None)


@dataclass(eq=False)
class BrokerTable:
    """One table of a statement: a header and the rows under it. Columns are parsed on demand.

    `title` is the heading above it. `place` names its sheet, if any, as a prefix for errors.
    """

    statement: Statement
    title: str
    headers: list[str]
    place: str
    rows: list["Row"] = field(default_factory=list)
    _columns: dict[str, list[int]] = field(default_factory=dict)
    _numbers: dict[int, Floats] = field(default_factory=dict)
    _times: dict[int, pd.DatetimeIndex] = field(default_factory=dict)

    def columns(self, role: str) -> list[int]:
        """Return the numbers of the columns that could play a role, the likeliest first."""
        if role not in self._columns:
            self._columns[role] = columns_for(self.headers, role)
        return self._columns[role]

    def has(self, *roles: str) -> bool:
        """Whether the table has a column for any of the roles."""
        return any(map(self.columns, roles))

    def numbers(self, column: int) -> Floats:
        """Return a column as numbers, one for each row, with NaN where a cell has none."""
        if column not in self._numbers:
            cells = _to_arrow([row.cells[column] for row in self.rows])
            self._numbers[column] = parse_numbers(cells, self.statement.decimal_mark)[0]
        return self._numbers[column]

    def times(self, column: int) -> pd.DatetimeIndex:
        """Return a column as times, one for each row, with NaT where a cell has no date."""
        if column not in self._times:
            cells = [row.cells[column] for row in self.rows]
            self._times[column] = self.statement.parse_times(
                ["" if looks_like_time(cell) else cell for cell in cells]
            )
        return self._times[column]

    def number_column(self, role: str) -> int | None:
        """Return a role's likeliest column that has a number in it, or else just its likeliest.

        A header is not enough: "Position" may hold the words long and short.
        """
        candidates = self.columns(role)
        for column in candidates:
            if any(looks_like_number(row.cells[column]) for row in self.rows):
                return column
        return candidates[0] if candidates else None

    @property
    def lists_shares(self) -> bool:
        """Whether the table has columns for a symbol and a quantity."""
        return self.has("symbol") and self.has(*_QUANTITY_ROLES)

    @cached_property
    def lists_trades(self) -> bool | None:
        """True if the table lists trades, False if positions, and None if it could be either."""
        if re.search(r"(?i)position|holding", self.title) and not self.has("action"):
            return False
        if not self.has("date"):
            return False
        if re.search(r"(?i)^(trades|transactions|executions|fills)", self.title):
            return True

        actions = (text for row in self.rows for text in row.texts("action"))
        buys_or_sells = any(find_event(text) in ("buy", "sell") for text in actions)
        if self.has("held") or (self.has("opened", "snapshot") and not buys_or_sells):
            return False
        if buys_or_sells or (self.has("price") and self.has("fee")):
            return True
        return None if self.has("price") else False


@dataclass(frozen=True, eq=False)
class Row:
    """One row of a broker's table, whose cells are looked up by their column's role.

    `number_in_table` counts from 0, and `line` from 1 at the top of the file or sheet. `heading` is
    the last short line of text above the row, such as "Short positions".
    """

    table: BrokerTable
    number_in_table: int
    line: int
    cells: list[str]
    heading: str

    def error(self, problem: str) -> InputError:
        """Make an error that gives this row's line and its `problem`."""
        return InputError(f"{self.table.place}line {self.line}: {problem}")

    def texts(self, role: str) -> list[str]:
        """Return the row's cells for a role, the likeliest first, without blanks such as N/A."""
        cells = (self.cells[column] for column in self.table.columns(role))
        return [cell for cell in cells if normalise_text(cell) not in _EMPTY_CELLS]

    def text(self, role: str) -> str:
        """Return the row's likeliest cell for a role that is not blank, or else an empty text."""
        return next(iter(self.texts(role)), "")

    def number(self, role: str, column: int | None = None) -> float | None:
        """Return the row's number for a role, or in a given column. A cell with no digit is None.

        A cell that has digits but is no number raises an InputError.
        """
        if column is None:
            column = self.table.number_column(role)
        if column is None or not re.search(r"\d", self.cells[column]):
            return None

        value = self.table.numbers(column)[self.number_in_table]
        if not np.isfinite(value):
            raise self.error(
                f"{self.cells[column]!r} under {self.table.headers[column]!r} is not a number."
            )
        return float(value)

    def time(self, role: str) -> pd.Timestamp | None:
        """Return the row's likeliest date for a role, or None. A time of day alone is no date."""
        for column in self.table.columns(role):
            cell = self.cells[column]
            if re.search(r"\d", cell) and not looks_like_time(cell):
                moment = self.table.times(column)[self.number_in_table]
                if pd.isna(moment):
                    raise self.error(f"{cell!r} is not a date. Give --date-format.")
                return moment
        return None

    @property
    def label(self) -> str:
        """The row's first cell that is not empty."""
        return next(filter(None, self.cells))

    @property
    def is_total(self) -> bool:
        """Whether the row's first cell, or its symbol, calls it a total or a subtotal."""
        return any(TOTAL.search(text) for text in (self.label, self.text("symbol")))

    @property
    def is_derivative(self) -> bool:
        """Whether the row is for an option, a future, a bond or a currency, and so not shares."""
        categories = [*self.texts("asset"), *self.texts("kind")]
        heading_may_cover_shares = re.search(r"(?i)stock|equities|&|\band\b", self.heading)
        if not heading_may_cover_shares:
            categories.append(self.heading)
        for category in categories:
            if DERIVATIVE.search(category) and not re.search("(?i)etf|fund", category):
                return True

        symbol = self.text("symbol")
        names = [symbol, *self.texts("name")]
        if OPTION_SYMBOL.search(symbol) or any(map(OPTION_NAME.search, names)):
            return True
        if any(_CONTRACT_TERM.search(text) for text in self.texts("contract")):
            return True
        if _MULTIPLIER_OVER_ONE.fullmatch(self.text("multiplier")):
            return True
        return self.text("asset") == "CASH" and bool(_CURRENCY_PAIR.fullmatch(symbol))

    @property
    def mentions_cash(self) -> bool:
        """Whether the row's label, symbol, name or asset class suggests cash or a money fund."""
        texts = [self.label, *self.texts("symbol"), *self.texts("name"), *self.texts("asset")]
        return any(map(CASH.search, texts))

    def require_consistent(self, shares: float, price: float | None, value: float | None) -> None:
        """Raise an InputError if `value` is 100, 1,000 or 1/1,000 times shares times price.

        Such a ratio betrays a quantity in contracts or lots, or a misread decimal mark.
        """
        ratio = abs(value / (shares * price)) if shares and price and value else 1.0
        if any(abs(ratio / wrong - 1) < 0.02 for wrong in (100, 1000, 0.001)):
            raise self.error(
                f"{abs(shares):g} shares at {price:g} are not worth {abs(value or 0):,.2f}. Are "
                "these contracts or lots? If the decimal mark was misread, give --decimal."
            )


def _is_header(cells: Sequence[str]) -> bool:
    """Whether a line heads columns for a symbol and a quantity, or for a date and an amount."""
    if any(map(looks_like_number, cells)):
        return False
    has_quantity = any(columns_for(cells, role) for role in _QUANTITY_ROLES)
    has_shares = has_quantity and columns_for(cells, "symbol")
    return bool(has_shares or (columns_for(cells, "date") and columns_for(cells, "amount")))


def _is_heading(cells: Sequence[str], table: BrokerTable | None) -> bool:
    """Whether a line is a heading or a note, and not a row of a table.

    Such a line has one filled cell. A lone ticker or quantity in its own column of `table` is an
    incomplete row instead.
    """
    filled = [column for column, cell in enumerate(cells) if cell]
    if len(filled) > 1:
        return False

    column = filled[0]
    text = cells[column]
    if table and looks_like_number(text) and column in table.columns("quantity"):
        return False
    is_ticker = _TICKER.fullmatch(text) and not (_HEADING.fullmatch(text) or DERIVATIVE.match(text))
    return not (table and is_ticker and column in table.columns("symbol"))


def _append_row(table: BrokerTable, cells: list[str], line: int, heading: str) -> None:
    """Add a line to a table, padded to its header's width. Raise if it has cells beyond that."""
    width = len(table.headers)
    padded = (cells + [""] * width)[:width]
    row = Row(table, len(table.rows), line, padded, heading)
    if any(cells[width:]):
        raise row.error("it has more cells than the header. Put 1,000 in quotes.")
    table.rows.append(row)


def _find_tables(grid: Grid, statement: Statement) -> Iterator[BrokerTable]:
    """Yield the tables in a file or sheet, and add all its lines to the statement's `rows`.

    A table is yielded at its header, and gains its rows as the iteration goes on.
    """
    has_tags = any(row[1:2] == ["Header"] for row in grid.rows)
    place = f"sheet {grid.title!r}, " if grid.title else ""
    table = None
    heading = grid.title
    follows_gap = False

    for line, cells in enumerate(grid.rows, 1):
        if has_tags and len(cells) > 1 and cells[1] in _LINE_TAGS:
            heading, tag, *cells = cells
            if tag == "Header":
                table = None
            statement.rows.append(cells)
            if tag not in ("Header", "Data") or not _MAIN_TABLES.fullmatch(heading):
                continue
        else:
            statement.rows.append(cells)
        if not any(cells):
            follows_gap = True
            continue

        filled = sum(map(bool, cells))
        is_text = not any(map(looks_like_number, cells))
        if filled > 1 and _is_header(cells):
            table = BrokerTable(statement, heading, cells, place)
            yield table
        elif _is_heading(cells, table):
            text = next(filter(None, cells))
            if len(text.split()) <= _MAX_HEADING_WORDS:
                heading = text
            continue
        elif follows_gap and is_text and not _TICKER.fullmatch(cells[0]):
            # A remark, or the header of a table about something else, which ends this one.
            next_line = grid.rows[line] if line < len(grid.rows) else []
            filled_below = sum(map(bool, next_line))
            if filled >= filled_below > 2:
                table = None
        elif table is not None:
            _append_row(table, cells, line, heading)
        follows_gap = False


def read_statement(file: File, reading: ReaderSettings) -> Statement:
    """Read a broker's file, with whichever delimiter gives the most columns under known headers."""
    by_delimiter: dict[str, Statement] = {}
    for grid in read_grids(expand_path(file), reading):
        statement = by_delimiter.setdefault(grid.delimiter, Statement(reading, grid.delimiter))
        statement.tables += _find_tables(grid, statement)
    return max(
        by_delimiter.values(),
        key=lambda statement: sum(len(table.headers) for table in statement.tables),
        default=Statement(reading, ""),
    )
