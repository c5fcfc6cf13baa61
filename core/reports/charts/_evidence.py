"""Charts that say whether to believe a backtest."""

import numpy as np

from kalmanbt.reports._comparison import Comparison, Evidence
from kalmanbt.reports.charts._canvas import GREY, INK, Canvas, Chart
from kalmanbt.reports.charts._panels import spread_return_parts_chart

_GREY_DOTS_CAPTION = (
    " Each grey dot is the same strategy on a history made of the real bars drawn at random, "
    "which keeps volatility and correlation but no pattern."
)
_MAX_NAME_CHARS = 22


def _draw_costs_and_delay(comparison: Comparison, evidence: Evidence) -> Canvas:
    """Draw each method's return against its cost, and beside that against its delay."""
    title = f"{comparison.market.name}: return against cost and fill delay"
    canvas = Canvas(title, [2.4], columns=2)
    tables = {"Cost (bps a leg)": evidence.by_cost, "Bars from signal to fill": evidence.by_delay}
    for panel, (x_label, table) in enumerate(tables.items()):
        for method, returns in table.items():
            colour = comparison.colour(method)
            [line] = canvas.axes[panel].plot(returns.dropna(), ".-", c=colour, lw=1.2)
            canvas.legend[method] = line
        canvas.label(panel, "Account return", x_label, percent=True, zero_line=True)
    return canvas


def _draw_luck(comparison: Comparison, evidence: Evidence) -> Canvas:
    """Draw each method's Sharpe ratio and 95% interval, to compare them with luck.

    Grey dots under each show the method's Sharpe ratios on simulated histories with no edge.
    """
    results = comparison.results
    simulations = evidence.luck.reindex(columns=["method", "sharpe"])
    title = f"{comparison.market.name}: Sharpe against luck"
    canvas = Canvas(title, [0.5 * len(results) + 0.5], right_margin=1.7)
    [ax] = canvas.axes
    rng = np.random.default_rng(0)

    for row, result in enumerate(results):
        simulated = simulations.loc[simulations["method"] == result.method, "sharpe"]
        if len(simulated):
            jittered_y = row + 0.17 + rng.uniform(-0.13, 0.13, len(simulated))
            dots = ax.scatter(simulated, jittered_y, s=7, c=GREY, alpha=0.6, linewidths=0)
            canvas.legend["simulated histories with no edge"] = dots

        colour = comparison.colour(result.method)
        interval = [result.metrics["sharpe_low"], result.metrics["sharpe_high"]]
        real_y = row - 0.15
        ax.plot(interval, [real_y, real_y], c=colour, lw=2)
        ax.plot(result.metrics["sharpe"], real_y, "o", color=colour)

    [legend_sample] = ax.plot([], [], "o-", color=INK)
    canvas.legend["real result, with its 95% interval"] = legend_sample
    canvas.name_rows([result.method[:_MAX_NAME_CHARS] for result in results])
    ax.set_ylim(len(results) - 0.5, -0.5)  # The first method is at the top.
    ax.grid(False, axis="y")
    ax.axvline(0, color=GREY, linewidth=0.7)
    canvas.label(0, "Method", "Sharpe ratio")
    return canvas


def evidence_charts(comparison: Comparison, evidence: Evidence) -> list[Chart]:
    """List the charts that test a backtest: luck, cost and delay, and the split spread return.

    The cost-and-delay and spread-return charts are left out if they have nothing to show.
    """
    caption = "The Sharpe ratios' intervals are by block bootstrap."
    if not evidence.luck.empty:
        caption += _GREY_DOTS_CAPTION
    charts = [Chart("luck", caption, _draw_luck, comparison, evidence)]

    if not evidence.by_cost.empty:
        caption = "The same signals at other costs, and filled later. Half a bar is the next open."
        charts.append(
            Chart("costs-and-delay", caption, _draw_costs_and_delay, comparison, evidence)
        )
    if comparison.results_with("position_part"):
        charts.append(spread_return_parts_chart(comparison))
    return charts
