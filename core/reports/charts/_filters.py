"""Charts of what the filters saw and did."""

import numpy as np
import pandas as pd

from kalmanbt.analytics import autocorrelation
from kalmanbt.engines import Result
from kalmanbt.filters import scalar_steady_gain
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._format import slug
from kalmanbt.reports.charts._canvas import BAND, INK, LONG, SHORT, Canvas, Chart, thinned, times
from kalmanbt.reports.charts._panels import spread_chart
from kalmanbt.rules import ratio_names


def _hedge_chart(comparison: Comparison) -> Canvas:
    name, hedges = comparison.market.name, comparison.market.symbols[1:]
    if len(hedges) == 1:
        canvas, hedges = Canvas(f"{name}: hedge ratio", [2.6]), ("Hedge ratio",)
    else:
        canvas = Canvas(f"{name}: hedge ratios", [1.3] * len(hedges))
    for at, column in enumerate(ratio_names(len(hedges) + 1)):
        results = comparison.having(column)
        # Each line thinner than the last, since two filters can lie on top of each other.
        for r, width in zip(results, np.linspace(2.2, 0.7, len(results)), strict=True):
            canvas.line(at, r.method, r.bars[column], comparison.colour(r.method), width)
            if at == 0 and "hedge_ratio_sd" in r.bars:
                reach = BAND * r.bars["hedge_ratio_sd"]
                canvas.band(
                    0, r.bars[column] - reach, r.bars[column] + reach, comparison.colour(r.method)
                )
        canvas.label(at, hedges[at][:14])
    return canvas.over(comparison)


def _mark_threshold(canvas: Canvas, at: int, result: Result) -> None:
    threshold = result.fitted.get("threshold", result.params.get("threshold"))
    for level in (-threshold, threshold) if isinstance(threshold, int | float) else ():
        canvas.legend["threshold"] = canvas.axes[at].axhline(level, c=INK, lw=0.6, linestyle="--")


def _zscore_chart(comparison: Comparison) -> Canvas:
    own = [result for result in comparison.having("score") if "hedge_ratio" in result.bars]
    results = [*comparison.having("zscore"), *own]
    title = f"{comparison.market.name}: {'score' if own else 'z-score'} and position"
    canvas = Canvas(title, [1.2, 0.45] * len(results))
    for row, result in enumerate(results):
        above, below = canvas.axes[2 * row : 2 * row + 2]
        colour, signal = comparison.colour(result.method), thinned(result.bars["signal"])
        scores = result.bars["score" if result in own else "zscore"]
        canvas.line(2 * row, result.method, scores, colour, 0.6)
        _mark_threshold(canvas, 2 * row, result)
        # Chan's filter starts from zero, so its first scores are in the hundreds.
        reach = 2 * np.quantile(np.abs(np.nan_to_num(scores)), 0.99)
        if result not in own and 0 < 2 * reach < scores.abs().max():
            above.set_ylim(-reach, reach)
        canvas.label(2 * row, "Score" if result in own else "Z-score")
        below.fill_between(times(signal.index), signal.to_numpy(), step="post", color=colour, lw=0)
        below.set_ylim(-1.1, 1.1)
        below.set_yticks([-1, 1], ["short", "long"])
    canvas.legend = dict(sorted(canvas.legend.items(), key=lambda item: item[0] == "threshold"))
    return canvas.over(comparison)


def _filter_chart(comparison: Comparison, result: Result) -> Canvas:
    """Price, estimate and trades; below them the gain, Q and R, or the score, where it has them."""
    bars, colour = result.bars, comparison.colour(result.method)
    has_gain = "gain" in bars and bars["gain"].notna().any()
    title = f"{comparison.market.name}: {result.method}"
    has_drift = "trending" in bars
    canvas = Canvas(title, [2.6, 1.0, 1.2] if has_gain or has_drift else [3.0])
    close = pd.Series(comparison.market.close[0], bars.index)
    changes = np.sign(bars["signal"].diff())
    canvas.line(0, "close", close, INK, 0.7)
    if "estimate" in bars:
        canvas.line(0, "estimate", bars["estimate"], colour)
    size = 40 if (changes != 0).sum() < 120 else 7
    for name, side, marker, shade in (("buy", 1, "^", "#1B7837"), ("sell", -1, "v", "#B2182B")):
        at = close[changes == side]
        canvas.legend[name] = canvas.axes[0].scatter(
            times(at.index), at.to_numpy(), size, shade, marker=marker, linewidths=0, zorder=3
        )
    canvas.label(0, "Price")
    if has_drift:
        canvas.line(1, "", bars["trending"], colour, 0.8)
        canvas.axes[1].set_ylim(0, 1)
        canvas.label(1, "Weight on a drift")
        canvas.line(2, "score", bars["score"], colour, 0.8)
        canvas.label(2, "Score", zero=True)
        _mark_threshold(canvas, 2, result)
    elif has_gain:
        canvas.line(1, "", bars["gain"], colour, 0.8)
        canvas.axes[1].set_ylim(0, 1)
        canvas.label(1, "Gain")
        canvas.line(2, "Q", bars["q"], "#CC79A7", 0.8)
        canvas.line(2, "R", bars["r"], "#777777", 0.8)
        canvas.axes[2].set_yscale("log")
        canvas.axes[2].minorticks_off()
        canvas.label(2, "Variance (price²)")
    return canvas.dated(comparison.market.index, result.first_bar, "warm-up")


def innovation_chart(comparison: Comparison) -> Canvas:
    canvas = Canvas(f"{comparison.market.name}: standardised innovations after training", [2.3], 2)
    (left, right), edges, lags, count = canvas.axes, np.linspace(-5, 5, 51), np.arange(1, 21), 1
    for result in comparison.having("innovation"):
        values = result.bars["innovation"].iloc[result.first_bar :].dropna().to_numpy()
        colour, count = comparison.colour(result.method), max(len(values), 1)
        density = np.histogram(values.clip(-5, 5), edges)[0] / count / (edges[1] - edges[0])
        left.stairs(density, edges, color=colour, linewidth=1.2)
        correlations = autocorrelation(values, len(lags))
        [canvas.legend[result.method]] = right.plot(lags, correlations, ".-", c=colour, lw=1)
    grid = np.linspace(-5, 5, 200)
    normal = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    [canvas.legend["if the model were right"]] = left.plot(grid, normal, "--", c=INK, lw=0.8)
    for bound in (-BAND, BAND):
        right.axhline(bound / np.sqrt(count), color=INK, linestyle="--", linewidth=0.8)
    right.set_xticks([1, 5, 10, 15, 20])
    canvas.label(0, "Density", "Standard deviations (clipped at 5)")
    canvas.label(1, "Autocorrelation", "Lag (bars)")
    return canvas


def steady_gain_chart() -> Canvas:
    canvas = Canvas("Steady-state gain of the one-state filter", [2.8])
    [ax], ratios = canvas.axes, np.geomspace(1e-4, 1e3, 200)
    models = {"g = 1 (random velocity)": (1.0, LONG), "g = 1/2 (random acceleration)": (0.5, SHORT)}
    for name, (g, colour) in models.items():
        [canvas.legend[name]] = ax.semilogx(ratios, scalar_steady_gain(ratios, g), color=colour)
    ax.set_ylim(0, 1)
    canvas.label(0, "Gain", "Q / R")
    return canvas


def signal_charts(comparison: Comparison) -> list[Chart]:
    ratio = "The hedge ratio that each bar's trade would use. A shade is a filter's own 95% band."
    score = "The score, and the position it led to."
    charts = [Chart("hedge-ratios", ratio, _hedge_chart, comparison), spread_chart(comparison)]
    charts.append(Chart("z-scores", score, _zscore_chart, comparison))
    lines = ["hedge_ratio"], ["spread"], ["zscore", "reverting"]
    charts = [
        c for c, names in zip(charts, lines, strict=True) if any(map(comparison.having, names))
    ]
    trends = [*comparison.having("estimate"), *comparison.having("trending")]
    for at, result in enumerate((r for r in comparison.results if r in trends), 1):
        name, what = (
            f"filter-{at}-{slug(result.method)}",
            "estimate" if "estimate" in result.bars else "score",
        )
        caption = f"Price and {what} of {result.method}, with its trades."
        charts.append(Chart(name, caption, _filter_chart, comparison, result))
    return charts
