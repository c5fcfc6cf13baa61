"""Tell apart companies that have had the same ticker, by a column of their codes."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt.feeds._price_series import Flaw, format_moment
from kalmanbt.feeds.files._columns import Layout
from kalmanbt.feeds.files._dates import distinct_texts
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import OTHER_CODES, PERMANENT_CODES, normalise_text
from kalmanbt.numerics import Ints


class CompanyCodes:
    """A table's column of codes that identify companies, such as PERMNO or ISIN.

    `header` is empty if there is no such column, or if several symbols have columns of their own.
    `is_permanent` says that the code stays with a company, so a new code proves a new company.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        columns = {
            normalise_text(header): i
            for i, header in enumerate(layout.headers)
            if i != layout.symbol
        }
        name = next((name for name in (*PERMANENT_CODES, *OTHER_CODES) if name in columns), None)

        self.header = ""
        self.is_permanent = name in PERMANENT_CODES
        if name and len(layout.symbols) == 1:
            column = columns[name]
            self.header = layout.headers[column]
            self._codes, self._code_of_row = distinct_texts(table.columns[column].cast(pa.string()))

    def rows_by_code(self, rows: slice | Ints) -> dict[str, Ints]:
        """Split a symbol's rows by company code. The result is empty unless there are several."""
        if not self.header:
            return {}
        code_numbers = np.unique(self._code_of_row[rows])
        if len(code_numbers) < 2:
            return {}

        row_numbers = np.arange(len(self._code_of_row))[rows]
        groups = {
            self._codes[number]: row_numbers[self._code_of_row[rows] == number]
            for number in code_numbers
            if self._codes[number]
        }
        return groups if len(groups) > 1 else {}

    def describe_changes(
        self, symbol: str, dates_by_code: dict[str, pd.DatetimeIndex]
    ) -> list[Flaw]:
        """Describe each change of a symbol's company code, as a flaw on the two dates around it."""
        in_order = sorted(dates_by_code.items(), key=lambda item: item[1].min())
        changes = []
        for (old_code, old_dates), (new_code, new_dates) in pairwise(in_order):
            last_old = old_dates.max()
            first_new = new_dates.min()
            message = (
                f"{symbol} is {self.header} {old_code} until {format_moment(last_old)}, "
                f"and {new_code} "
                f"from {format_moment(first_new)}."
            )
            if self.is_permanent:
                message += (
                    f" Those are two companies. Name one by its {self.header}, or give --start "
                    "or --end."
                )
            else:
                message += " If those are two companies, give --start or --end."
            changes.append(Flaw(message, pd.DatetimeIndex([last_old, first_new])))
        return changes
