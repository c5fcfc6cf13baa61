"""The charts that are a line for each method, in one panel or two."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from kalmanbt.analytics import drawdown, rolling_sharpe
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports.charts._canvas import Canvas, Chart

Series = Callable[[Result], pd.Series]


class _Panel(NamedTuple):
    """`series` is a function of a result, or a column of its bars from the first traded one on."""

    label: str
    series: str | Series
    height: float
    width: float = 1.2
    percent: bool = False


def _panels(comparison: Comparison, title: str, *panels: _Panel) -> Canvas:
    canvas = Canvas(f"{comparison.market.name}: {title}", [panel.height for panel in panels])
    if panels[0].series == "position_part":  # The two parts are to be compared.
        canvas.axes[1].sharey(canvas.axes[0])
    for at, (label, series, _, width, percent) in enumerate(panels):
        for result in comparison.having(series) if isinstance(series, str) else comparison.results:
            first = 0 if series == "spread" else result.first_bar
            values = result.bars[series].iloc[first:] if isinstance(series, str) else series(result)
            canvas.line(at, result.method, values, comparison.colour(result.method), width)
        canvas.label(at, label, percent=percent, zero=series is not _drawdown)
    return canvas.over(comparison)


def _return(result: Result) -> pd.Series:
    return result.growth / result.growth.iloc[0] - 1


def _drawdown(result: Result) -> pd.Series:
    return pd.Series(drawdown(result.growth.to_numpy()), result.growth.index)


def _sharpe(window: int, bars_a_year: float, result: Result) -> pd.Series:
    returns = pd.Series(result.excess_returns, result.growth.index[1:])
    return rolling_sharpe(returns, window, bars_a_year)


def returns_chart(comparison: Comparison) -> Chart:
    terms, panels = comparison.account, [_Panel("Account return", _return, 3.0, percent=True)]
    if comparison.having("spread_return"):
        spread = _Panel("Spread return (not money)", "spread_return", 2.2)
        panels = [panels[0]._replace(height=2.2), spread]
    title = f"cumulative return (cost {terms.cost_bps:g} bps, fill {terms.fill})"
    return Chart(
        "returns", "Cumulative return of each method.", _panels, comparison, title, *panels
    )


def drawdown_chart(comparison: Comparison) -> Chart:
    panel = _Panel("Below the account's peak", _drawdown, 2.4, 1.0, percent=True)
    caption = "Each account's fall from its peak."
    return Chart("drawdowns", caption, _panels, comparison, "drawdown", panel)


def spread_chart(comparison: Comparison) -> Chart:
    caption = "A faster filter pulls its own spread to zero."
    panel = _Panel("Spread (log points)", "spread", 2.6, 0.7)
    return Chart("spreads", caption, _panels, comparison, "spread", panel)


def split_chart(comparison: Comparison) -> Chart:
    caption = "The two parts sum to the spread return. Only the upper one can be earned."
    earned = _Panel("Earned by positions", "position_part", 1.6)
    revised = _Panel("Added by revisions", "revision_part", 1.6)
    title = "the two parts of the spread return"
    return Chart("spread-return-parts", caption, _panels, comparison, title, earned, revised)


def rolling_chart(comparison: Comparison) -> Chart:
    """Over a year, or a quarter of the traded bars if that is less."""
    traded = min(len(result.growth) for result in comparison.results)
    a_year = comparison.market.frequency.bars_a_year
    window = max(min(round(a_year), traded // 4), 2)
    panel = _Panel("Sharpe ratio", partial(_sharpe, window, a_year), 2.3, 1.0)
    title = f"Sharpe over the last {window} bars"
    return Chart(
        "rolling-sharpe", "Whether the result is steady.", _panels, comparison, title, panel
    )


def exposure_chart(comparison: Comparison) -> Chart:
    panels = (_Panel(n.title(), f"{n}_exposure", 1.7, 0.6, percent=True) for n in ("gross", "net"))
    caption, title = "Longs plus shorts, and longs less shorts.", "exposure, as a share of equity"
    return Chart("exposure", caption, _panels, comparison, title, *panels)
