"""pandas objects as tables, so they pass the same checks as files."""

import pandas as pd
import pyarrow as pa

from kalmanbt import InputError
from kalmanbt.feeds._price_series import PriceSeries
from kalmanbt.feeds.files._assemble import assemble
from kalmanbt.feeds.files._dates import looks_like_date
from kalmanbt.feeds.files._numbers import cell_text, is_text, sample_cells
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import meaning
from kalmanbt.settings import Reading


def _to_arrow(values: pd.Series | pd.Index) -> pa.ChunkedArray:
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


def frame_table(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise InputError("there are no rows.")
    index, depth = frame.index, frame.columns.nlevels
    levels = [index.get_level_values(n) for n in range(index.nlevels)]
    levels = [v for v in levels if v.name is not None or not pd.api.types.is_integer_dtype(v)]
    columns = [_to_arrow(values) for values in (*levels, *(v for _, v in frame.items()))]
    above = [
        [str(level.name or "") if row == 0 else "" for level in levels]
        + [str(name) for name in frame.columns.get_level_values(row)]
        for row in range(depth)
    ]
    tests = (
        lambda i: pa.types.is_timestamp(columns[i].type) or pa.types.is_date(columns[i].type),
        lambda i: is_text(columns[i]) and any(map(looks_like_date, sample_cells(columns[i], 3))),
        lambda i: meaning(above[0][i])[0] in ("date", "time"),
    )
    date = next((i for test in tests for i in range(len(columns)) if test(i)), None)
    if date is None:
        raise InputError("there are no dates. Give it a DatetimeIndex or a column named date.")
    for i in range(len(levels)):  # An unnamed second level of the index holds the symbols.
        above[0][i] = above[0][i] or ("date" if i == date else "symbol")
    return Table(above, columns, date)


def read_pandas(prices: pd.Series | pd.DataFrame, name: str, reading: Reading) -> list[PriceSeries]:
    """`name` is the symbol if the object does not give one."""
    if isinstance(prices, pd.Series):
        label = "" if prices.name is None else str(prices.name)
        name = label if label and meaning(label)[0] not in ("close", "adjusted") else name
        prices = prices.to_frame("close")
    try:
        return assemble(frame_table(prices), "pandas", name, reading)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
