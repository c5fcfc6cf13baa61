"""From results to views: panes of lines on the same bars, and the trades made on them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from kalmanbt.analytics import drawdown
from kalmanbt.engines import Result
from kalmanbt.filters import MOST_LEGS
from kalmanbt.numerics import Floats
from kalmanbt.reports._comparison import colour_of
from kalmanbt.reports.charts import BAND, INK
from kalmanbt.rules import gap, ratio_names

ACCOUNT = "The account"
_LEG_COLOURS = (INK, "#8b949e", "#8C564B", "#6A3D9A", "#999933", "#882255", "#117733", "#44AA99")
Unit = Literal["", "percent", "money"]
# Each pane's title and unit, by the name of its line, from the top down. Estimates join the prices.
PANES: dict[str, tuple[str, Unit]] = {
    "price": ("Price", ""),
    "estimate": ("Estimate", ""),
    "hedge_ratio": ("Hedge ratio", ""),
    "spread": ("Spread", ""),
    "zscore": ("Score", ""),
    "reverting": ("Reverting", "percent"),
    "trending": ("Trending", "percent"),
    "gap": ("Gap to estimate", "percent"),
    "signal": ("Position", ""),
    "shares": ("Shares", ""),
    "gross_exposure": ("Gross exposure", "percent"),
    "net_exposure": ("Net exposure", "percent"),
    "equity": ("Equity", "money"),
    "profit": ("Profit", "money"),
    "drawdown": ("Drawdown", "percent"),
    "given_back": ("Drawdown", "money"),
}
_LATER_RATIOS = ratio_names(MOST_LEGS)[1:]
_COLUMNS = [*PANES, *_LATER_RATIOS, "hedge_ratio_sd", "score", "growth", "threshold"]


@dataclass(frozen=True)
class Line:
    """It is one method's, one leg's, or both. A `level` is a threshold, drawn on both sides.

    A `band` is shaded that far to either side of the values.
    """

    pane: str
    values: Floats | float
    colour: str
    method: str | None = None
    leg: int | None = None
    level: str = ""
    band: Floats | None = None


@dataclass(frozen=True)
class View:
    """`trades` has the columns of a result's, its `method`, and the `leg` to mark it on.

    `breaks` are the bars that follow a time in which nothing was watched.
    """

    name: str
    index: pd.DatetimeIndex
    symbols: Sequence[str]
    lines: Sequence[Line]
    trades: pd.DataFrame
    breaks: Sequence[int] = ()


def _levels(result: Result) -> dict[str, float]:
    own = {**result.params, **result.fitted}
    names = {"threshold": "entry", "exit_z": "exit", "stop_z": "stop"}
    levels = ((title, own.get(name)) for name, title in names.items())
    return {title: float(at) for title, at in levels if isinstance(at, int | float) and at}


def _lines(
    result: Result, bars: Mapping[str, Floats], close: Floats | None, colour: str
) -> Iterator[Line]:
    own = {"zscore" if name == "score" else name: values for name, values in bars.items()}
    deviation = own.get("hedge_ratio_sd", np.array([np.nan]))
    bands = {} if np.isnan(deviation).all() else {"hedge_ratio": BAND * deviation}
    if "estimate" in own and close is not None:
        own["gap"] = gap(close, own["estimate"])
    if "equity" in own:
        growth = own.get("growth", own["equity"])
        traded = ~np.isnan(growth)
        own["drawdown"] = np.full(len(growth), np.nan)
        own["drawdown"][traded] = drawdown(growth[traded])
    if "profit" in own:
        own["given_back"] = own["profit"] - np.fmax.accumulate(np.fmax(own["profit"], 0))
    for name in PANES:
        if name in own and not np.isnan(own[name]).all():
            yield Line(name, own[name], colour, result.method, band=bands.get(name))
    for leg, name in enumerate(_LATER_RATIOS, 2):
        if name in own:
            yield Line("hedge_ratio", own[name], colour, result.method, leg)
    if "zscore" in own:
        fitted = [("entry", own["threshold"])] if "threshold" in own else []
        for levels in (_levels(result).items(), fitted):
            yield from (Line("zscore", at, colour, result.method, level=n) for n, at in levels)


def _view(
    name: str,
    frames: Sequence[tuple[Result, pd.DataFrame]],
    symbols: Sequence[str],
    trades: pd.DataFrame,
    methods: Sequence[str],
) -> View:
    """Each frame has one result's lines, on some of the market's bars."""
    closes = frames[0][0].closes
    places, is_used = (
        [closes.index.searchsorted(f.index) for _, f in frames],
        np.zeros(len(closes), bool),
    )
    is_used[np.concatenate(places)] = True
    bars, position = np.flatnonzero(is_used), is_used.cumsum() - 1
    prices = [closes[symbol].to_numpy()[bars] for symbol in symbols]
    lines = [Line("price", own, _LEG_COLOURS[leg], leg=leg) for leg, own in enumerate(prices)]
    for (result, frame), own in zip(frames, places, strict=True):
        columns = {
            name: frame[name].to_numpy(float) for name in frame.columns.intersection(_COLUMNS)
        }
        for column, values in columns.items() if len(own) < len(bars) else ():
            columns[column] = np.full(len(bars), np.nan)
            columns[column][position[own]] = values
        colour = colour_of(result.method, methods)
        lines += _lines(result, columns, prices[0] if prices else None, colour)
        # Only our own strategies have a signal.
        for leg, symbol in enumerate(() if "signal" in columns else symbols):
            shade = colour if len(symbols) == 1 else _LEG_COLOURS[leg]
            held = result.positions[symbol].to_numpy()[bars]
            lines.append(Line("shares", held, shade, result.method, leg))
    legs = {name: _leg_of(name, symbols) for name in trades["symbols"].unique()}
    breaks = np.flatnonzero(np.diff(bars) > 1) + 1
    marked = trades.assign(leg=trades["symbols"].map(legs))
    return View(name, closes.index[bars], symbols, lines, marked, breaks.tolist())


def _leg_of(traded: str, symbols: Sequence[str]) -> int:
    """The first of a trade's symbols, whose own names may hold a slash."""
    leading = [symbol for symbol in symbols if f"{traded}/".startswith(f"{symbol}/")]
    return symbols.index(max(leading, key=len)) if leading else 0


def _parts(results: Sequence[Result], trades: pd.DataFrame) -> Iterator[View]:
    """A portfolio's sleeves, or the symbols of a strategy that has too many for one pane."""
    by_name, methods = dict(list(trades.groupby("symbols"))), [r.method for r in results]
    for name in sorted({n for r in results for n, frame in r.sleeves.items() if len(frame)}):
        frames = [(r, r.sleeves[name]) for r in results if len(r.sleeves.get(name, ()))]
        yield _view(
            name, frames, frames[0][1].attrs["symbols"], by_name.get(name, trades[:0]), methods
        )
    symbols = () if results[0].sleeves else results[0].symbols
    legs = trades["symbols"].map({name: _leg_of(name, symbols) for name in by_name})
    for leg, symbol in enumerate(symbols):
        frames = [(r, r.bars.iloc[r.first_bar :, :0]) for r in results]
        yield _view(symbol, frames, [symbol], trades[legs == leg], methods)


def views_of(name: str, results: Sequence[Result]) -> list[View]:
    """For results on one market, from the first tradable bar. An account comes before its parts."""
    frames = [(r, r.bars.iloc[r.first_bar :]) for r in results]
    trades = pd.concat([r.trades.assign(method=r.method) for r in results], ignore_index=True)
    first, methods = results[0], [result.method for result in results]
    if not first.sleeves and len(first.symbols) <= MOST_LEGS:
        return [_view(name, frames, first.symbols, trades, methods)]
    return [_view(ACCOUNT, frames, (), trades[:0], methods), *_parts(results, trades)]
