"""Turning results into the explorer's views: panes of lines on the same bars, and their trades."""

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
from kalmanbt.reports.charts import BAND_SDS, INK
from kalmanbt.rules import gap, ratio_names

_ACCOUNT_VIEW = "The account"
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
# The columns of a basket's hedge ratios after the first.
_LATER_RATIOS = ratio_names(MOST_LEGS)[1:]
# Every column of a result's bars that is drawn, or that something drawn is worked out from.
_USED_COLUMNS = [*PANES, *_LATER_RATIOS, "hedge_ratio_sd", "score", "growth", "threshold"]
# By the name of an option: the level of the score that it sets.
_LEVELS = {"threshold": "entry", "exit_z": "exit", "stop_z": "stop"}


@dataclass(frozen=True)
class Line:
    """One line in a pane of the explorer. The page's script reads these fields by name.

    Attributes:
        pane: A key of `PANES`.
        values: One for each bar of the view, or a single number for a constant level.
        method: The method that it belongs to. A price belongs to none.
        leg: The index of the symbol that it belongs to, if it belongs to one.
        level: "entry", "exit" or "stop" if it is a threshold, which is drawn on both sides of zero.
        band: For each bar, how far to shade to either side of the value.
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
    """What the explorer shows at one time: the lines and trades of a market, sleeve or account.

    Attributes:
        trades: The columns of a result's trades, with each one's `method` and the `leg` on whose
            price to mark it.
        breaks: The bars that follow a gap, such as a time in which a sleeve was not selected.
    """

    name: str
    index: pd.DatetimeIndex
    symbols: Sequence[str]
    lines: Sequence[Line]
    trades: pd.DataFrame
    breaks: Sequence[int] = ()


def _constant_levels(result: Result) -> dict[str, float]:
    """Return a result's entry, exit and stop levels, leaving out any that is unset or zero."""
    params = {**result.params, **result.fitted}
    levels = {}
    for option, level in _LEVELS.items():
        value = params.get(option)
        if isinstance(value, int | float) and value:
            levels[level] = float(value)
    return levels


def _with_derived_columns(columns: Mapping[str, Floats], close: Floats | None) -> dict[str, Floats]:
    """Return a result's columns, plus those that only the explorer shows.

    These are the price's relative gap from its trend estimate, an account's drawdown, and a
    sleeve's drawdown in money.
    """
    # A method's own score goes in the z-score's pane.
    series = {"zscore" if name == "score" else name: values for name, values in columns.items()}
    if "estimate" in series and close is not None:
        series["gap"] = gap(close, series["estimate"])
    if "equity" in series:
        growth = series.get("growth", series["equity"])
        is_traded = ~np.isnan(growth)
        series["drawdown"] = np.full(len(growth), np.nan)
        series["drawdown"][is_traded] = drawdown(growth[is_traded])
    if "profit" in series:  # A sleeve has no equity of its own, so its drawdown is in money.
        peak_profit = np.fmax.accumulate(np.fmax(series["profit"], 0))
        series["given_back"] = series["profit"] - peak_profit
    return series


def _method_lines(
    result: Result, columns: Mapping[str, Floats], close: Floats | None, colour: str
) -> Iterator[Line]:
    """Yield the explorer's lines for one result: its series, hedge ratios and thresholds.

    `close` is the first symbol's. It and `columns` have a value for each bar of the view.
    """
    series = _with_derived_columns(columns, close)
    bands = {}
    if "hedge_ratio_sd" in series and not np.isnan(series["hedge_ratio_sd"]).all():
        bands["hedge_ratio"] = BAND_SDS * series["hedge_ratio_sd"]

    for pane in PANES:
        if pane in series and not np.isnan(series[pane]).all():
            yield Line(pane, series[pane], colour, result.method, band=bands.get(pane))
    for leg, name in enumerate(_LATER_RATIOS, 2):
        if name in series:
            yield Line("hedge_ratio", series[name], colour, result.method, leg)

    if "zscore" in series:
        for level, value in _constant_levels(result).items():
            yield Line("zscore", value, colour, result.method, level=level)
        if "threshold" in series:  # A fitted threshold, which may change over time.
            yield Line("zscore", series["threshold"], colour, result.method, level="entry")


def _first_leg(traded: str, symbols: Sequence[str]) -> int:
    """Find the index in `symbols` of the first symbol in a trade's name, such as "KO/PEP".

    A symbol may itself hold a slash, so the longest that matches is taken. No match gives 0.
    """
    matches = [symbol for symbol in symbols if f"{traded}/".startswith(f"{symbol}/")]
    return symbols.index(max(matches, key=len)) if matches else 0


def _build_view(
    name: str,
    frames: Sequence[tuple[Result, pd.DataFrame]],
    symbols: Sequence[str],
    trades: pd.DataFrame,
    methods: Sequence[str],
) -> View:
    """Make a view of the prices of `symbols`, and of the lines in each result's frame.

    A frame may cover only some of the market's bars. The view has every bar that any frame has.
    `methods` are all those on the market, so that each has one colour in every view.
    """
    first_result, _ = frames[0]
    closes = first_result.closes
    bars_by_frame = [closes.index.searchsorted(frame.index) for _, frame in frames]
    is_in_view = np.zeros(len(closes), bool)
    is_in_view[np.concatenate(bars_by_frame)] = True
    bars = np.flatnonzero(is_in_view)
    row_of_bar = is_in_view.cumsum() - 1

    prices = [closes[symbol].to_numpy()[bars] for symbol in symbols]
    lines = [Line("price", price, _LEG_COLOURS[leg], leg=leg) for leg, price in enumerate(prices)]
    for (result, frame), frame_bars in zip(frames, bars_by_frame, strict=True):
        used_columns = frame.columns.intersection(_USED_COLUMNS)
        columns = {column: frame[column].to_numpy(float) for column in used_columns}
        if len(frame_bars) < len(bars):  # Fill the bars that this frame lacks with NaN.
            for column, values in columns.items():
                columns[column] = np.full(len(bars), np.nan)
                columns[column][row_of_bar[frame_bars]] = values
        colour = colour_of(result.method, methods)
        lines += _method_lines(result, columns, prices[0] if prices else None, colour)

        if "signal" not in columns:  # Only our own strategies have one. Show the shares instead.
            for leg, symbol in enumerate(symbols):
                leg_colour = colour if len(symbols) == 1 else _LEG_COLOURS[leg]
                shares = result.positions[symbol].to_numpy()[bars]
                lines.append(Line("shares", shares, leg_colour, result.method, leg))

    legs = {traded: _first_leg(traded, symbols) for traded in trades["symbols"].unique()}
    trades_with_legs = trades.assign(leg=trades["symbols"].map(legs))
    breaks = np.flatnonzero(np.diff(bars) > 1) + 1
    return View(name, closes.index[bars], symbols, lines, trades_with_legs, breaks.tolist())


def _sleeve_views(results: Sequence[Result], trades: pd.DataFrame) -> Iterator[View]:
    """Yield a view of each sleeve that any of a portfolio's results had, in order of name."""
    methods = [result.method for result in results]
    trades_by_sleeve = dict(list(trades.groupby("symbols")))
    names = {name for result in results for name, frame in result.sleeves.items() if len(frame)}
    for name in sorted(names):
        frames = [
            (result, result.sleeves[name])
            for result in results
            if len(result.sleeves.get(name, ()))
        ]
        _, first_frame = frames[0]
        sleeve_trades = trades_by_sleeve.get(name, trades[:0])
        yield _build_view(name, frames, first_frame.attrs["symbols"], sleeve_trades, methods)


def _symbol_views(results: Sequence[Result], trades: pd.DataFrame) -> Iterator[View]:
    """Yield a view of each symbol's price, shares and trades, for a strategy that has many."""
    methods = [result.method for result in results]
    symbols = results[0].symbols
    legs = {traded: _first_leg(traded, symbols) for traded in trades["symbols"].unique()}
    trade_legs = trades["symbols"].map(legs)
    # These frames have dates and no columns, since the account's view shows the lines.
    frames = [(result, result.bars.iloc[result.first_bar :, :0]) for result in results]
    for leg, symbol in enumerate(symbols):
        yield _build_view(symbol, frames, [symbol], trades[trade_legs == leg], methods)


def market_views(name: str, results: Sequence[Result]) -> list[View]:
    """Make the explorer's views of the results on one market, from the first tradable bar on.

    A pair, basket or trend has one view. A portfolio has one of its account and then one of each
    sleeve. A strategy with too many symbols for one pane has its account's, and one of each symbol.
    """
    methods = [result.method for result in results]
    frames = [(result, result.bars.iloc[result.first_bar :]) for result in results]
    trades = pd.concat(
        [result.trades.assign(method=result.method) for result in results], ignore_index=True
    )
    first = results[0]
    if not first.sleeves and len(first.symbols) <= MOST_LEGS:
        return [_build_view(name, frames, first.symbols, trades, methods)]

    views = [_build_view(_ACCOUNT_VIEW, frames, (), trades[:0], methods)]
    views += _sleeve_views(results, trades)
    if not first.sleeves:
        views += _symbol_views(results, trades)
    return views
