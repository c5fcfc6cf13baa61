"""Pack and unpack a journal's prices. An evening's record holds its new bars as 64-bit floats."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd

from kalmanbt.feeds import REAL_CLOSE, PriceSeries, to_datetime64
from kalmanbt.journal._facts import Listing, Records

# The column that holds an intraday bar's offset from UTC, in seconds.
UTC_OFFSET = "\0utc offset"

# A row begins with its symbol's number, in the order of listing, and its time in microseconds.
_SYMBOL_COLUMN = 0
_TIME_COLUMN = 1
_KEY_COLUMNS = [_SYMBOL_COLUMN, _TIME_COLUMN]


def pack_bars(bars: Mapping[int, pd.DataFrame]) -> tuple[list[str], bytes]:
    """Pack bars, given by symbol number, into rows. Return the columns' names and the bytes."""
    columns = list(dict.fromkeys(name for frame in bars.values() for name in frame.columns))
    tables = (
        np.c_[
            np.full(len(frame), number),
            to_datetime64(frame.index).view(np.int64),
            frame.reindex(columns=columns).to_numpy(float),
        ]
        for number, frame in bars.items()
    )
    return columns, b"".join(table.astype("<f8").tobytes() for table in tables)


def listings_of(records: Records) -> dict[str, Listing]:
    """Collect each symbol's latest listing, in the order in which the symbols were first stored."""
    return {
        symbol: listing
        for evening in records.evenings
        for symbol, listing in evening["listings"].items()
    }


def unpack_bars(records: Records) -> dict[str, pd.DataFrame]:
    """Unpack all evenings' prices into one table of bars for each symbol.

    The columns include `REAL_CLOSE`, and `UTC_OFFSET` where it was stored.
    """
    packed = [
        (evening["columns"], prices)
        for evening, prices in zip(records.evenings, records.prices, strict=True)
        if prices
    ]
    if not packed:
        return {}

    # Evenings in a row that have the same columns are read as one table.
    tables = []
    for columns, group in groupby(packed, itemgetter(0)):
        values = np.frombuffer(b"".join(prices for _, prices in group), "<f8")
        rows = values.reshape(-1, len(_KEY_COLUMNS) + len(columns))
        tables.append(pd.DataFrame(rows, columns=[*_KEY_COLUMNS, *columns]))

    listings = list(listings_of(records).items())
    bars = {}
    for number, rows in pd.concat(tables).groupby(_SYMBOL_COLUMN):
        symbol, listing = listings[int(number)]
        times = rows[_TIME_COLUMN].to_numpy(np.int64).view("datetime64[us]")
        index = pd.DatetimeIndex(times, tz="UTC" if listing["is_utc"] else None, name="date")
        bars[symbol] = rows.drop(columns=_KEY_COLUMNS).set_axis(index).dropna(axis=1, how="all")
    return bars


def storable_bars(series: PriceSeries) -> pd.DataFrame:
    """Give a download's bars the columns that a journal stores: real closes and any UTC offsets.

    Where the source has no real close, the adjusted close stands in for it.
    """
    bars = series.bars
    real_closes = bars.get(REAL_CLOSE, bars["close"])
    added = {REAL_CLOSE: real_closes.where(real_closes > 0, bars["close"])}
    if series.utc_offset is not None:
        offsets = series.utc_offset[~series.utc_offset.index.duplicated()].dt.total_seconds()
        added[UTC_OFFSET] = offsets.sort_index().reindex(bars.index, method="nearest")
    return bars.assign(**added).set_axis(bars.index.as_unit("us"))


def model_series(symbol: str, bars: pd.DataFrame, listing: Listing) -> PriceSeries:
    """Turn a symbol's stored bars into the series that the model sees, without real closes."""
    series = PriceSeries(
        symbol,
        bars.drop(columns=[REAL_CLOSE, UTC_OFFSET], errors="ignore"),
        "the journal",
        currency=listing["currency"],
        closes_at=listing["closes_at"],
    )
    if UTC_OFFSET not in bars:
        return series
    return replace(series, utc_offset=pd.to_timedelta(bars[UTC_OFFSET].ffill().bfill(), unit="s"))
