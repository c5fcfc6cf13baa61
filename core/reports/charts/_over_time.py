"""Charts of backtests over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanbt.analytics import autocorrelation, drawdown
from kalmanbt.engines import Result
from kalmanbt.filters import ratio_names, scalar_steady_gain
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports.charts._style import (
    INK,
    LONG,
    SHORT,
    canvas,
    date_axis,
    label,
    legend,
    line,
    thinned,
    times,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def finish(
    figure: "Figure", axes: list["Axes"], comparison: Comparison, entries: Mapping[str, "Artist"]
) -> "Figure":
    """Add the dates, the shaded bars before trading starts, and the legend."""
    first = min(result.first_bar for result in comparison.results)
    stage = "training" if len(comparison.market.symbols) > 1 else "warm-up"
    legend(figure, {**entries, **date_axis(axes, comparison.market.index, first, stage)})
    return figure


def _lines(
    ax: "Axes", comparison: Comparison, series: Mapping[str, pd.Series], width: float = 1.2
) -> dict[str, "Artist"]:
    return {
        name: line(ax, values, comparison.colour(name), width) for name, values in series.items()
    }


def _column(comparison: Comparison, name: str) -> dict[str, pd.Series]:
    return {result.method: result.bars[name] for result in comparison.having(name)}


def returns_chart(comparison: Comparison) -> "Figure":
    spreads = {
        r.method: r.bars["spread_return"].iloc[r.first_bar :]
        for r in comparison.having("spread_return")
    }
    fees = comparison.account
    terms = f"cost {fees.cost_bps:g} bps, fill {fees.fill}"
    title = f"{comparison.market.name}: cumulative return ({terms})"
    figure, axes = canvas(title, [2.2, 2.2] if spreads else [3.0])
    entries = _lines(
        axes[0], comparison, {r.method: r.growth / r.growth.iloc[0] - 1 for r in comparison.results}
    )
    label(axes[0], "Account return", percent=True)
    if spreads:
        _lines(axes[1], comparison, spreads)
        label(axes[1], "Spread return (not money)")
    for ax in axes:
        zero_line(ax)
    return finish(figure, axes, comparison, entries)


def drawdown_chart(comparison: Comparison) -> "Figure":
    figure, axes = canvas(f"{comparison.market.name}: drawdown", [2.4])
    depths = {
        r.method: pd.Series(drawdown(r.growth.to_numpy()), r.growth.index)
        for r in comparison.results
    }
    entries = _lines(axes[0], comparison, depths, 1.0)
    label(axes[0], "Below the account's peak", percent=True)
    return finish(figure, axes, comparison, entries)


def hedge_chart(comparison: Comparison) -> "Figure":
    hedges = comparison.market.symbols[1:]
    title = f"{comparison.market.name}: hedge ratio{'s' * (len(hedges) > 1)}"
    figure, axes = canvas(title, [2.6] if len(hedges) == 1 else [1.3] * len(hedges))
    entries = {}
    for ax, symbol, column in zip(axes, hedges, ratio_names(len(hedges) + 1), strict=True):
        ratios = _column(comparison, column)
        # Each line thinner than the last, since two filters can lie on top of each other.
        for name, width in zip(ratios, np.linspace(2.2, 0.7, len(ratios)), strict=True):
            entries[name] = line(ax, ratios[name], comparison.colour(name), width)
        label(ax, "Hedge ratio" if len(hedges) == 1 else symbol[:14])
    return finish(figure, axes, comparison, entries)


def spread_chart(comparison: Comparison) -> "Figure":
    figure, axes = canvas(f"{comparison.market.name}: spread", [2.6])
    entries = _lines(axes[0], comparison, _column(comparison, "spread"), 0.7)
    label(axes[0], "Spread (log points)")
    zero_line(axes[0])
    return finish(figure, axes, comparison, entries)


def zscore_chart(comparison: Comparison) -> "Figure":
    results = comparison.having("zscore")
    figure, axes = canvas(
        f"{comparison.market.name}: z-score and position", [1.2, 0.45] * len(results)
    )
    entries, marks = {}, {}
    for above, below, result in zip(axes[::2], axes[1::2], results, strict=True):
        colour, signal = comparison.colour(result.method), thinned(result.bars["signal"])
        entries[result.method] = line(above, result.bars["zscore"], colour, 0.6)
        threshold = result.fitted.get("threshold", result.params.get("threshold"))
        for level in (-threshold, threshold) if isinstance(threshold, int | float) else ():
            marks["threshold"] = above.axhline(level, color=INK, linewidth=0.6, linestyle="--")
        # Chan's filter starts from zero, so its first scores are in the hundreds.
        reach = 2 * np.quantile(np.abs(np.nan_to_num(result.bars["zscore"])), 0.99)
        if 0 < 2 * reach < result.bars["zscore"].abs().max():
            above.set_ylim(-reach, reach)
        label(above, "Z-score")
        below.fill_between(
            times(signal.index), signal.to_numpy(), step="post", color=colour, linewidth=0
        )
        below.set_ylim(-1.1, 1.1)
        below.set_yticks([-1, 1], ["short", "long"])
    return finish(figure, axes, comparison, entries | marks)


def filter_chart(comparison: Comparison, result: Result) -> "Figure":
    """Price, estimate and trades; below them the gain, Q and R, where the filter has them."""
    from matplotlib.markers import MarkerStyle

    bars, colour = result.bars, comparison.colour(result.method)
    has_gain = "gain" in bars and bars["gain"].notna().any()
    figure, axes = canvas(
        f"{comparison.market.name}: {result.method}", [2.6, 1.0, 1.2] if has_gain else [3.0]
    )
    close = pd.Series(comparison.market.close[0], bars.index)
    entries = {
        "close": line(axes[0], close, INK, 0.7),
        "estimate": line(axes[0], bars["estimate"], colour),
    }
    changes = np.sign(bars["signal"].diff())
    size = 40 if (changes != 0).sum() < 120 else 7
    for name, side, marker, shade in (("buy", 1, "^", "#1B7837"), ("sell", -1, "v", "#B2182B")):
        at = close[changes == side]
        entries[name] = axes[0].scatter(
            times(at.index),
            at.to_numpy(),
            size,
            shade,
            marker=MarkerStyle(marker),
            linewidths=0,
            zorder=3,
        )
    label(axes[0], "Price")
    if has_gain:
        line(axes[1], bars["gain"], colour, 0.8)
        axes[1].set_ylim(0, 1)
        label(axes[1], "Gain")
        entries["Q"], entries["R"] = (
            line(axes[2], bars["q"], "#CC79A7", 0.8),
            line(axes[2], bars["r"], "#777777", 0.8),
        )
        axes[2].set_yscale("log")
        axes[2].minorticks_off()
        label(axes[2], "Variance (price²)")
    return finish(figure, axes, comparison, entries)


def innovation_chart(comparison: Comparison) -> "Figure":
    title = f"{comparison.market.name}: standardised innovations after training"
    figure, (left, right) = canvas(title, [2.3], columns=2)
    entries, edges, lags, count = {}, np.linspace(-5, 5, 51), np.arange(1, 21), 1
    for result in comparison.having("innovation"):
        values, colour = (
            result.bars["innovation"].iloc[result.first_bar :].dropna().to_numpy(),
            comparison.colour(result.method),
        )
        count = max(len(values), 1)
        density = np.histogram(values.clip(-5, 5), edges)[0] / count / (edges[1] - edges[0])
        left.stairs(density, edges, color=colour, linewidth=1.2)
        entries[result.method] = right.plot(
            lags, autocorrelation(values, len(lags)), ".-", color=colour, linewidth=1
        )[0]
    grid = np.linspace(-5, 5, 200)
    normal = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    entries["if the model were right"] = left.plot(grid, normal, "--", color=INK, linewidth=0.8)[0]
    for bound in (-1.96, 1.96):
        right.axhline(bound / np.sqrt(count), color=INK, linestyle="--", linewidth=0.8)
    right.set_xticks([1, 5, 10, 15, 20])
    label(left, "Density", "Standard deviations (clipped at 5)")
    label(right, "Autocorrelation", "Lag (bars)")
    legend(figure, entries)
    return figure


def steady_gain_chart() -> "Figure":
    figure, [ax] = canvas("Steady-state gain of the one-state filter", [2.8])
    ratios = np.geomspace(1e-4, 1e3, 200)
    models = {"g = 1 (random velocity)": (1.0, LONG), "g = 1/2 (random acceleration)": (0.5, SHORT)}
    legend(
        figure,
        {
            n: ax.semilogx(ratios, scalar_steady_gain(ratios, g), color=c)[0]
            for n, (g, c) in models.items()
        },
    )
    ax.set_ylim(0, 1)
    label(ax, "Gain", "Q / R")
    return figure


def price_chart(closes: Mapping[str, pd.Series]) -> "Figure":
    shown = dict(list(closes.items())[:6])
    more = f" (the first {len(shown)} of {len(closes)})" if len(closes) > len(shown) else ""
    figure, axes = canvas(f"Closes{more}", [1.4] * len(shown))
    entries = {}
    for number, (ax, (symbol, close)) in enumerate(zip(axes, shown.items(), strict=True)):
        entries[symbol] = line(ax, close, f"C{number}", 0.9)
        label(ax, "Close")
    ends = [end.tz_localize(None) for close in shown.values() for end in close.index[[0, -1]]]
    date_axis(axes, pd.DatetimeIndex(sorted(ends)))
    legend(figure, entries)
    return figure
