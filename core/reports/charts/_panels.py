"""The charts that have a line for each method over time, in one panel or two."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from kalmanbt.analytics import drawdown, rolling_sharpe
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports.charts._canvas import Canvas, Chart


class _Panel(NamedTuple):
    """One panel of a chart, with a line for each method.

    Attributes:
        label: The label of the y axis.
        series: A column of a result's bars, or a function that gives a dated series for a result.
        height: The panel's height in inches.
        percent: Whether the values are fractions, to be shown as percentages.
    """

    label: str
    series: str | Callable[[Result], pd.Series]
    height: float
    line_width: float = 1.2
    percent: bool = False


def _panel_series(panel: _Panel, result: Result) -> pd.Series:
    """Return the series that a panel draws for one result.

    A column of the result's bars starts at the first tradable bar, except for the spread, which
    also covers the training bars.
    """
    if not isinstance(panel.series, str):
        return panel.series(result)
    first_bar = 0 if panel.series == "spread" else result.first_bar
    return result.bars[panel.series].iloc[first_bar:]


def _draw_panels(comparison: Comparison, title: str, *panels: _Panel) -> Canvas:
    """Draw panels one below the other, each with a line for every method that has its series."""
    canvas = Canvas(f"{comparison.market.name}: {title}", [panel.height for panel in panels])
    if panels[0].series == "position_part":  # The spread return's two parts need the same scale.
        canvas.axes[1].sharey(canvas.axes[0])

    for row, panel in enumerate(panels):
        results = comparison.results
        if isinstance(panel.series, str):
            results = comparison.results_with(panel.series)
        for result in results:
            colour = comparison.colour(result.method)
            canvas.line(row, result.method, _panel_series(panel, result), colour, panel.line_width)
        is_drawdown = panel.series is _drawdown
        canvas.label(row, panel.label, percent=panel.percent, zero_line=not is_drawdown)
    return canvas.with_dates_of(comparison)


def _cumulative_return(result: Result) -> pd.Series:
    return result.growth / result.growth.iloc[0] - 1


def _drawdown(result: Result) -> pd.Series:
    return pd.Series(drawdown(result.growth.to_numpy()), result.growth.index)


def _rolling_sharpe(window: int, bars_a_year: float, result: Result) -> pd.Series:
    returns = pd.Series(result.excess_returns, result.growth.index[1:])
    return rolling_sharpe(returns, window, bars_a_year)


def returns_chart(comparison: Comparison) -> Chart:
    """Chart each method's cumulative return, and below it the spread return if there is one."""
    has_spread = bool(comparison.results_with("spread_return"))
    height = 2.2 if has_spread else 3.0
    panels = [_Panel("Account return", _cumulative_return, height, percent=True)]
    if has_spread:
        panels.append(_Panel("Spread return (not money)", "spread_return", height))

    account = comparison.account
    title = f"cumulative return (cost {account.cost_bps:g} bps, fill {account.fill})"
    caption = "Cumulative return of each method."
    return Chart("returns", caption, _draw_panels, comparison, title, *panels)


def drawdown_chart(comparison: Comparison) -> Chart:
    """Chart how far each method's account is below its highest value so far."""
    panel = _Panel("Below the account's peak", _drawdown, height=2.4, line_width=1.0, percent=True)
    caption = "Each account's fall from its peak."
    return Chart("drawdowns", caption, _draw_panels, comparison, "drawdown", panel)


def spread_chart(comparison: Comparison) -> Chart:
    """Chart each method's spread of log prices, on the training bars too."""
    panel = _Panel("Spread (log points)", "spread", height=2.6, line_width=0.7)
    caption = "Each method's spread. A faster filter pulls its own spread to zero."
    return Chart("spreads", caption, _draw_panels, comparison, "spread", panel)


def spread_return_parts_chart(comparison: Comparison) -> Chart:
    """Chart the spread return in two parts: from price moves, and from re-estimating the hedge.

    Only the first part can be earned by holding a position.
    """
    earned = _Panel("Earned by positions", "position_part", height=1.6)
    revised = _Panel("Added by revisions", "revision_part", height=1.6)
    title = "the two parts of the spread return"
    caption = "The two parts sum to the spread return. Only the upper one can be earned."
    return Chart("spread-return-parts", caption, _draw_panels, comparison, title, earned, revised)


def rolling_sharpe_chart(comparison: Comparison) -> Chart:
    """Chart each method's Sharpe ratio over a moving window.

    The window is a year, or a quarter of the traded bars if that is less.
    """
    traded_bars = min(len(result.growth) for result in comparison.results)
    bars_a_year = comparison.market.frequency.bars_a_year
    window = max(min(round(bars_a_year), traded_bars // 4), 2)

    sharpe = partial(_rolling_sharpe, window, bars_a_year)
    panel = _Panel("Sharpe ratio", sharpe, height=2.3, line_width=1.0)
    title = f"Sharpe over the last {window} bars"
    caption = "The rolling Sharpe ratio shows whether the result is steady."
    return Chart("rolling-sharpe", caption, _draw_panels, comparison, title, panel)


def exposure_chart(comparison: Comparison) -> Chart:
    """Chart each method's gross and net exposure, as shares of its equity."""
    gross = _Panel("Gross exposure", "gross_exposure", height=1.7, line_width=0.6, percent=True)
    net = _Panel("Net exposure", "net_exposure", height=1.7, line_width=0.6, percent=True)
    title = "exposure, as a share of equity"
    caption = "Gross exposure is longs plus shorts, and net exposure is longs less shorts."
    return Chart("exposure", caption, _draw_panels, comparison, title, gross, net)
