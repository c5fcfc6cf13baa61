"""The explorer's views in the form that its script takes, thinned to fit a page."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.numerics import Ints
from kalmanbt.reports._extremes import extreme_indices
from kalmanbt.reports.charts import naive_times
from kalmanbt.reports.explorer._packing import ArrayBuffer
from kalmanbt.reports.explorer._views import PANES, Line, View, market_views

# What one view can show and stay quick.
_MAX_BARS = 20_000
_MAX_TRADES = 3_000
# How many values the lines of all views together may add to the page.
_MAX_VALUES = 1_500_000
# To meet that, the limits on a view's bars and trades are lowered, but only to about this.
_MIN_LIMIT = 200


def _largest_trades(trades: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep up to `count` trades, in their order: those with the largest gain or loss.

    A trade ranks by money or by percent, whichever puts it higher. By money alone, an account that
    has grown would show only its latest trades.
    """
    if len(trades) <= count:
        return trades
    ranks = trades[["profit", "return"]].abs().rank(ascending=False).min(axis=1)
    return trades.loc[ranks.nsmallest(count).index.sort_values()]


def _view_notes(view: View, drawn_bars: int, listed_trades: int) -> Iterator[str]:
    """Yield the notes under a view: what thinning left out, and the time zone if it has one."""
    if drawn_bars < len(view.index):
        yield (
            f"{drawn_bars:,} of {len(view.index):,} bars are drawn: each stretch's highs and lows, "
            "and the ends of the listed trades. A run on fewer dates shows every bar."
        )
    if listed_trades < len(view.trades):
        yield (
            f"Of {len(view.trades):,} trades, the {listed_trades:,} with the largest gain or loss, "
            "in money or in percent, are shown."
        )
    if view.index.tz is not None:
        yield "Times are in UTC."


def _pack_line(line: Line, kept_bars: Ints, buffer: ArrayBuffer) -> dict[str, object]:
    """Return a line's fields, with each array cut to `kept_bars` and moved into the buffer."""
    return {
        name: buffer.add(value[kept_bars]) if isinstance(value, np.ndarray) else value
        for name, value in vars(line).items()
    }


def _pack_view(view: View, max_bars: int, buffer: ArrayBuffer) -> dict[str, object]:
    """Thin a view to about `max_bars` bars, and pack it for the script.

    In what is returned, a bar's number counts only the bars that were kept.
    """
    index = view.index
    max_trades = _MAX_TRADES
    if len(index) > max_bars:  # Trades are thinned in proportion, since each keeps two bars.
        max_trades = max(_MAX_TRADES * max_bars // _MAX_BARS, _MIN_LIMIT)
    trades = _largest_trades(view.trades, max_trades)

    last_bar = len(index) - 1
    is_open = trades["exit"].isna().to_numpy()
    entries = index.searchsorted(trades["entry"]).clip(max=last_bar)
    exits = np.where(is_open, last_bar, index.searchsorted(trades["exit"].fillna(index[-1])))

    # Keep the lines' extremes, the ends of the trades, and the bars on either side of each break.
    series = [line.values for line in view.lines if not isinstance(line.values, float)]
    breaks = np.array(view.breaks, int)
    extremes = extreme_indices(series, max_bars)
    kept_bars = np.unique(np.r_[extremes, entries, exits, breaks, breaks - 1])

    methods = list(dict.fromkeys(line.method for line in view.lines if line.method is not None))
    since_epoch = naive_times(index[kept_bars]) - np.datetime64(0, "ms")
    milliseconds = since_epoch / np.timedelta64(1, "ms")
    trade_columns = {
        "method": trades["method"].map({name: code for code, name in enumerate(methods)}),
        "leg": trades["leg"],
        "long": trades["side"] == "long",
        "entry": kept_bars.searchsorted(entries),
        "exit": kept_bars.searchsorted(exits),
        "open": is_open,
        **{name: trades[name] for name in ("bars", "profit", "return", "costs")},
    }
    return {
        "name": view.name,
        "note": " ".join(_view_notes(view, len(kept_bars), len(trades))),
        "symbols": list(view.symbols),
        "methods": methods,
        "times": buffer.add(milliseconds, exact=True),
        "breaks": kept_bars.searchsorted(breaks).tolist(),
        "lines": [_pack_line(line, kept_bars, buffer) for line in view.lines],
        "trades": {name: buffer.add(values, exact=True) for name, values in trade_columns.items()},
        "traded": trades["symbols"].tolist(),
    }


def _values_per_bar(view: View) -> int:
    return sum(1 if line.band is None else 2 for line in view.lines)


def _bar_limit(views: Sequence[View]) -> int:
    """Find how many bars each view may keep, for all of them together to fit on a page."""
    lengths = np.array([len(view.index) for view in views])
    values_per_bar = np.array([_values_per_bar(view) for view in views])
    max_bars = _MAX_BARS
    while max_bars > _MIN_LIMIT and lengths.clip(max=max_bars) @ values_per_bar > _MAX_VALUES:
        max_bars //= 2
    return max_bars


def explorer_payload(
    markets: Mapping[str, Sequence[Result]], buffer: ArrayBuffer
) -> dict[str, object]:
    """Make the JSON that the page's explorer draws, from the results on each named market.

    Its arrays go into `buffer`, and the JSON says where they lie.
    """
    views = [view for name, results in markets.items() for view in market_views(name, results)]
    max_bars = _bar_limit(views)
    panes = [{"name": name, "title": title, "unit": unit} for name, (title, unit) in PANES.items()]
    return {"panes": panes, "views": [_pack_view(view, max_bars, buffer) for view in views]}
