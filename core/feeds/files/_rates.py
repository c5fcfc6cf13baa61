"""Read the file of interest rates that --cash-rate names, as percent a year."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.feeds._frequency import infer_frequency
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._read import path_in_errors, read_file, read_grids
from kalmanbt.feeds.files._table import TextRows, sheet_table
from kalmanbt.feeds.files._vocabulary import normalise_text
from kalmanbt.settings import ReaderSettings, file_and_part
from kalmanbt.storage import expand_path

# A rate's unit is the period that it is paid for.
_PERIODS_A_YEAR = {"year": 1, "month": 12, "week": 52, "day": 252}
_UNIT_OF_BARS = {"monthly": "month", "weekly": "week", "daily": "day"}
_STATED_UNIT = re.compile(r"(?i)(?:\bper|\ba|/)[ _]*(annum|year|month|week|day)\b|(annual|p\.a\.)")
# Under these headers a rate is usually that of one row's period.
_PER_PERIOD = re.compile(r"rfr?|riskfree.*|.*(monthly|daily|weekly).*|.*ret(urn)?s?|t(30|90)ret")
# In percent a year. Rates that never reach the first may be in another unit, and rates above the
# second are not percentages.
_LOWEST_USUAL_PEAK = 1.3
_MAX_RATE = 200


def _first_block(grid: TextRows) -> list[list[str]]:
    """Keep a file's rows up to any repeat of its header, padded and without percent signs.

    A repeated header begins a second table under the first.
    """
    rows = [[re.sub(r"(?<=\d)\s?%$", "", cell) for cell in row] for row in grid]
    first_rate = next((i for i, row in enumerate(rows) if row[1:] and re.match(r"\d", row[0])), 0)
    above = rows[:first_rate]
    header = next((row for row in reversed(above) if any(row)), None)

    kept = [*above, *takewhile(lambda row: row != header, rows[first_rate:])]
    width = max(map(len, kept), default=0)
    return [row + [""] * (width - len(row)) for row in kept]


def _count_dated_rows(grid: TextRows) -> int:
    """Count the rows that seem to start with a date, and have a value after it.

    A row whose first cell holds a semicolon, tab or pipe was split on the wrong delimiter, and does
    not count.
    """
    return sum(bool(any(row[1:]) and re.fullmatch(r"\d[^;\t|]*", row[0])) for row in grid)


def _require_no_flaws(columns: list[PriceSeries]) -> list[PriceSeries]:
    """Raise an InputError for the first flaw in any column of rates, or else return the columns."""
    for column in columns:
        if column.flaws:
            raise InputError(column.flaws[0].message)
    return columns


def _read_columns(path: Path, reading: ReaderSettings) -> tuple[list[PriceSeries], list[list[str]]]:
    """Read each column of rates as a series of closes. Also return the rows above the first rate.

    The file is tried as a price file, and then as its first block alone. If both fail they are
    tried without the user's options, which may be meant for the command's other files.
    """
    with path_in_errors(path):
        grids = [_first_block(grid.rows) for grid in read_grids(path, reading)]
    rows = max(grids, key=_count_dated_rows)
    above = list(takewhile(lambda row: not (row and re.match(r"\d", row[0])), rows))

    with_options = replace(reading, price_column=None, adjust=False, other_columns=False)
    first_error = None
    for attempt in dict.fromkeys([with_options, ReaderSettings()]):  # Once, if the two are equal.
        try:
            return _require_no_flaws(read_file(path, attempt)), above
        except InputError as error:
            first_error = first_error or error
        with suppress(InputError):
            columns = assemble(sheet_table(rows, attempt), path.name, "rate", attempt)
            return _require_no_flaws(columns), above
    assert first_error is not None
    raise first_error


def _choose_column(
    columns: Sequence[PriceSeries], requested: str, defaults: Sequence[str | None], file: str
) -> PriceSeries:
    """Pick the column of rates that was `requested`, else the first of `defaults` that exists.

    Failing those, a file's only column is taken, unless some other was requested.
    """
    by_name = {normalise_text(column.symbol): column for column in columns}
    for name in (requested, *defaults):
        if name and normalise_text(name) in by_name:
            return by_name[normalise_text(name)]

    if len(columns) > 1 or requested:
        names = join_names((column.symbol for column in columns), 30)
        raise InputError(
            f"{file} has the columns {names}. Choose one, as in "
            f'--cash-rate "{file}:{columns[0].symbol}".'
        )
    return columns[0]


def _units_stated_in(text: str) -> set[str]:
    """Find the units that a text states in words such as "per month" or "annual"."""
    periods = (period or "year" for period, _ in _STATED_UNIT.findall(text))
    return {period.lower().replace("annum", "year") for period in periods}


def _infer_unit(rates: PriceSeries, above: TextRows, is_factors: bool, file: str) -> str | None:
    """Work out whether rates are for a year, a month, a week or a day. None if nothing says which.

    The headers decide, then the titles above them. In a file of factors, a rate is for one row's
    period. Small rates under a header that only hints at that are an error.
    """
    titles = " ".join(" ".join(row) for row in above[:-1])
    for text in (rates.how.get("columns", ""), titles):
        if units := _units_stated_in(text):
            return units.pop() if len(units) == 1 else None

    period = _UNIT_OF_BARS.get(infer_frequency(rates.bars.index).name)
    if period is None or is_factors:
        return period

    hints_per_period = _PER_PERIOD.fullmatch(normalise_text(rates.symbol))
    if hints_per_period and rates.bars["close"].max() < 2 * _LOWEST_USUAL_PEAK:
        raise InputError(
            f"{file}: {rates.symbol} could be percent a {period} or percent a year. Say which, "
            f'as in --cash-rate "{file}:{period}" or "{file}:year".'
        )
    return None


def _split_source(source: str) -> tuple[str, list[str], str | None]:
    """Split FILE[:COLUMN][:UNIT] into the file, the column's name split on colons, and the unit."""
    if expand_path(source).is_file():
        return source, [], None

    file, suffix = file_and_part("cash_rate", source)
    if not expand_path(file).is_file():
        raise InputError(f"--cash-rate must be a number or a file; there is no file {file}.")
    parts = suffix.split(":")[1:]
    unit = parts.pop() if parts and parts[-1] in _PERIODS_A_YEAR else None
    return file, parts, unit


def read_rates(source: str, reading: ReaderSettings) -> tuple[pd.Series, list[str]]:
    """Read interest rates as percent a year, by date. Also return notes on how they were read.

    `source` is FILE, which may be followed by :COLUMN and by :UNIT (year, month, week or day).
    """
    file, column_parts, requested_unit = _split_source(source)
    columns, above = _read_columns(expand_path(file), reading)

    # Kenneth French's files of factors, whose figures are all for one row's period.
    is_factors = {"mktrf", "rf"} <= {normalise_text(column.symbol) for column in columns}
    defaults = ["rf" if is_factors else None, reading.price_column]
    rates = _choose_column(columns, ":".join(column_parts), defaults, file)

    unit = requested_unit or _infer_unit(rates, above, is_factors, ":".join([file, *column_parts]))
    periods_a_year = _PERIODS_A_YEAR[unit or "year"]
    percents = rates.bars["close"] * periods_a_year
    if percents.abs().max() > _MAX_RATE:
        raise InputError(
            f"{file}: --cash-rate needs percentages, and got {percents.abs().max():g} a year."
        )

    notes = []
    if unit not in (None, "year") and not requested_unit:
        notes.append(f"The rates in {file} are read as percent a {unit}, times {periods_a_year}.")
    elif unit is None and 0 < percents.max() < _LOWEST_USUAL_PEAK:
        notes.append(
            f"The rates in {file} are at most {percents.max():g}, and are read as percent a year. "
            f'If they are percent a month, give --cash-rate "{source}:month"; if fractions, '
            "multiply them by 100."
        )
    return percents, notes
