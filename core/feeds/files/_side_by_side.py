"""Separate tables that stand side by side, each with its own dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds.files._dates import (
    is_in_format,
    looks_like_date,
    looks_like_numeric_date,
    parse_dates,
)
from kalmanbt.feeds.files._numbers import is_numeric, is_text, sample_cells
from kalmanbt.feeds.files._table import Table, TextRows, fit_to_width
from kalmanbt.feeds.files._vocabulary import ACTION_WORDS, CLOSES, classify_header, normalise_text
from kalmanbt.settings import ReaderSettings


class _Block(NamedTuple):
    """Where one of several tables stands: its column of dates, and the span of all its columns."""

    date_column: int
    span: range


def _clean_header_rows(table: Table) -> list[list[str]]:
    """Pad the rows above a table, and remove what pandas adds to empty and repeated headers."""
    width = len(table.columns)
    rows = []
    for row in table.above:
        cells = [re.sub(r"^Unnamed: .*", "", cell.strip()) for cell in fit_to_width(row, width)]
        # "Close.1" repeats a header only if "Close" is in the row too.
        stems = [re.sub(r"\.\d+$", "", cell) for cell in cells]
        rows.append(
            [stem if stem in cells else cell for stem, cell in zip(stems, cells, strict=True)]
        )
    return rows


def _header_roles(above: TextRows, columns: Sequence[int]) -> set[str]:
    """Collect the roles that the last two rows above a table give to some of its columns."""
    return {classify_header(row[i]).role for row in above[-2:] for i in columns}


def _are_actions(above: TextRows, columns: Sequence[int]) -> bool:
    """Whether these columns' headers name dividends or splits, and no other role but the date."""
    roles = _header_roles(above[-1:], columns) - {"date", ""}
    return bool(roles) and roles <= ACTION_WORDS.keys()


def _holds_dates(column: pa.ChunkedArray, has_date_header: bool, date_format: str | None) -> bool:
    """Whether a column holds dates that change from row to row.

    A date that stays the same, such as an expiry, only describes the bars.
    """
    is_typed = pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)
    if not (is_typed or has_date_header or is_text(column)):
        return False

    cells = [cell.strip().removesuffix(".0") for cell in sample_cells(column, 9)]
    distinct_dates = {
        cell
        for cell in cells
        if looks_like_date(cell)
        or is_in_format(cell, date_format)
        or (has_date_header and looks_like_numeric_date(cell))
    }
    return 2 * len(distinct_dates) > len(cells) or (has_date_header and len(distinct_dates) > 1)


def _ends_the_same_bars(table: Table, first: int, second: int, reading: ReaderSettings) -> bool:
    """Whether column `second` holds the ends of the bars whose starts are in column `first`.

    The bars must all have one length, which is no more than the shortest step between starts.
    """
    starts = parse_dates(table.columns[first], None, reading.date_format).clock
    ends = parse_dates(table.columns[second], None, reading.date_format).clock
    lengths = ends - starts
    if len(lengths) < 2 or not (lengths == lengths[0]).all():
        return False
    return bool(np.timedelta64(0, "us") < lengths[0] <= np.abs(np.diff(starts)).min())


def _dates_that_start_tables(
    table: Table,
    above: TextRows,
    header: Sequence[str],
    date_columns: Sequence[int],
    numeric_columns: Sequence[int],
    reading: ReaderSettings,
) -> list[int]:
    """Pick the date columns that each begin one of several tables that stand side by side.

    A date column that only describes a bar, such as when it ended, is left out.
    """
    starts = [date_columns[0]]
    for date, next_date in pairwise([*date_columns[1:], len(table.columns)]):
        start = starts[-1]
        left = [i for i in numeric_columns if start < i < date]
        right = [i for i in numeric_columns if date < i < next_date]
        if not left or not right:
            continue
        if not above and _ends_the_same_bars(table, start, date, reading):
            continue

        # After a close, other dates are usually a fact about the bar, such as when it ended.
        follows_close = _header_roles(above, left) & set(CLOSES)
        right_roles = _header_roles(above, right)
        has_own_values = right_roles & set(CLOSES) or _are_actions(above, right)
        repeats_header = header[date] == header[start] and right_roles != {"volume"}
        if has_own_values or repeats_header or not follows_close:
            starts.append(date)
    return starts


def _find_blocks(table: Table, reading: ReaderSettings) -> list[_Block]:
    """Find where each of the tables stands. Fewer than two blocks mean that there is one table."""
    above = _clean_header_rows(table)
    width = len(table.columns)
    header = (
        [normalise_text(cell).removesuffix("s") for cell in above[-1]] if above else [""] * width
    )
    date_header = header[table.date_column] or None
    date_columns = [
        i
        for i, column in enumerate(table.columns)
        if i == table.date_column
        or header[i] == date_header
        or _holds_dates(column, "date" in _header_roles(above, [i]), reading.date_format)
    ]
    if len(date_columns) < 2:
        return []

    # Each table may have its dates on the right of its numbers.
    numeric = [i for i in range(width) if i not in date_columns and is_numeric(table.columns[i])]
    ends_with_dates = numeric and numeric[-1] < date_columns[-1]
    if ends_with_dates and len({header[i] for i in date_columns}) == 1:
        spans = [range(previous + 1, date + 1) for previous, date in pairwise([-1, *date_columns])]
        if all(set(span) & set(numeric) for span in spans):
            return [_Block(date, span) for date, span in zip(date_columns, spans, strict=True)]

    starts = _dates_that_start_tables(table, above, header, date_columns, numeric, reading)
    edges = [0]
    for date in starts[1:]:  # A table's column of symbols may stand before its dates.
        follows_symbols = "symbol" in _header_roles(above, [date - 1])
        edges.append(date - 1 if follows_symbols else date)
    spans = [range(left, right) for left, right in pairwise([*edges, width])]
    return [_Block(date, span) for date, span in zip(starts, spans, strict=True)]


def _titles(tables: Sequence[Table]) -> list[str]:
    """Find a title for each side-by-side table, in the rows above their headers.

    The first row that gives every table a different title is used. Without one, all are empty.
    """
    for rows in zip(*(table.above[:-1] for table in tables), strict=True):
        titles = [next(filter(None, reversed(row)), "") for row in rows]
        if all(titles) and len(set(titles)) == len(titles):
            return titles
    return [""] * len(tables)


def split_tables(table: Table, reading: ReaderSettings) -> list[tuple[str, Table, ReaderSettings]]:
    """Split a table into those that stand side by side, each with its title and reading options.

    A title may be empty. Tables of dividends or splits are left out, and so are those that lack
    the column that --price-column asks for.
    """
    blocks = _find_blocks(table, reading)
    if len(blocks) < 2:
        return [("", table, reading)]

    above = _clean_header_rows(table)
    blocks = [block for block in blocks if not _are_actions(above, block.span)]
    subtables = [
        replace(
            table,
            above=[row[span.start : span.stop] for row in above],
            columns=table.columns[span.start : span.stop],
            date_column=date_column - span.start,
        )
        for date_column, span in blocks
    ]
    titles = _titles(subtables) if len(subtables) > 1 else [""] * len(subtables)
    titled = list(zip(titles, subtables, strict=True))

    wanted = reading.price_column
    if wanted is None:
        return [(title, subtable, reading) for title, subtable in titled]

    by_header = []
    by_number = []
    for (title, subtable), (_, span) in zip(titled, blocks, strict=True):
        if any(
            normalise_text(cell) == normalise_text(wanted) for row in subtable.above for cell in row
        ):
            by_header.append((title, subtable, reading))
        if wanted.isdecimal() and int(wanted) - 1 in span:
            number_within = str(int(wanted) - span.start)
            by_number.append((title, subtable, replace(reading, price_column=number_within)))
    if not (by_header or by_number):
        raise InputError(f"--price-column {wanted!r} is in none of the side-by-side tables.")
    return by_header or by_number
