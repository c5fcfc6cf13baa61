"""A broker's export as tables, whose cells are asked for by what they mean."""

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
    event_in,
)
from kalmanbt.feeds import named_zone
from kalmanbt.feeds.files import (
    Grid,
    decimal_mark,
    grids_of_text,
    looks_like_date,
    looks_like_number,
    looks_like_time,
    marks_proved,
    parse_dates,
    parse_numbers,
    plain,
    settled_format,
)
from kalmanbt.numerics import Floats
from kalmanbt.settings import Reading
from kalmanbt.storage import File, expanded

_QUANTITIES = ("quantity", "filled", "long")
_NUMBERS = (*_QUANTITIES, "short", "mark", "price", "value", "amount", "fee")
# Some statements begin each line with its table's name and one of these.
_LINE_KINDS = ("Header", "Data", "Total", "SubTotal", "Notes")
# Such statements repeat the same positions and trades in many other tables.
_MAIN_TABLES = re.compile(
    r"(?i)((long|short) )?(open )?(positions|holdings)|trades|transactions|transaction history|"
    r"deposits.*|dividends|payment in lieu.*|withholding tax|(broker )?interest( paid| received)?|"
    r"(other )?fees"
)
_TICKER = re.compile(r"[A-Z0-9.^=&/-]{1,12}")
_HEADING = re.compile(r"(?i)stocks?|equit\w+|etfs?|funds?|long|short|positions|cash|trades")


def _arrow(cells: Sequence[str]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array([cell or None for cell in cells], pa.string())])


@dataclass
class Statement:
    """`rows` are all that the file has, and `tables` those parts that have a known header."""

    reading: Reading
    delimiter: str
    rows: list[list[str]] = field(default_factory=list)
    tables: list["BrokerTable"] = field(default_factory=list)

    @cached_property
    def decimal_mark(self) -> str:
        """What the numbers prove comes before --decimal, which may be meant for the prices."""
        cells = {
            row.cells[at]
            for table in self.tables
            for role in _NUMBERS
            for at in table.columns(role)
            for row in table.rows
        }
        if len(proved := marks_proved(cells)) == 1:
            return proved.pop()
        others = [cell for row in self.rows for cell in row if looks_like_number(cell)]
        own, rest = [_arrow(sorted(cells))], [_arrow([c for c in others if not looks_like_date(c)])]
        return self.reading.decimal or decimal_mark(own, rest, self.delimiter == ";")

    def times(self, texts: Sequence[str]) -> pd.DatetimeIndex:
        """NaT where there is no date. Any date in the file may settle the order of its fields."""
        texts = [re.sub(r"(?i).* as of |;", " ", text).strip() for text in texts]
        texts = [re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)\b", r"\1-\2-\3", text) for text in texts]
        texts = [text if re.search(r"\d", text) else "" for text in texts]
        if not any(texts):
            return pd.DatetimeIndex([pd.NaT] * len(texts))
        try:
            stamps = parse_dates(_arrow(texts), None, None)
        except InputError:
            everywhere = re.findall(r"\b\d\d?[-/]\d\d?[-/]\d{2,4}\b", str(self.rows))
            day = next(filter(None, texts)).split()[0].rstrip(",")
            if not (settled := settled_format(day, everywhere) or self.reading.date_format):
                raise
            stamps = parse_dates(_arrow(texts), None, settled)
        if self.reading.date_format and np.isnat(stamps.clock).all():
            with suppress(InputError):
                stamps = parse_dates(_arrow(texts), None, self.reading.date_format)
        if stamps.offset is None or self.reading.timezone is None:
            return pd.DatetimeIndex(stamps.clock)
        utc = pd.DatetimeIndex(stamps.clock - stamps.offset, tz="UTC")
        return utc.tz_convert(named_zone(self.reading.timezone)).tz_localize(None)


@dataclass(eq=False)
class BrokerTable:
    statement: Statement
    title: str
    headers: list[str]
    place: str
    rows: list["Row"] = field(default_factory=list)
    _columns: dict[str, list[int]] = field(default_factory=dict)
    _numbers: dict[int, Floats] = field(default_factory=dict)
    _times: dict[int, pd.DatetimeIndex] = field(default_factory=dict)

    def columns(self, role: str) -> list[int]:
        if role not in self._columns:
            self._columns[role] = columns_for(self.headers, role)
        return self._columns[role]

    def has(self, *roles: str) -> bool:
        """Whether it has a column for any of the roles."""
        return any(map(self.columns, roles))

    def numbers(self, column: int) -> Floats:
        if column not in self._numbers:
            cells = _arrow([row.cells[column] for row in self.rows])
            self._numbers[column] = parse_numbers(cells, self.statement.decimal_mark)[0]
        return self._numbers[column]

    def times(self, column: int) -> pd.DatetimeIndex:
        if column not in self._times:
            cells = [row.cells[column] for row in self.rows]
            self._times[column] = self.statement.times(
                ["" if looks_like_time(cell) else cell for cell in cells]
            )
        return self._times[column]

    def number_column(self, role: str) -> int | None:
        """The likeliest with a number in it: "Position" may hold the words long and short."""
        own = self.columns(role)
        filled = (at for at in own if any(looks_like_number(row.cells[at]) for row in self.rows))
        return next(filled, own[0] if own else None)

    @property
    def lists_shares(self) -> bool:
        return self.has("symbol") and self.has(*_QUANTITIES)

    @cached_property
    def lists_trades(self) -> bool | None:
        """Trades or positions? None where the table could be either."""
        if re.search(r"(?i)position|holding", self.title) and not self.has("action"):
            return False
        acts = any(
            event_in(text) in ("buy", "sell") for r in self.rows for text in r.texts("action")
        )
        if not self.has("date"):
            return False
        if re.search(r"(?i)^(trades|transactions|executions|fills)", self.title):
            return True
        if self.has("held") or (self.has("opened", "snapshot") and not acts):
            return False
        if acts or (self.has("price") and self.has("fee")):
            return True
        return None if self.has("price") else False


@dataclass(frozen=True, eq=False)
class Row:
    """`heading` is the last short line of text above it, such as "Short positions"."""

    table: BrokerTable
    number_in_table: int
    line: int
    cells: list[str]
    heading: str

    def fault(self, problem: str) -> InputError:
        return InputError(f"{self.table.place}line {self.line}: {problem}")

    def texts(self, role: str) -> list[str]:
        """Its cells for a role, the likeliest first, but for those that say nothing."""
        cells = (self.cells[at] for at in self.table.columns(role))
        return [cell for cell in cells if plain(cell) not in ("", "na", "nan", "none", "null")]

    def text(self, role: str) -> str:
        return next(iter(self.texts(role)), "")

    def number(self, role: str, column: int | None = None) -> float | None:
        """None for a cell with no digit."""
        at = self.table.number_column(role) if column is None else column
        if at is None or not re.search(r"\d", self.cells[at]):
            return None
        if not np.isfinite(value := self.table.numbers(at)[self.number_in_table]):
            raise self.fault(
                f"{self.cells[at]!r} under {self.table.headers[at]!r} is not a number."
            )
        return float(value)

    def time(self, role: str) -> pd.Timestamp | None:
        for at in self.table.columns(role):
            if re.search(r"\d", self.cells[at]) and not looks_like_time(self.cells[at]):
                if pd.isna(moment := self.table.times(at)[self.number_in_table]):
                    raise self.fault(f"{self.cells[at]!r} is not a date. Give --date-format.")
                return moment
        return None

    @property
    def label(self) -> str:
        return next(filter(None, self.cells))

    @property
    def is_total(self) -> bool:
        return any(TOTAL.search(text) for text in (self.label, self.text("symbol")))

    @property
    def is_derivative(self) -> bool:
        """An option, a future, a bond or a currency: anything whose quantity is not shares."""
        kinds = [*self.texts("asset"), *self.texts("kind")]
        is_mixed = re.search(r"(?i)stock|equities|&|\band\b", self.heading)
        kinds += [] if is_mixed else [self.heading]
        symbol, multiplier = self.text("symbol"), self.text("multiplier")
        return bool(
            any(DERIVATIVE.search(kind) and not re.search("(?i)etf|fund", kind) for kind in kinds)
            or OPTION_SYMBOL.search(symbol)
            or any(map(OPTION_NAME.search, [symbol, *self.texts("name")]))
            or any(re.search(r"[1-9]|^(?i:c|p|call|put)$", t) for t in self.texts("contract"))
            or re.fullmatch(r"(?!1([.,]0*)?$)[1-9][\d.,]*", multiplier)
            or (self.text("asset") == "CASH" and re.fullmatch(r"[A-Z]{3}\.[A-Z]{3}", symbol))
        )

    @property
    def says_cash(self) -> bool:
        texts = [self.label, *self.texts("symbol"), *self.texts("name"), *self.texts("asset")]
        return any(map(CASH.search, texts))

    def require_consistent(self, shares: float, price: float | None, value: float | None) -> None:
        """A value that is out by a hundred or a thousand betrays contracts, or a misread mark."""
        ratio = abs(value / (shares * price)) if shares and price and value else 1.0
        if any(abs(ratio / wrong - 1) < 0.02 for wrong in (100, 1000, 0.001)):
            raise self.fault(
                f"{abs(shares):g} shares at {price:g} are not worth {abs(value or 0):,.2f}. Are "
                "these contracts or lots? If the decimal mark was misread, give --decimal."
            )


def _is_header(cells: Sequence[str]) -> bool:
    if any(map(looks_like_number, cells)):
        return False
    has_quantity = any(columns_for(cells, role) for role in _QUANTITIES)
    has_shares = has_quantity and columns_for(cells, "symbol")
    return bool(has_shares or (columns_for(cells, "date") and columns_for(cells, "amount")))


def _is_heading(cells: Sequence[str], table: BrokerTable | None) -> bool:
    """Whether a line is text around the tables. A ticker alone is a row that lacks its shares."""
    filled = [at for at, cell in enumerate(cells) if cell]
    if len(filled) > 1:
        return False
    text = cells[filled[0]]
    if table and looks_like_number(text) and filled[0] in table.columns("quantity"):
        return False
    is_ticker = _TICKER.fullmatch(text) and not (_HEADING.fullmatch(text) or DERIVATIVE.match(text))
    return not (table and is_ticker and filled[0] in table.columns("symbol"))


def _tables(grid: Grid, statement: Statement) -> Iterator[BrokerTable]:
    is_tagged = any(row[1:2] == ["Header"] for row in grid.rows)
    place = f"sheet {grid.title!r}, " if grid.title else ""
    table, heading, follows_gap = None, grid.title, False
    for line, cells in enumerate(grid.rows, 1):
        if is_tagged and cells[1:2] and cells[1] in _LINE_KINDS:
            heading, kind, cells = cells[0], cells[1], cells[2:]
            table = None if kind == "Header" else table
            statement.rows.append(cells)
            if kind not in _LINE_KINDS[:2] or not _MAIN_TABLES.fullmatch(heading):
                continue
        else:
            statement.rows.append(cells)
        if not any(cells):
            follows_gap = True
            continue
        filled, is_text = sum(map(bool, cells)), not any(map(looks_like_number, cells))
        if filled > 1 and _is_header(cells):
            yield (table := BrokerTable(statement, heading, cells, place))
        elif _is_heading(cells, table):
            text = next(filter(None, cells))
            heading = text if len(text.split()) <= 4 else heading
            continue
        elif follows_gap and is_text and not _TICKER.fullmatch(cells[0]):
            # A remark, or the header of a table about something else.
            below = sum(sum(map(bool, row)) for row in grid.rows[line : line + 1])
            table = None if filled >= below > 2 else table
        elif table is not None:
            width = len(table.headers)
            row = Row(table, len(table.rows), line, [*cells, *[""] * width][:width], heading)
            if any(cells[width:]):
                raise row.fault("it has more cells than the header. Put 1,000 in quotes.")
            table.rows.append(row)
        follows_gap = False


def read_statement(file: File, reading: Reading) -> Statement:
    """With whichever delimiter gives the most columns under known headers."""
    by_delimiter: dict[str, Statement] = {}
    for grid in grids_of_text(expanded(file), reading):
        statement = by_delimiter.setdefault(grid.delimiter, Statement(reading, grid.delimiter))
        statement.tables += _tables(grid, statement)
    return max(
        by_delimiter.values(),
        key=lambda each: sum(len(table.headers) for table in each.tables),
        default=Statement(reading, ""),
    )
