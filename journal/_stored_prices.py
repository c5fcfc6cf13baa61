"""A journal's prices. Each evening's record holds its new bars, as rows of 64-bit floats."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from kalmanbt.feeds import REAL_CLOSE, PriceSeries, instants
from kalmanbt.journal._facts import Listing, Records

# Of an intraday bar, in seconds.
UTC_OFFSET = "\0utc offset"
# A row begins with its symbol's number, in the order of listing, and its time in microseconds.
_LEADING = 2


def packed(bars: Mapping[int, pd.DataFrame]) -> tuple[list[str], bytes]:
    """The names of the columns, and the rows."""
    columns = list(dict.fromkeys(name for frame in bars.values() for name in frame.columns))
    parts = (
        np.c_[
            np.full(len(frame), number),
            instants(frame.index).view(np.int64),
            frame.reindex(columns=columns).to_numpy(float),
        ]
        for number, frame in bars.items()
    )
    return columns, b"".join(part.astype("<f8").tobytes() for part in parts)


def listings_of(records: Records) -> dict[str, Listing]:
    return {s: own for evening in records.evenings for s, own in evening["listings"].items()}


def stored_bars(records: Records) -> dict[str, pd.DataFrame]:
    """By symbol, with `REAL_CLOSE` and any `UTC_OFFSET` among the columns."""
    pairs = [pair for pair in zip(records.evenings, records.prices, strict=True) if pair[1]]
    if not pairs:
        return {}
    tables = []
    for columns, alike in groupby(pairs, lambda pair: pair[0]["columns"]):
        values = np.frombuffer(b"".join(prices for _, prices in alike), "<f8")
        rows = values.reshape(-1, _LEADING + len(columns))
        tables.append(pd.DataFrame(rows, columns=[*range(_LEADING), *columns]))
    listings, bars = list(listings_of(records).items()), {}
    for number, rows in pd.concat(tables).groupby(0):
        symbol, listing = listings[int(number)]
        times = rows[1].to_numpy(np.int64).view("datetime64[us]")
        index = pd.DatetimeIndex(times, tz="UTC" if listing["is_utc"] else None, name="date")
        bars[symbol] = rows.drop(columns=[0, 1]).set_axis(index).dropna(axis=1, how="all")
    return bars


def whole_bars(series: PriceSeries) -> pd.DataFrame:
    """A download, with the columns that are stored."""
    bars = series.bars
    real = bars.get(REAL_CLOSE, bars["close"])
    more = {REAL_CLOSE: real.where(real > 0, bars["close"])}
    if series.utc_offset is not None:
        offsets = series.utc_offset[~series.utc_offset.index.duplicated()].dt.total_seconds()
        more[UTC_OFFSET] = offsets.sort_index().reindex(bars.index, method="nearest")
    return bars.assign(**more).set_axis(bars.index.as_unit("us"))


def series_of(symbol: str, bars: pd.DataFrame, listing: Listing) -> PriceSeries:
    """As the model sees it."""
    own = bars.drop(columns=[REAL_CLOSE, UTC_OFFSET], errors="ignore")
    series = PriceSeries(
        symbol, own, "the journal", currency=listing["currency"], closes_at=listing["closes_at"]
    )
    if UTC_OFFSET not in bars:
        return series
    return replace(series, utc_offset=pd.to_timedelta(bars[UTC_OFFSET].ffill().bfill(), unit="s"))
