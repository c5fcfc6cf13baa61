"""Charts of a portfolio."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.numerics import Ints
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports.charts._over_time import finish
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


def exposure_chart(comparison: Comparison) -> "Figure":
    figure, axes = canvas("Exposure, as a share of equity", [1.7, 1.7])
    entries = {}
    for ax, name in zip(axes, ("gross", "net"), strict=True):
        for result in comparison.results:
            values = result.bars[f"{name}_exposure"].iloc[result.first_bar :]
            entries[result.method] = line(ax, values, comparison.colour(result.method), 0.6)
        label(ax, name.title(), percent=True)
        zero_line(ax)
    return finish(figure, axes, comparison, entries)


def _packed(trades: pd.DataFrame) -> Ints:
    """As few rows as hold all trades side by side. A sleeve keeps its row while it can."""
    busy_until: list[pd.Timestamp] = []
    last_row: dict[str, int] = {}
    rows = []
    for name, entry, end in zip(trades["symbols"], trades["entry"], trades["exit"], strict=True):
        free = [row for row, until in enumerate(busy_until) if until <= entry]
        own = [row for row in free if row == last_row.get(name)]
        last_row[name] = row = (own or free or [len(busy_until)])[0]
        busy_until[row : row + 1] = [end]
        rows.append(row)
    return np.array(rows)


def holdings_chart(result: Result) -> "Figure":
    """A row for each sleeve, or where there are many, for each slot."""
    trades, dates = result.trades, result.equity.index
    rows, names = pd.factorize(trades["symbols"])
    if not (is_named := len(names) <= _MOST_NAMED):
        rows = _packed(trades)
        names = range(rows.max() + 1)
    height = min((0.22 if is_named else 0.1) * len(names) + 0.5, 7)
    figure, [ax] = canvas(
        f"{result.method}: what was held when", [height], right=1.3 if is_named else 0.25
    )
    entries = {}
    for side, colour in (("long", LONG), ("short", SHORT)):
        own = (trades["side"] == side).to_numpy()
        spans = times(trades["entry"][own]), times(trades["exit"][own].fillna(dates[-1]))
        width = np.clip(40 * height / max(len(names), 1), 0.9, 7)
        ax.hlines(rows[own], *spans, colors=colour, linewidth=width)
        entries[side] = ax.plot([], [], color=colour)[0]
    if is_named:
        ax.set_yticks(range(len(names)), [plain(name[:16]) for name in names])
        ax.tick_params(axis="y", labelleft=False, labelright=True, left=False)
    else:
        ax.set_yticks([])
    label(ax, "Sleeve" if is_named else "A row for each open trade")
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    date_axis([ax], dates)
    legend(figure, entries)
    return figure
