"""Tell apart companies that have had the same ticker, by a column of their codes."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt.feeds._price_series import stamp
from kalmanbt.feeds.files._columns import Layout
from kalmanbt.feeds.files._dates import distinct_texts
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import OTHER_CODES, PERMANENT_CODES, plain
from kalmanbt.numerics import Ints


class CompanyCodes:
    """`is_permanent` says that a new code proves a new company."""

    def __init__(self, table: Table, layout: Layout) -> None:
        names = {plain(header): i for i, header in enumerate(layout.headers) if i != layout.symbol}
        found = next((name for name in (*PERMANENT_CODES, *OTHER_CODES) if name in names), None)
        self.header, self.is_permanent = "", found in PERMANENT_CODES
        if found and len(layout.symbols) == 1:
            self.header = layout.headers[names[found]]
            self._codes, self._of_row = distinct_texts(
                table.columns[names[found]].cast(pa.string())
            )

    def holders(self, rows: slice | Ints) -> dict[str, Ints]:
        """The rows under each code, if these rows have several."""
        if not self.header or len(own := np.unique(self._of_row[rows])) < 2:
            return {}
        numbers = np.arange(len(self._of_row))[rows]
        found = {
            self._codes[at]: numbers[self._of_row[rows] == at] for at in own if self._codes[at]
        }
        return found if len(found) > 1 else {}

    def changes(
        self, symbol: str, dates: dict[str, pd.DatetimeIndex]
    ) -> Iterator[tuple[str, pd.DatetimeIndex]]:
        """What to say of each change of code, with the dates on either side of it."""
        in_order = sorted(dates.items(), key=lambda item: item[1].min())
        for (old, before), (new, after) in pairwise(in_order):
            said = (
                f"{symbol} is {self.header} {old} until {stamp(before.max())}, and {new} from "
                f"{stamp(after.min())}."
            )
            if self.is_permanent:
                said += (
                    f" Those are two companies. Name one by its {self.header}, or give --start "
                    "or --end."
                )
            else:
                said += " If those are two companies, give --start or --end."
            yield said, pd.DatetimeIndex([before.max(), after.min()])
