"""A file of interest rates, as percent a year."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.feeds._frequency import infer_frequency
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._read import grids_of_text, naming, read_file
from kalmanbt.feeds.files._table import sheet_table
from kalmanbt.feeds.files._vocabulary import plain
from kalmanbt.settings import Reading, file_and_part
from kalmanbt.storage import expanded

# How many of each there are in a year.
_UNITS = {"year": 1, "month": 12, "week": 52, "day": 252}
_UNIT_OF_BARS = {"monthly": "month", "weekly": "week", "daily": "day"}
_STATED = re.compile(r"(?i)(?:\bper|\ba|/)[ _]*(annum|year|month|week|day)\b|(annual|p\.a\.)")
# Under these headers a rate is usually that of one row's period.
_PER_PERIOD = re.compile(r"rfr?|riskfree.*|.*(monthly|daily|weekly).*|.*ret(urn)?s?|t(30|90)ret")
_LEAST_USUAL = 1.3


def _first_block(grid: Sequence[Sequence[str]]) -> list[list[str]]:
    """Without percent signs, or a second table under the first with a header of its own."""
    rows = [[re.sub(r"(?<=\d)\s?%$", "", cell) for cell in row] for row in grid]
    first = next((at for at, row in enumerate(rows) if row[1:] and re.match(r"\d", row[0])), 0)
    header = next((row for row in reversed(rows[:first]) if any(row)), None)
    kept = [*rows[:first], *takewhile(lambda row: row != header, rows[first:])]
    return [row + [""] * (max(map(len, kept)) - len(row)) for row in kept]


def _count_dated_rows(grid: Sequence[Sequence[str]]) -> int:
    """How many start with a date and go on. A wrong delimiter leaves the right one in that cell."""
    return sum(bool(any(row[1:]) and re.fullmatch(r"\d[^;\t|]*", row[0])) for row in grid)


def _read_columns(path: Path, reading: Reading) -> tuple[list[PriceSeries], list[list[str]]]:
    """And the rows above the first rate. The options may be meant for the command's other files."""
    with naming(path):
        grids = [_first_block(grid.rows) for grid in grids_of_text(path, reading)]
    rows = max(grids, key=_count_dated_rows)
    above = list(takewhile(lambda row: not re.match(r"\d", "".join(row[:1])), rows))
    failure = None
    for each in dict.fromkeys(
        [replace(reading, price_column=None, adjust=False, other_columns=False), Reading()]
    ):
        try:
            return _require_no_flaws(read_file(path, each)), above
        except InputError as error:
            failure = failure or error
        with suppress(InputError):
            return _require_no_flaws(
                assemble(sheet_table(rows, each), path.name, "rate", each)
            ), above
    assert failure is not None
    raise failure


def _require_no_flaws(columns: list[PriceSeries]) -> list[PriceSeries]:
    for column in columns:
        for flaw in column.flaws:
            raise InputError(flaw.message)
    return columns


def _choose_column(
    columns: Sequence[PriceSeries], names: Sequence[str | None], file: str
) -> PriceSeries:
    by_name = {plain(column.symbol): column for column in columns}
    if named := [by_name[plain(name)] for name in names if name and plain(name) in by_name]:
        return named[0]
    if len(columns) > 1 or names[0]:
        raise InputError(
            f"{file} has the columns {listing((c.symbol for c in columns), 30)}. Choose one, as in "
            f'--cash-rate "{file}:{columns[0].symbol}".'
        )
    return columns[0]


def _infer_unit(
    rates: PriceSeries, above: Sequence[Sequence[str]], is_factors: bool, file: str
) -> str | None:
    """None if nothing says what it is."""
    titles = " ".join(" ".join(row) for row in above[:-1])
    for text in (rates.how.get("columns", ""), titles):
        if stated := {
            (word or "year").lower().replace("annum", "year") for word, _ in _STATED.findall(text)
        }:
            return str(stated.pop()) if len(stated) == 1 else None
    period = _UNIT_OF_BARS.get(infer_frequency(rates.bars.index).name)
    if period and is_factors:
        return period
    if (
        period
        and _PER_PERIOD.fullmatch(plain(rates.symbol))
        and rates.bars["close"].max() < 2 * _LEAST_USUAL
    ):
        raise InputError(
            f"{file}: {rates.symbol} could be percent a {period} or percent a year. Say which, "
            f'as in --cash-rate "{file}:{period}" or "{file}:year".'
        )
    return None


def read_rates(source: str, reading: Reading) -> tuple[pd.Series, list[str]]:
    """From FILE, which may be followed by :COLUMN and by :UNIT. Also gives notes."""
    file, part = (source, "") if expanded(source).is_file() else file_and_part("cash_rate", source)
    if not expanded(file).is_file():
        raise InputError(f"--cash-rate must be a number or a file; there is no file {file}.")
    parts = part.split(":")[1:]
    given = parts.pop() if parts and parts[-1] in _UNITS else None
    columns, above = _read_columns(expanded(file), reading)
    # Kenneth French's files, whose figures are all for one row's period.
    is_factors = {"mktrf", "rf"} <= {plain(column.symbol) for column in columns}
    rates = _choose_column(
        columns, [":".join(parts), "rf" if is_factors else None, reading.price_column], file
    )
    unit = given or _infer_unit(rates, above, is_factors, ":".join([file, *parts]))
    percents, notes = rates.bars["close"] * _UNITS[unit or "year"], []
    if percents.abs().max() > 200:
        raise InputError(
            f"{file}: --cash-rate needs percentages, and got {percents.abs().max():g} a year."
        )
    if unit not in (None, "year") and not given:
        notes.append(
            f"The rates in {file} are read as percent a {unit}, times {_UNITS[unit or 'year']}."
        )
    elif unit is None and 0 < percents.max() < _LEAST_USUAL:
        notes.append(
            f"The rates in {file} are at most {percents.max():g}, and are read as percent a year. "
            f'If they are percent a month, give --cash-rate "{source}:month"; if fractions, '
            "multiply them by 100."
        )
    return percents, notes
