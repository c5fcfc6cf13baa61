"""Charts that say whether to believe a backtest."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanbt.analytics import rolling_sharpe
from kalmanbt.reports._comparison import Comparison, Evidence
from kalmanbt.reports.charts._over_time import finish
from kalmanbt.reports.charts._style import INK, canvas, label, legend, line, plain, zero_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


def split_chart(comparison: Comparison) -> "Figure":
    figure, axes = canvas(
        f"{comparison.market.name}: the two parts of the spread return", [1.6, 1.6]
    )
    entries, parts = (
        {},
        {"position_part": "Earned by positions", "revision_part": "Added by revisions"},
    )
    axes[1].sharey(axes[0])
    for ax, (column, name) in zip(axes, parts.items(), strict=True):
        for result in comparison.having(column):
            values = result.bars[column].iloc[result.first_bar :]
            entries[result.method] = line(ax, values, comparison.colour(result.method))
        label(ax, name)
        zero_line(ax)
    return finish(figure, axes, comparison, entries)


def friction_chart(comparison: Comparison, evidence: Evidence) -> "Figure":
    figure, axes = canvas(
        f"{comparison.market.name}: return against cost and fill delay", [2.4], columns=2
    )
    curves = {"Cost (bps a leg)": evidence.by_cost, "Bars from signal to fill": evidence.by_delay}
    entries = {}
    for ax, (name, table) in zip(axes, curves.items(), strict=True):
        for method, returns in table.items():
            entries[method] = ax.plot(
                returns.dropna(), ".-", color=comparison.colour(method), linewidth=1.2
            )[0]
        label(ax, "Account return", name, percent=True)
        zero_line(ax)
    legend(figure, entries)
    return figure


def luck_chart(comparison: Comparison, evidence: Evidence) -> "Figure":
    height = 0.5 * len(comparison.results) + 0.5
    figure, [ax] = canvas(f"{comparison.market.name}: Sharpe against luck", [height], right=1.7)
    entries: dict[str, Artist] = {}
    rng = np.random.default_rng(0)
    for row, result in enumerate(comparison.results):
        colour, metrics = comparison.colour(result.method), result.metrics
        runs = evidence.luck.reindex(columns=["method", "sharpe"])
        luck = runs.loc[runs["method"] == result.method, "sharpe"]
        if len(luck):
            jitter = row + 0.17 + rng.uniform(-0.13, 0.13, len(luck))
            entries["simulated histories with no edge"] = ax.scatter(
                luck, jitter, 7, "#8b949e", alpha=0.6, linewidths=0
            )
        ax.plot(
            [metrics["sharpe_low"], metrics["sharpe_high"]],
            [row - 0.15] * 2,
            color=colour,
            linewidth=2,
        )
        ax.plot(metrics["sharpe"], row - 0.15, "o", color=colour)
    entries["real result, with its 95% interval"] = ax.plot([], [], "o-", color=INK)[0]
    ax.set_yticks(
        range(len(comparison.results)), [plain(result.method[:22]) for result in comparison.results]
    )
    ax.set_ylim(len(comparison.results) - 0.5, -0.5)
    ax.tick_params(axis="y", labelleft=False, labelright=True, left=False)
    ax.grid(False, axis="y")
    ax.axvline(0, color="#8b949e", linewidth=0.7)
    label(ax, "Method", "Sharpe ratio")
    legend(figure, entries)
    return figure


def rolling_window(comparison: Comparison) -> int:
    """A year, or a quarter of the traded bars if that is less."""
    traded = min(len(result.growth) for result in comparison.results)
    return max(min(round(comparison.market.frequency.bars_a_year), traded // 4), 2)


def rolling_chart(comparison: Comparison) -> "Figure":
    window, a_year = rolling_window(comparison), comparison.market.frequency.bars_a_year
    figure, axes = canvas(f"{comparison.market.name}: Sharpe over the last {window} bars", [2.3])
    entries = {
        r.method: line(
            axes[0],
            rolling_sharpe(pd.Series(r.excess_returns, r.growth.index[1:]), window, a_year),
            comparison.colour(r.method),
            1.0,
        )
        for r in comparison.results
    }
    label(axes[0], "Sharpe ratio")
    zero_line(axes[0])
    return finish(figure, axes, comparison, entries)
