"""Read pandas objects as tables, so that they pass the same checks as files."""

import pandas as pd
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._dates import looks_like_date
from kalmanbt.feeds.files._numbers import cell_text, is_text, sample_cells
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import classify_header
from kalmanbt.settings import ReaderSettings


def _to_arrow(values: pd.Series | pd.Index) -> pa.ChunkedArray:
    """Convert a pandas column or index to Arrow. Mixed types become text, and nested ones null."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()

    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        array = pa.array(
            [None if pd.isna(cell) else cell_text(cell) for cell in values], pa.string()
        )

    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_nested(array.type):
        array = pa.nulls(len(array), pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _find_date_column(columns: list[pa.ChunkedArray], headers: list[str]) -> int:
    """Find a DataFrame's column of dates: by its type, else by its text, else by its header."""
    for i, column in enumerate(columns):
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            return i
    for i, column in enumerate(columns):
        if is_text(column) and any(map(looks_like_date, sample_cells(column, 3))):
            return i
    for i, header in enumerate(headers):
        if classify_header(header).role in ("date", "time"):
            return i
    raise InputError("there are no dates. Give it a DatetimeIndex or a column named date.")


def frame_table(frame: pd.DataFrame) -> Table:
    """Convert a DataFrame to a table, with the levels of its index as the first columns."""
    if frame.empty:
        raise InputError("there are no rows.")

    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    # An unnamed level of integers only numbers the rows.
    levels = [
        level
        for level in levels
        if level.name is not None or not pd.api.types.is_integer_dtype(level)
    ]
    columns = [_to_arrow(level) for level in levels]
    columns += [_to_arrow(values) for _, values in frame.items()]

    above = []
    for row in range(frame.columns.nlevels):
        index_headers = [str(level.name or "") if row == 0 else "" for level in levels]
        column_headers = [str(name) for name in frame.columns.get_level_values(row)]
        above.append(index_headers + column_headers)

    headers = above[0]
    date_column = _find_date_column(columns, headers)
    for i in range(len(levels)):  # An unnamed second level of the index holds the symbols.
        if not headers[i]:
            headers[i] = "date" if i == date_column else "symbol"
    return Table(above, columns, date_column)


def read_pandas(
    prices: pd.Series | pd.DataFrame, name: str, reading: ReaderSettings
) -> list[PriceSeries]:
    """Read the price series in a Series or DataFrame. `name` is the symbol if it gives none."""
    if isinstance(prices, pd.Series):
        label = "" if prices.name is None else str(prices.name)
        if label and classify_header(label).role not in ("close", "adjusted"):
            name = label
        prices = prices.to_frame("close")
    try:
        return assemble(frame_table(prices), "pandas", name, reading)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
