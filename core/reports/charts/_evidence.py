"""Charts that say whether to believe a backtest."""

import numpy as np

from kalmanbt.reports._comparison import Comparison, Evidence
from kalmanbt.reports.charts._canvas import GREY, INK, Canvas, Chart
from kalmanbt.reports.charts._panels import split_chart

_GREY_DOTS = (
    " Each grey dot is the same strategy on a history made of the real bars drawn at random, "
    "which keeps volatility and correlation but no pattern."
)


def _friction_chart(comparison: Comparison, evidence: Evidence) -> Canvas:
    canvas = Canvas(f"{comparison.market.name}: return against cost and fill delay", [2.4], 2)
    curves = {"Cost (bps a leg)": evidence.by_cost, "Bars from signal to fill": evidence.by_delay}
    for at, (name, table) in enumerate(curves.items()):
        for method, returns in table.items():
            colour = comparison.colour(method)
            [canvas.legend[method]] = canvas.axes[at].plot(returns.dropna(), ".-", c=colour, lw=1.2)
        canvas.label(at, "Account return", name, percent=True, zero=True)
    return canvas


def _luck_chart(comparison: Comparison, evidence: Evidence) -> Canvas:
    results, runs = comparison.results, evidence.luck.reindex(columns=["method", "sharpe"])
    title = f"{comparison.market.name}: Sharpe against luck"
    canvas = Canvas(title, [0.5 * len(results) + 0.5], right=1.7)
    [ax], rng = canvas.axes, np.random.default_rng(0)
    for row, result in enumerate(results):
        colour, metrics = comparison.colour(result.method), result.metrics
        if len(luck := runs.loc[runs["method"] == result.method, "sharpe"]):
            jitter = row + 0.17 + rng.uniform(-0.13, 0.13, len(luck))
            dots = ax.scatter(luck, jitter, 7, GREY, alpha=0.6, linewidths=0)
            canvas.legend["simulated histories with no edge"] = dots
        ax.plot([metrics["sharpe_low"], metrics["sharpe_high"]], [row - 0.15] * 2, c=colour, lw=2)
        ax.plot(metrics["sharpe"], row - 0.15, "o", color=colour)
    [canvas.legend["real result, with its 95% interval"]] = ax.plot([], [], "o-", color=INK)
    canvas.name_rows([result.method[:22] for result in results])
    ax.set_ylim(len(results) - 0.5, -0.5)
    ax.grid(False, axis="y")
    ax.axvline(0, color=GREY, linewidth=0.7)
    canvas.label(0, "Method", "Sharpe ratio")
    return canvas


def evidence_charts(comparison: Comparison, evidence: Evidence) -> list[Chart]:
    caption = "Intervals are by block bootstrap." + ("" if evidence.luck.empty else _GREY_DOTS)
    charts = [Chart("luck", caption, _luck_chart, comparison, evidence)]
    if not evidence.by_cost.empty:
        caption = "The same signals at other costs, and filled later. Half a bar is the next open."
        charts.append(Chart("costs-and-delay", caption, _friction_chart, comparison, evidence))
    if comparison.having("position_part"):
        charts.append(split_chart(comparison))
    return charts
