"""Turn a table into price series: parse it, split it by symbol, and account for every row."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt import InputError, join_names
from kalmanbt.feeds._currency import canonical_currency
from kalmanbt.feeds._price_series import Flaw, PriceSeries
from kalmanbt.feeds.files._actions import (
    Actions,
    action_columns,
    extract_action_cells,
    parse_actions,
)
from kalmanbt.feeds.files._bars import build_series
from kalmanbt.feeds.files._columns import Layout, Roles, find_layout
from kalmanbt.feeds.files._company_codes import CompanyCodes
from kalmanbt.feeds.files._currency_marks import column_currency
from kalmanbt.feeds.files._dates import distinct_texts, looks_like_date, parse_dates
from kalmanbt.feeds.files._local_time import bar_index
from kalmanbt.feeds.files._numbers import is_text, looks_like_number
from kalmanbt.feeds.files._price_values import (
    RowErrors,
    Values,
    choose_decimal_mark,
    parse_other_columns,
    parse_prices,
    price_columns,
    remove_midpoint_signs,
    use_adjusted_close,
)
from kalmanbt.feeds.files._side_by_side import split_tables
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import classify_header
from kalmanbt.numerics import Bools, Ints
from kalmanbt.settings import ReaderSettings

# Some of a table's rows.
Rows = slice | Ints
# If a larger share of the rows has no readable date, the other dates were misread too.
_MAX_UNDATED_SHARE = 0.05


class _ParsedColumns(NamedTuple):
    """One symbol's columns, parsed over all the table's rows. A long table's symbols share them.

    `owner` is their key in `Layout.symbols`. `prices` are by role, and `others` by header.
    `errors` are for the rows with an unreadable price, and `notes` for the user.
    """

    owner: str
    prices: Values
    others: Values
    actions: Actions
    errors: RowErrors
    notes: tuple[str, ...]


class _RowGroup(NamedTuple):
    """The rows of a table that make one price series, with any notes for the user.

    `label` is their symbol or company code, and is empty if no column gives one. `flaws` say where
    the symbol passes from one company to another.
    """

    label: str
    rows: Rows
    flaws: list[Flaw]
    notes: tuple[str, ...]


def _clean_symbol(text: str) -> str:
    """Strip padding and quotes from a symbol, and make any full-width letters ordinary ones."""
    return unicodedata.normalize("NFKC", text).strip(" '\t\0")


def _check_undated_rows(
    table: Table, layout: Layout, is_dated: Bools, date_format: str | None
) -> tuple[int, dict[str, str]]:
    """Sort the rows that have no date into blanks, notes, and bars whose date is unreadable.

    Returns the number of notes, and the first error of each symbol, by its case-folded name. The
    error is raised at once if its row names no symbol, or if many rows have no date.
    """
    undated = np.flatnonzero(~is_dated)
    if not len(undated):
        return 0, {}

    last_bar = np.flatnonzero(is_dated)[-1] if is_dated.any() else len(is_dated)
    columns = [table.columns[i].take(undated) for i in (layout.date, *price_columns(layout))]
    is_blank = np.logical_and.reduce(
        [column.is_null(nan_is_null=True).to_numpy() for column in columns]
    )
    too_many = len(undated) - is_blank.sum() > _MAX_UNDATED_SHARE * len(is_dated) + 1
    expected = f"in the format {date_format}" if date_format else "that fits the other rows"

    note_rows = 0
    errors: dict[str, str] = {}
    for i in np.flatnonzero(~is_blank).tolist():
        row = undated[i]
        date, *prices = (str(column[i].as_py() or "").strip() for column in columns)
        could_be_bar = row < last_bar or looks_like_date(date) or re.fullmatch(r"[\d\W]+", date)
        if not (could_be_bar and any(map(looks_like_number, prices))):
            if date or any(prices):
                note_rows += 1
            continue

        error = (
            f"line {table.first_line + row}: {date!r} is not a date {expected}. "
            "Correct it, or give --date-format."
        )
        symbol = None if layout.symbol is None else table.columns[layout.symbol][row].as_py()
        if not symbol or too_many:
            raise InputError(error)
        errors.setdefault(_clean_symbol(str(symbol)).casefold(), error)
    return note_rows, errors


def _rows_by_symbol(table: Table, layout: Layout, is_dated: Bools) -> Iterator[tuple[str, Rows]]:
    """Yield each symbol of a long table with its dated rows, or else all of them under no name."""
    if layout.symbol is None:
        yield "", slice(None) if is_dated.all() else np.flatnonzero(is_dated)
        return

    texts, text_of_row = distinct_texts(table.columns[layout.symbol].cast(pa.string()))
    labels = [_clean_symbol(text) for text in texts]
    # One symbol typed in two cases goes by its first spelling.
    first_seen: dict[str, int] = {}
    label_of_text = np.array(
        [first_seen.setdefault(label.casefold(), i) for i, label in enumerate(labels)]
    )

    rows = np.flatnonzero(is_dated)
    groups = pd.Series(rows).groupby(label_of_text[text_of_row[rows]]).indices
    for label_number, positions in groups.items():
        label = labels[label_number]
        if not label and len(groups) > 1:
            line = table.first_line + rows[positions[0]]
            raise InputError(f"line {line} has no symbol. Fill it in.")
        yield label, rows[positions]


def _find_currency(table: Table, layout: Layout, owner: str, rows: Rows) -> str | None:
    """Find the currency of a symbol's rows, in a column of currencies or else beside its close.

    Several currencies are joined, as in "EUR and USD".
    """
    for i in layout.others.get(owner, ()):
        if classify_header(layout.headers[i]).role == "currency" and is_text(table.columns[i]):
            texts, text_of_row = distinct_texts(table.columns[i])
            codes = {
                canonical_currency(texts[number]) for number in np.unique(text_of_row[rows])
            } - {""}
            if codes:
                return " and ".join(sorted(codes))

    roles = layout.symbols[owner]
    close_column = roles.get("close", roles.get("adjusted", 0))
    return column_currency(table, close_column, owner)


def _describe_columns(layout: Layout, used: Roles) -> str:
    """Say which column was read as what, as in "date = Date, close = column 5"."""
    columns = {"date": layout.date, "time": layout.time, "symbol": layout.symbol} | used
    return ", ".join(
        f"{role} = {layout.headers[i] or f'column {i + 1}'}"
        for role, i in columns.items()
        if i is not None
    )


class _TableReader:
    """Reads the price series in a table that has one column of dates.

    A wide table has columns for each symbol, and a long table has rows for each. Both are read as
    sets of columns crossed with groups of rows. `name` is the symbol if the table gives none.
    """

    def __init__(self, table: Table, name: str, reading: ReaderSettings) -> None:
        layout = find_layout(table, reading.price_column)
        self.table = table
        self.layout = layout
        self.name = name
        self.reading = reading

        times = None if layout.time is None else table.columns[layout.time]
        self.stamps = parse_dates(table.columns[layout.date], times, reading.date_format)
        self.is_dated = ~np.isnat(self.stamps.clock)
        self.note_rows, self.date_errors = _check_undated_rows(
            table, layout, self.is_dated, reading.date_format
        )

        self.mark, self.mark_notes = choose_decimal_mark(table, layout, reading.decimal)
        self.symbol_rows = list(_rows_by_symbol(table, layout, self.is_dated))
        self.company_codes = CompanyCodes(table, layout)

    def read(self) -> Iterator[PriceSeries]:
        """Yield a series for each symbol that has prices, or that has errors to report."""
        for owner in self.layout.symbols:
            columns = self._parse_columns(owner)
            for group in self._row_groups(owner or self.name):
                series = self._read_series(columns, group)
                if series is not None:
                    yield series

    def _dates_of(self, rows: Rows) -> pd.DatetimeIndex:
        return bar_index(self.stamps.take(rows), self.reading.timezone)[0]

    def _parse_columns(self, owner: str) -> _ParsedColumns:
        """Parse one symbol's prices, dividends, splits and other columns.

        `owner` is the symbol's key in `Layout.symbols`.
        """
        layout = self.layout
        roles = layout.symbols[owner]

        action_cells = action_columns(self.table, layout.headers, layout.others.get(owner, ()))
        prices, errors = parse_prices(self.table, layout, roles, self.mark, self.is_dated)
        if errors:  # Looking for dividends among the bars is slow, so it waits for a bad price.
            self.table, cells_among_bars = extract_action_cells(self.table, list(roles.values()))
            prices, errors = parse_prices(self.table, layout, roles, self.mark, self.is_dated)
            action_cells |= cells_among_bars

        midpoint_notes = remove_midpoint_signs(prices, layout, roles)
        notes = self.table.notes + self.mark_notes + midpoint_notes
        if layout.counts:
            names = join_names(sorted(layout.counts))
            notes += (f"columns that hold counts, not prices, are read only by name: {names}.",)

        actions = parse_actions(action_cells, self.mark)
        others = {}
        if self.reading.other_columns:
            others = parse_other_columns(self.table, layout, owner, self.mark)
        return _ParsedColumns(owner, prices, others, actions, errors, notes)

    def _row_groups(self, default_symbol: str) -> Iterator[_RowGroup]:
        """Yield each symbol's rows as a group.

        If several companies have used one symbol, and their codes are permanent, each company's
        rows are also yielded under its code.
        """
        codes = self.company_codes
        for label, rows in self.symbol_rows:
            symbol = label or default_symbol
            rows_by_code = codes.rows_by_code(rows)
            changes = codes.describe_changes(
                symbol,
                {code: self._dates_of(code_rows) for code, code_rows in rows_by_code.items()},
            )
            if not changes:
                yield _RowGroup(label, rows, [], ())
            elif not codes.is_permanent:  # It may still be one company, so a note is enough.
                yield _RowGroup(label, rows, [], (changes[0].message,))
            else:
                yield _RowGroup(label, rows, changes, ())
                note = f"{symbol} stood for several companies, so each goes by its {codes.header}."
                for code, code_rows in rows_by_code.items():
                    yield _RowGroup(code, code_rows, [], (note,))

    def _price_flaws(self, errors: RowErrors, rows: Rows) -> list[Flaw]:
        """Turn the errors for unreadable prices among `rows` into `Flaw`s, dated by their rows."""
        if not errors:
            return []
        row_numbers = np.arange(len(self.is_dated))[rows]
        positions = np.flatnonzero(np.isin(row_numbers, list(errors)))
        if not len(positions):
            return []
        dates = self._dates_of(rows)
        return [Flaw(errors[int(row_numbers[i])], dates[i : i + 1]) for i in positions]

    def _read_series(self, columns: _ParsedColumns, group: _RowGroup) -> PriceSeries | None:
        """Build the series for one group of rows. Return None if it has no prices and no flaws."""
        symbol = group.label or columns.owner or self.name
        rows = group.rows
        roles = self.layout.symbols[columns.owner]

        values = {role: column[rows] for role, column in columns.prices.items()}
        used = {role: i for role, i in roles.items() if not np.isnan(values[role]).all()}
        values = use_adjusted_close(values, self.reading.real_close)
        values |= {header: column[rows] for header, column in columns.others.items()}
        actions = None
        if "adjusted" not in used:
            actions = {action: amounts[rows] for action, amounts in columns.actions.items()}
        series = build_series(symbol, self.stamps.take(rows), values, actions, self.reading)

        flaws = self._price_flaws(columns.errors, rows) + group.flaws
        if date_error := self.date_errors.get(group.label.casefold()):
            flaws.append(Flaw(date_error, pd.DatetimeIndex([])))

        if series is None:
            if not flaws:
                return None
            # A placeholder carries the first flaw, which holds whichever dates are asked for.
            no_prices = pd.DataFrame({"close": np.nan}, self._dates_of(rows)[:1])
            series = PriceSeries(symbol, no_prices, "")
            flaws = [flaws[0]._replace(dates=pd.DatetimeIndex([]))]
        return self._annotate(series, columns, group, used, flaws)

    def _annotate(
        self,
        series: PriceSeries,
        columns: _ParsedColumns,
        group: _RowGroup,
        used: Roles,
        flaws: list[Flaw],
    ) -> PriceSeries:
        """Add to a series how it was read, with its notes, flaws, aliases and currency."""
        table = self.table
        layout = self.layout
        read_as = table.read_as | {
            "columns": _describe_columns(layout, used),
            "dates": self.stamps.read_as,
            "decimal mark": self.mark,
        }

        notes = columns.notes + group.notes + series.notes
        encoding = table.read_as.get("encoding", "")
        if "guessed" in encoding and not (group.label or columns.owner).isascii():
            notes += (f"the encoding is {encoding}; if names look wrong, give --encoding.",)

        # A table's only symbol also answers to the name of its file or sheet.
        holds_counts = columns.owner in layout.counts
        has_one_symbol = len(self.symbol_rows) == len(layout.symbols) - len(layout.counts) == 1
        aliases: tuple[str, ...] = ()
        if has_one_symbol and not holds_counts:
            aliases = (self.name, self.name.split(".")[0])

        dropped = series.dropped | {"not a bar": self.note_rows}
        file_options = [option for option in ("encoding", "sheet") if option in table.read_as]
        return replace(
            series,
            how=read_as,
            dropped={reason: count for reason, count in dropped.items() if count},
            notes=notes,
            aliases=aliases,
            currency=_find_currency(table, layout, columns.owner, group.rows),
            by_name_only=holds_counts or bool(group.flaws),
            flaws=(*flaws, *series.flaws),
            options=(*series.options, *file_options),
        )


def assemble(table: Table, source: str, name: str, reading: ReaderSettings) -> list[PriceSeries]:
    """Read every symbol's price series from a table, or from several that stand side by side.

    `source` names the file in notes. `name` is the symbol of a table that does not give one.
    """
    tables = split_tables(table, reading)
    found = [
        replace(
            series,
            source=source,
            notes=tuple(f"{source}: {note}" for note in series.notes),
            aliases=series.aliases if len(tables) == 1 else (),
        )
        for title, subtable, subtable_reading in tables
        for series in _TableReader(subtable, title or name, subtable_reading).read()
    ]
    if not found:
        raise InputError("no row has both a date and a price.")
    if len(tables) > 1 and len({series.symbol for series in found}) < len(found):
        raise InputError(
            "tables stand side by side, each with its own dates, and no names tell them apart. "
            "Write each symbol above its table, or choose one with --price-column and the number "
            "of its close's column."
        )
    return found
