"""Make one symbol's parsed rows into sorted bars, and count the rows that are dropped."""

import numpy as np
import pandas as pd

from kalmanbt.feeds._frequency import to_datetime64
from kalmanbt.feeds._price_series import FIELDS, REAL_CLOSE, Flaw, PriceSeries, format_moment
from kalmanbt.feeds.files._actions import Actions, apply_actions
from kalmanbt.feeds.files._dates import Timestamps
from kalmanbt.feeds.files._local_time import bar_index, closing_hour, market_offsets
from kalmanbt.feeds.files._price_values import MAX_ERRORS, Values
from kalmanbt.numerics import Bools
from kalmanbt.settings import ReaderSettings

_OPTIONS_ALWAYS_USED = ("date_format", "decimal", "price_column")
_OHLC = FIELDS[:4]
# How far two rows for one date may differ, as a fraction of the price. Closes must match, but
# vendors repeat a bar with its other prices rounded differently.
_CLOSE_TOLERANCE = 1e-12
_OTHER_TOLERANCE = 1e-4


def _untraded_rows(values: Values) -> Bools | bool:
    """Mark the rows that are all zeros, as some vendors write a suspended day.

    A single False stands for a mask in which no row is marked.
    """
    if not {"open", "volume"} <= set(values):
        return False
    is_zero: Bools = values["close"] == 0
    if not is_zero.any():
        return False
    return is_zero & ~(values["open"] > 0) & ~(values["volume"] > 0)


def _sort_and_deduplicate(bars: pd.DataFrame, symbol: str) -> tuple[pd.DataFrame, list[Flaw]]:
    """Sort bars by date and keep the first of each date. A repeat with other prices is a flaw."""
    if not bars.index.is_monotonic_increasing:
        bars = bars.sort_index(kind="stable")

    flaws: list[Flaw] = []
    times = to_datetime64(bars.index)
    repeats = np.flatnonzero(times[1:] == times[:-1]) + 1
    if not len(repeats):
        return bars, flaws

    for field in bars.columns.intersection(_OHLC, sort=False)[::-1]:
        first = bars[field].to_numpy()[repeats - 1]
        second = bars[field].to_numpy()[repeats]
        tolerance = (_CLOSE_TOLERANCE if field == "close" else _OTHER_TOLERANCE) * np.abs(first)
        for i in np.flatnonzero(np.abs(first - second) > tolerance):
            row = repeats[i]
            message = (
                f"{symbol} has two rows for {format_moment(bars.index[row])} with different "
                f"prices ({field} {first[i]:g} and {second[i]:g}). Remove one; if they are "
                "different assets, head their column 'symbol'."
            )
            flaws.append(Flaw(message, bars.index[row : row + 1]))
            if len(flaws) > MAX_ERRORS:
                # One flaw with no dates stands for them all, whichever dates are asked for.
                return bars[~bars.index.duplicated()], [flaws[0]._replace(dates=bars.index[:0])]
    return bars[~bars.index.duplicated()], flaws


def build_series(
    symbol: str,
    stamps: Timestamps,
    values: Values,
    actions: Actions | None,
    reading: ReaderSettings,
) -> PriceSeries | None:
    """Build a symbol's price series from its parsed rows. Return None if no row has a price.

    `stamps`, `values` and `actions` cover the same rows. `actions` is None where the prices are
    adjusted already.
    """
    is_missing = np.isnan(values["close"])
    is_untraded = _untraded_rows(values)
    keep = ~(is_missing | is_untraded)
    if not keep.any():
        return None
    rows = slice(None) if keep.all() else keep  # A slice copies nothing.

    index, notes = bar_index(stamps.take(rows), reading.timezone)
    names = [name for name in FIELDS if name in values]
    names += [name for name in values if name not in FIELDS]
    columns = {name: values[name][rows] for name in names if not np.isnan(values[name]).all()}
    bars, flaws = _sort_and_deduplicate(pd.DataFrame(columns, index=index, copy=False), symbol)

    action_rows = 0
    if actions:
        action_rows = int(np.sum(is_missing & np.isfinite(list(actions.values())).any(axis=0)))
    dropped = {
        "no price": int(is_missing.sum()) - action_rows,
        "dividend or split": action_rows,
        "no trading (all zero)": int(np.sum(is_untraded)),
        "exact duplicate": len(index) - len(bars),
    }

    if actions is not None and (actions or reading.adjust):
        dates = bar_index(stamps, reading.timezone)[0]
        if reading.real_close and reading.adjust:
            bars = bars.assign(**{REAL_CLOSE: bars["close"]})
        bars, action_notes = apply_actions(symbol, bars, actions, dates, reading.adjust)
        notes += action_notes

    options_used = list(_OPTIONS_ALWAYS_USED)
    if stamps.offset is not None or index.tz is not None:
        options_used.append("timezone")
    if actions is not None:
        options_used.append("adjust")

    return PriceSeries(
        symbol,
        bars,
        "",
        dropped=dropped,
        notes=notes,
        utc_offset=market_offsets(index, stamps.take(rows), reading.timezone),
        closes_at=closing_hour(stamps.take(rows), index),
        options=tuple(options_used),
        flaws=tuple(flaws),
    )
