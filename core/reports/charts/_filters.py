"""Charts of what the filters saw and did."""

import numpy as np
import pandas as pd

from kalmanbt.analytics import autocorrelation
from kalmanbt.engines import Result
from kalmanbt.filters import scalar_steady_gain
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._format import slug
from kalmanbt.reports.charts._canvas import (
    BAND_SDS,
    INK,
    LONG,
    SHORT,
    Canvas,
    Chart,
    naive_times,
    thin_series,
)
from kalmanbt.reports.charts._panels import spread_chart
from kalmanbt.rules import ratio_names

_MAX_SYMBOL_CHARS = 14
# Each kind of trade's label, the sign of the change in the signal, and its marker and colour.
_TRADE_MARKS = (("buy", 1, "^", "#1B7837"), ("sell", -1, "v", "#B2182B"))
# From this many trades on, their markers are drawn small.
_CROWDED_TRADES = 120


def _draw_hedge_ratios(comparison: Comparison) -> Canvas:
    """Draw every method's hedge ratio, in a panel for each hedging symbol.

    The first panel also has the 95% band of each filter that gives one.
    """
    market = comparison.market
    hedges = market.symbols[1:]
    if len(hedges) == 1:
        canvas = Canvas(f"{market.name}: hedge ratio", [2.6])
        y_labels = ["Hedge ratio"]
    else:
        canvas = Canvas(f"{market.name}: hedge ratios", [1.3] * len(hedges))
        y_labels = [symbol[:_MAX_SYMBOL_CHARS] for symbol in hedges]

    for panel, column in enumerate(ratio_names(len(market.symbols))):
        results = comparison.results_with(column)
        # Each line is thinner than the last, since two filters can lie on top of each other.
        widths = np.linspace(2.2, 0.7, len(results))
        for result, width in zip(results, widths, strict=True):
            ratio = result.bars[column]
            colour = comparison.colour(result.method)
            canvas.line(panel, result.method, ratio, colour, width)
            if panel == 0 and "hedge_ratio_sd" in result.bars:
                half_width = BAND_SDS * result.bars["hedge_ratio_sd"]
                canvas.band(panel, ratio - half_width, ratio + half_width, colour)
        canvas.label(panel, y_labels[panel])
    return canvas.with_dates_of(comparison)


def _mark_threshold(canvas: Canvas, panel: int, result: Result) -> None:
    """Draw dashed lines at plus and minus a result's entry threshold, if it has one."""
    threshold = result.fitted.get("threshold", result.params.get("threshold"))
    if isinstance(threshold, int | float):
        for level in (-threshold, threshold):
            line = canvas.axes[panel].axhline(level, c=INK, lw=0.6, linestyle="--")
            canvas.legend["threshold"] = line


def _draw_scores(comparison: Comparison) -> Canvas:
    """Draw two panels for each hedging method: its score, and the position that the score led to.

    The score is the z-score of the spread, unless the method gives a score of its own.
    """
    self_scored = [
        result for result in comparison.results_with("score") if "hedge_ratio" in result.bars
    ]
    results = [*comparison.results_with("zscore"), *self_scored]
    title = f"{comparison.market.name}: {'score' if self_scored else 'z-score'} and position"
    canvas = Canvas(title, [1.2, 0.45] * len(results))

    for row, result in enumerate(results):
        score_panel = 2 * row
        colour = comparison.colour(result.method)
        is_zscore = result not in self_scored
        scores = result.bars["zscore" if is_zscore else "score"]
        canvas.line(score_panel, result.method, scores, colour, 0.6)
        _mark_threshold(canvas, score_panel, result)
        # Crop outliers. Chan's filter starts from zero, so its first scores are in the hundreds.
        limit = 2 * np.quantile(np.abs(np.nan_to_num(scores)), 0.99)
        if is_zscore and 0 < 2 * limit < scores.abs().max():
            canvas.axes[score_panel].set_ylim(-limit, limit)
        canvas.label(score_panel, "Z-score" if is_zscore else "Score")

        position_ax = canvas.axes[score_panel + 1]
        signal = thin_series(result.bars["signal"])
        times = naive_times(signal.index)
        position_ax.fill_between(times, signal.to_numpy(), step="post", color=colour, lw=0)
        position_ax.set_ylim(-1.1, 1.1)
        position_ax.set_yticks([-1, 1], ["short", "long"])

    if "threshold" in canvas.legend:  # List it after the methods.
        canvas.legend["threshold"] = canvas.legend.pop("threshold")
    return canvas.with_dates_of(comparison)


def _mark_trades(canvas: Canvas, close: pd.Series, signal: pd.Series) -> None:
    """Mark the close on the first panel wherever the signal rises (a buy) or falls (a sell)."""
    changes = np.sign(signal.diff())
    size = 40 if (changes != 0).sum() < _CROWDED_TRADES else 7
    for label, sign, marker, colour in _TRADE_MARKS:
        prices = close[changes == sign]
        times = naive_times(prices.index)
        canvas.legend[label] = canvas.axes[0].scatter(
            times, prices.to_numpy(), s=size, c=colour, marker=marker, linewidths=0, zorder=3
        )


def _draw_trend_filter(comparison: Comparison, result: Result) -> Canvas:
    """Draw the price, a trend filter's estimate of it, and the trades.

    Below go two more panels if the filter has their lines: its weight on a drift and its score, or
    else its Kalman gain and its noise variances Q and R.
    """
    bars = result.bars
    colour = comparison.colour(result.method)
    has_gain = "gain" in bars and bars["gain"].notna().any()
    has_drift = "trending" in bars
    title = f"{comparison.market.name}: {result.method}"
    canvas = Canvas(title, [2.6, 1.0, 1.2] if has_gain or has_drift else [3.0])

    close = pd.Series(comparison.market.close[0], bars.index)
    canvas.line(0, "close", close, INK, 0.7)
    if "estimate" in bars:
        canvas.line(0, "estimate", bars["estimate"], colour)
    _mark_trades(canvas, close, bars["signal"])
    canvas.label(0, "Price")

    if has_drift:
        canvas.line(1, "", bars["trending"], colour, 0.8)
        canvas.axes[1].set_ylim(0, 1)
        canvas.label(1, "Weight on a drift")

        canvas.line(2, "score", bars["score"], colour, 0.8)
        canvas.label(2, "Score", zero_line=True)
        _mark_threshold(canvas, 2, result)
    elif has_gain:
        canvas.line(1, "", bars["gain"], colour, 0.8)
        canvas.axes[1].set_ylim(0, 1)
        canvas.label(1, "Kalman gain")

        canvas.line(2, "Q (process noise)", bars["q"], "#CC79A7", 0.8)
        canvas.line(2, "R (observation noise)", bars["r"], "#777777", 0.8)
        canvas.axes[2].set_yscale("log")
        canvas.axes[2].minorticks_off()
        canvas.label(2, "Variance (price²)")
    return canvas.with_date_axis(comparison.market.index, result.first_bar, "warm-up")


def draw_innovations(comparison: Comparison) -> Canvas:
    """Draw the histogram and the autocorrelation of each filter's standardised innovations.

    Dashed lines show what a right model would give: the normal density, and the 95% bounds of
    white noise.
    """
    title = f"{comparison.market.name}: standardised innovations after training"
    canvas = Canvas(title, [2.3], columns=2)
    density_ax, correlation_ax = canvas.axes
    bin_edges = np.linspace(-5, 5, 51)
    bin_width = bin_edges[1] - bin_edges[0]
    lags = np.arange(1, 21)

    count = 1  # The bounds of white noise are for the last filter's number of innovations.
    for result in comparison.results_with("innovation"):
        innovations = result.bars["innovation"].iloc[result.first_bar :].dropna().to_numpy()
        colour = comparison.colour(result.method)
        count = max(len(innovations), 1)
        bin_counts, _ = np.histogram(innovations.clip(-5, 5), bin_edges)
        density_ax.stairs(bin_counts / count / bin_width, bin_edges, color=colour, linewidth=1.2)
        correlations = autocorrelation(innovations, len(lags))
        [line] = correlation_ax.plot(lags, correlations, ".-", c=colour, lw=1)
        canvas.legend[result.method] = line

    grid = np.linspace(-5, 5, 200)
    normal_density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    [line] = density_ax.plot(grid, normal_density, "--", c=INK, lw=0.8)
    canvas.legend["if the model were right"] = line
    for bound in (-BAND_SDS, BAND_SDS):
        correlation_ax.axhline(bound / np.sqrt(count), color=INK, linestyle="--", linewidth=0.8)

    correlation_ax.set_xticks([1, 5, 10, 15, 20])
    canvas.label(0, "Density", "Standard deviations (clipped at 5)")
    canvas.label(1, "Autocorrelation", "Lag (bars)")
    return canvas


def draw_steady_gain() -> Canvas:
    """Draw the Kalman gain that the one-state trend filter settles to, against Q / R."""
    canvas = Canvas("Steady-state gain of the one-state filter", [2.8])
    [ax] = canvas.axes
    q_over_r = np.geomspace(1e-4, 1e3, 200)
    models = {"g = 1 (random velocity)": (1.0, LONG), "g = 1/2 (random acceleration)": (0.5, SHORT)}
    for label, (g, colour) in models.items():
        [line] = ax.semilogx(q_over_r, scalar_steady_gain(q_over_r, g), color=colour)
        canvas.legend[label] = line
    ax.set_ylim(0, 1)
    canvas.label(0, "Kalman gain", "Q / R (process noise over observation noise)")
    return canvas


def signal_charts(comparison: Comparison) -> list[Chart]:
    """List the charts that show where a comparison's signals came from.

    Hedging methods share those of hedge ratios, spreads and scores. Each trend filter has its own.
    """
    charts = []
    if comparison.results_with("hedge_ratio"):
        caption = (
            "The hedge ratio that each bar's trade would use. A shade is a filter's own 95% band."
        )
        charts.append(Chart("hedge-ratios", caption, _draw_hedge_ratios, comparison))
    if comparison.results_with("spread"):
        charts.append(spread_chart(comparison))
    if comparison.results_with("zscore") or comparison.results_with("reverting"):
        caption = "The score, and the position it led to."
        charts.append(Chart("z-scores", caption, _draw_scores, comparison))

    trend_results = [*comparison.results_with("estimate"), *comparison.results_with("trending")]
    in_order = [result for result in comparison.results if result in trend_results]
    for number, result in enumerate(in_order, 1):
        name = f"filter-{number}-{slug(result.method)}"
        line = "estimate" if "estimate" in result.bars else "score"
        caption = f"Price and {line} of {result.method}, with its trades."
        charts.append(Chart(name, caption, _draw_trend_filter, comparison, result))
    return charts
