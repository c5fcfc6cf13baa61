"""Tables that stand side by side, each with its own dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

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
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import ACTION_WORDS, CLOSES, meaning, plain
from kalmanbt.settings import Reading


def _clean_header_rows(table: Table) -> list[list[str]]:
    """Padded, and without what pandas adds to repeated and empty headers."""
    width, rows = len(table.columns), []
    for row in table.above:
        cells = [re.sub(r"^Unnamed: .*", "", c.strip()) for c in [*row, *[""] * width][:width]]
        bare = [re.sub(r"\.\d+$", "", cell) for cell in cells]
        rows.append([b if b in cells else cell for b, cell in zip(bare, cells, strict=True)])
    return rows


def _header_roles(above: Sequence[Sequence[str]], columns: Sequence[int]) -> set[str]:
    return {meaning(row[i])[0] for row in above[-2:] for i in columns}


def _holds_dates(column: pa.ChunkedArray, is_named: bool, date_format: str | None) -> bool:
    """Dates that change. One that stays the same, such as an expiry, describes the bars."""
    is_typed = pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)
    if not (is_typed or is_named or is_text(column)):
        return False
    cells = [cell.strip().removesuffix(".0") for cell in sample_cells(column, 9)]
    dates = {
        c
        for c in cells
        if looks_like_date(c)
        or is_in_format(c, date_format)
        or (is_named and looks_like_numeric_date(c))
    }
    return 2 * len(dates) > len(cells) or (is_named and len(dates) > 1)


def _ends_the_same_bars(table: Table, first: int, second: int, reading: Reading) -> bool:
    starts, ends = (
        parse_dates(table.columns[i], None, reading.date_format).clock for i in (first, second)
    )
    length = ends - starts
    is_steady = len(length) > 1 and (length == length[0]).all()
    return bool(is_steady and np.timedelta64(0, "us") < length[0] <= np.abs(np.diff(starts)).min())


def _find_blocks(table: Table, reading: Reading) -> list[tuple[int, range]]:
    """Each table's column of dates, and all its columns."""
    above, width = _clean_header_rows(table), len(table.columns)
    header = [plain(cell).removesuffix("s") for cell in above[-1]] if above else [""] * width
    own_header = header[table.date_column] or None
    dates = [
        i
        for i, column in enumerate(table.columns)
        if i == table.date_column
        or header[i] == own_header
        or _holds_dates(column, "date" in _header_roles(above, [i]), reading.date_format)
    ]
    if len(dates) < 2:
        return []
    numeric = [i for i in range(width) if i not in dates and is_numeric(table.columns[i])]
    if numeric and numeric[-1] < dates[-1] and len({header[i] for i in dates}) == 1:
        spans = [range(a + 1, b + 1) for a, b in pairwise([-1, *dates])]
        if all(set(span) & set(numeric) for span in spans):
            return list(zip(dates, spans, strict=True))
    starts = dates[:1]
    for date, following in pairwise([*dates[1:], width]):
        left, right = (
            [i for i in numeric if a < i < b] for a, b in ((starts[-1], date), (date, following))
        )
        if not left or not right:
            continue
        if not above and _ends_the_same_bars(table, starts[-1], date, reading):
            continue
        # After a close, other dates are usually a fact about the bar, such as when it ended.
        has_own_values = _header_roles(above, right) & set(CLOSES) or _are_actions(above, right)
        repeats = header[date] == header[starts[-1]] and _header_roles(above, right) != {"volume"}
        if has_own_values or repeats or not _header_roles(above, left) & set(CLOSES):
            starts.append(date)
    # A column of symbols may stand before its dates.
    edges = [
        0,
        *(date - ("symbol" in _header_roles(above, [date - 1])) for date in starts[1:]),
        width,
    ]
    return list(zip(starts, (range(a, b) for a, b in pairwise(edges)), strict=True))


def _are_actions(above: Sequence[Sequence[str]], columns: Sequence[int]) -> bool:
    roles = _header_roles(above[-1:], columns) - {"date", ""}
    return bool(roles) and roles <= ACTION_WORDS.keys()


def _titles(tables: Sequence[Table]) -> list[str]:
    """From the first row above the headers in which every table has a text of its own."""
    for rows in zip(*(table.above[:-1] for table in tables), strict=True):
        titles = [next(filter(None, reversed(row)), "") for row in rows]
        if all(titles) and len(set(titles)) == len(titles):
            return titles
    return [""] * len(tables)


def split_tables(table: Table, reading: Reading) -> list[tuple[str, Table, Reading]]:
    """Each table with its title, if it has one, and how to read it."""
    blocks, above = _find_blocks(table, reading), _clean_header_rows(table)
    if len(blocks) < 2:
        return [("", table, reading)]
    blocks = [(date, span) for date, span in blocks if not _are_actions(above, span)]
    tables = [
        replace(
            table,
            above=[row[span.start : span.stop] for row in above],
            columns=table.columns[span.start : span.stop],
            date_column=date - span.start,
        )
        for date, span in blocks
    ]
    found = list(zip(_titles(tables) if len(tables) > 1 else [""], tables, strict=True))
    if (chosen := reading.price_column) is None:
        return [(title, own, reading) for title, own in found]
    named = [
        (title, own, reading)
        for title, own in found
        if any(plain(cell) == plain(chosen) for row in own.above for cell in row)
    ]
    numbered = [
        (title, own, replace(reading, price_column=str(int(chosen) - span.start)))
        for (title, own), (_, span) in zip(found, blocks, strict=True)
        if chosen.isdecimal() and int(chosen) - 1 in span
    ]
    if not (named or numbered):
        raise InputError(f"--price-column {chosen!r} is in none of the tables that stand here.")
    return named or numbered
