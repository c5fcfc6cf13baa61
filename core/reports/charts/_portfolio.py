"""Charts of a portfolio."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanbt.engines._result import Result
from kalmanbt.reports._study import Study
from kalmanbt.reports.charts._backtest import finish
from kalmanbt.reports.charts._style import (
    LONG,
    SHORT,
    canvas,
    date_axis,
    label,
    legend,
    line,
    plain,
    times,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 30


def exposure_chart(study: Study) -> "Figure":
    figure, axes = canvas("Exposure, as a share of equity", [1.7, 1.7])
    entries = {}
    for ax, name in zip(axes, ("gross", "net"), strict=True):
        for result in study.results:
            values = result.bars[f"{name}_exposure"].iloc[result.first_bar :]
            entries[result.method] = line(ax, values, study.colour(result.method), 0.6)
        label(ax, name.title(), percent=True)
        zero_line(ax)
    return finish(figure, axes, study, entries)


def holdings_chart(result: Result) -> "Figure":
    """A row for each sleeve, in the order in which they first traded."""
    trades, dates = result.trades, result.equity.index
    rows, names = pd.factorize(trades["symbols"])
    height = min(0.22 * len(names) + 0.5, 5.5)
    figure, [ax] = canvas(f"{result.method}: what was held when", [height], right=1.3)
    entries = {}
    for side, colour in (("long", LONG), ("short", SHORT)):
        own = (trades["side"] == side).to_numpy()
        spans = times(trades["entry"][own]), times(trades["exit"][own].fillna(dates[-1]))
        width = np.clip(50 * height / max(len(names), 1), 0.9, 7)
        ax.hlines(rows[own], *spans, colors=colour, linewidth=width)
        entries[side] = ax.plot([], [], color=colour)[0]
    if len(names) <= _MOST_NAMED:
        ax.set_yticks(range(len(names)), [plain(name[:16]) for name in names])
        ax.tick_params(axis="y", labelleft=False, labelright=True, left=False)
    label(ax, "Sleeve" if len(names) <= _MOST_NAMED else "Sleeves, by their first trade")
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    date_axis([ax], dates)
    legend(figure, entries)
    return figure
