"""Parse the numbers in a table's price columns, with one decimal mark for them all."""

import re

import numpy as np
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds._price_series import FIELDS, REAL_CLOSE
from kalmanbt.feeds.files._columns import Layout, Roles
from kalmanbt.feeds.files._numbers import (
    OTHER_MARK,
    decimal_mark,
    is_numeric,
    parse_numbers,
    sample_cells,
)
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import marks_midpoints
from kalmanbt.numerics import Bools, Floats

# Parsed columns by role, such as "close", or by header. NaN is a missing value.
Values = dict[str, Floats]
# Error messages by row number.
RowErrors = dict[int, str]

# Errors are kept until their symbol and dates are asked for, but not more than this many.
MAX_ERRORS = 10_000
# How much of a table is looked at to choose its decimal mark.
_SAMPLE_COLUMNS = 40
_SAMPLE_ROWS = 500
_DOTTED_DATE = re.compile(r"\s*\d{1,2}\.\d{1,2}\.\d")


def price_columns(layout: Layout) -> list[int]:
    """List the columns that hold any symbol's prices. Volumes are left out."""
    return [i for roles in layout.symbols.values() for role, i in roles.items() if role != "volume"]


def _infer_decimal_mark(table: Table, layout: Layout) -> str:
    """Work out a table's decimal mark from its numbers, its delimiter and the look of its dates."""
    prices = price_columns(layout)
    used = {*prices, layout.date, layout.time, layout.symbol}
    others = [column for i, column in enumerate(table.columns) if i not in used]

    dates = sample_cells(table.columns[layout.date], 3)
    has_semicolons = table.read_as.get("delimiter") == "semicolon"
    continental = has_semicolons or any(map(_DOTTED_DATE.match, dates))

    sampled_prices = [table.columns[i] for i in prices[:_SAMPLE_COLUMNS]]
    return decimal_mark(sampled_prices, others[:_SAMPLE_COLUMNS], continental)


def choose_decimal_mark(
    table: Table, layout: Layout, requested: str | None
) -> tuple[str, tuple[str, ...]]:
    """Return a table's decimal mark, with a note if it is not the one that --decimal requested.

    The option is for all the files of a command, so it yields where one plainly has the other mark.
    """
    if requested is None:
        return _infer_decimal_mark(table, layout), ()

    prices = [table.columns[i] for i in price_columns(layout)[:_SAMPLE_COLUMNS]]

    def count_unreadable(mark: str) -> int:
        return sum(len(parse_numbers(column[:_SAMPLE_ROWS], mark)[1]) for column in prices)

    other = OTHER_MARK[requested]
    unreadable_as_requested = count_unreadable(requested)
    unreadable_as_other = count_unreadable(other)
    rows = min(len(table.columns[0]), _SAMPLE_ROWS)
    if unreadable_as_other or 2 * unreadable_as_requested < rows:
        return requested, ()
    return other, (f"its decimal mark is plainly {other!r}, so --decimal was not applied to it.",)


def parse_prices(
    table: Table, layout: Layout, roles: Roles, mark: str, is_dated: Bools
) -> tuple[Values, RowErrors]:
    """Parse the columns in `roles`, and give an error for each dated row with an unreadable price.

    An unreadable volume is no error.
    """
    values: Values = {}
    errors: RowErrors = {}
    for role, i in roles.items():
        column = table.columns[i]
        if pa.types.is_temporal(column.type):
            raise InputError(f"column {layout.headers[i]!r} holds dates, not prices.")

        numbers, unreadable = parse_numbers(column, mark, suffixes=role == "volume")
        values[role] = numbers
        if role == "volume":
            continue

        infinite = np.flatnonzero(np.isinf(numbers)).tolist()
        bad_rows = [row for row in [*unreadable, *infinite] if is_dated[row]]
        for row in bad_rows:
            errors.setdefault(
                row,
                f"line {table.first_line + row}: {column[row].as_py()!r} in column "
                f"{layout.headers[i] or i + 1!r} is not a finite number with the decimal mark "
                f"{mark!r}. Correct it, or give --decimal.",
            )
            if len(errors) > MAX_ERRORS:
                raise InputError(errors[min(errors)])
    return values, errors


def parse_other_columns(table: Table, layout: Layout, owner: str, mark: str) -> Values:
    """Parse a symbol's numeric and boolean columns that are not prices, and give them by header.

    `owner` is the symbol's key in the layout. A cell that is not a number is NaN.
    """
    values = {}
    for i in layout.others.get(owner, ()):
        header = layout.headers[i]
        column = table.columns[i]
        if header not in ("", *FIELDS) and (is_numeric(column) or pa.types.is_boolean(column.type)):
            values[header] = parse_numbers(column, mark)[0]
    return values


def remove_midpoint_signs(values: Values, layout: Layout, roles: Roles) -> tuple[str, ...]:
    """Make prices positive, in place, in columns where a minus marks a midpoint of bid and ask.

    A zero in such a column is a missing price. Returns a note if any close was a midpoint.
    """
    signed_roles = [role for role, i in roles.items() if marks_midpoints(layout.headers[i])]
    midpoints = int(np.sum(values["close"] < 0)) if "close" in signed_roles else 0
    for role in signed_roles:
        values[role] = np.where(values[role] == 0, np.nan, np.abs(values[role]))

    note = f"{midpoints:,} prices with a minus sign were read as midpoints of bid and ask."
    return (note,) if midpoints else ()


def use_adjusted_close(values: Values, keep_real_close: bool) -> Values:
    """Take any adjusted close as the close, and scale open, high and low by adjusted / close.

    "adjusted" is removed from `values`. `keep_real_close` keeps the traded close as REAL_CLOSE.
    """
    adjusted = values.pop("adjusted", None)
    if adjusted is None or ("close" in values and np.isnan(adjusted).all()):
        return values
    if "close" not in values:  # The factor is unknown, so the other prices cannot be matched.
        volume = {"volume": values["volume"]} if "volume" in values else {}
        return {"close": adjusted} | volume

    with np.errstate(divide="ignore", invalid="ignore"):
        factor = adjusted / values["close"]
        scaled: Values = {
            role: values[role] * factor for role in ("open", "high", "low") if role in values
        }
    scaled["close"] = adjusted
    if keep_real_close:
        scaled[REAL_CLOSE] = values["close"]
    return values | scaled
