"""Views as the script takes them, thinned to fit a page."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.numerics import Ints
from kalmanbt.reports._extremes import extremes
from kalmanbt.reports.charts import times
from kalmanbt.reports.explorer._packing import Buffer
from kalmanbt.reports.explorer._views import PANES, Line, View, views_of

# What one view can show and stay quick, and what all together may add to the page.
_MOST_BARS, _MOST_TRADES, _MOST_NUMBERS = 20_000, 3_000, 1_500_000
_FEWEST_BARS = 200


def _largest(trades: pd.DataFrame, most: int) -> pd.DataFrame:
    if len(trades) <= most:
        return trades
    # By money alone, an account that has grown would show only its latest trades.
    places = trades[["profit", "return"]].abs().rank(ascending=False).min(axis=1)
    return trades.loc[places.nsmallest(most).index.sort_values()]


def _notes(view: View, bars: int, trades: int) -> Iterator[str]:
    if bars < len(view.index):
        yield (
            f"{bars:,} of {len(view.index):,} bars are drawn: each stretch's highs and lows, and "
            "the ends of the listed trades. A run on fewer dates shows every bar."
        )
    if trades < len(view.trades):
        yield (
            f"Of {len(view.trades):,} trades, the {trades:,} with the largest gain or loss, in "
            "money or in percent, are shown."
        )
    if view.index.tz is not None:
        yield "Times are in UTC."


def _line(line: Line, kept: Ints, buffer: Buffer) -> dict[str, object]:
    arrays = {name: own for name, own in vars(line).items() if isinstance(own, np.ndarray)}
    return vars(line) | {name: buffer.add(values[kept]) for name, values in arrays.items()}


def _packed(view: View, most_bars: int, buffer: Buffer) -> dict[str, object]:
    index, most_trades = view.index, max(_MOST_TRADES * most_bars // _MOST_BARS, _FEWEST_BARS)
    trades = _largest(view.trades, _MOST_TRADES if len(index) <= most_bars else most_trades)
    is_open = trades["exit"].isna().to_numpy()
    entries = index.searchsorted(trades["entry"]).clip(max=len(index) - 1)
    exits = np.where(is_open, len(index) - 1, index.searchsorted(trades["exit"].fillna(index[-1])))
    series = [line.values for line in view.lines if not isinstance(line.values, float)]
    breaks = np.array(view.breaks, int)
    kept = np.unique(np.r_[extremes(series, most_bars), entries, exits, breaks, breaks - 1])
    methods = list(dict.fromkeys(line.method for line in view.lines if line.method is not None))
    milliseconds = (times(index[kept]) - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
    numbers = {
        "method": trades["method"].map({name: at for at, name in enumerate(methods)}),
        "leg": trades["leg"],
        "long": trades["side"] == "long",
        "entry": kept.searchsorted(entries),
        "exit": kept.searchsorted(exits),
        "open": is_open,
        **{name: trades[name] for name in ("bars", "profit", "return", "costs")},
    }
    return {
        "name": view.name,
        "note": " ".join(_notes(view, len(kept), len(trades))),
        "symbols": list(view.symbols),
        "methods": methods,
        "times": buffer.add(milliseconds, exact=True),
        "breaks": kept.searchsorted(breaks).tolist(),
        "lines": [_line(line, kept, buffer) for line in view.lines],
        "trades": {name: buffer.add(values, exact=True) for name, values in numbers.items()},
        "traded": trades["symbols"].tolist(),
    }


def _width(view: View) -> int:
    return sum(1 if line.band is None else 2 for line in view.lines)


def explorer_payload(markets: Mapping[str, Sequence[Result]], buffer: Buffer) -> dict[str, object]:
    views = [view for name, results in markets.items() for view in views_of(name, results)]
    lengths, widths = np.array([(len(view.index), _width(view)) for view in views]).T
    most_bars = _MOST_BARS
    while most_bars > _FEWEST_BARS and lengths.clip(max=most_bars) @ widths > _MOST_NUMBERS:
        most_bars //= 2
    return {
        "panes": [{"name": n, "title": title, "unit": unit} for n, (title, unit) in PANES.items()],
        "views": [_packed(view, most_bars, buffer) for view in views],
    }
