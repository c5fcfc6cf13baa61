"""The chart of what a portfolio held when."""

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.numerics import Ints
from kalmanbt.reports.charts._canvas import LONG, SHORT, Canvas, times

_MOST_NAMED = 30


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


def holdings_chart(result: Result) -> Canvas:
    """A row for each sleeve, or where there are many, for each slot."""
    trades, dates = result.trades, result.equity.index
    rows, names = pd.factorize(trades["symbols"])
    if not (is_named := len(names) <= _MOST_NAMED):
        rows = _packed(trades)
        names = range(rows.max() + 1)
    height = min((0.22 if is_named else 0.1) * len(names) + 0.5, 7)
    canvas = Canvas(f"{result.method}: what was held when", [height], 1, 1.3 if is_named else 0.25)
    [ax] = canvas.axes
    for side, colour in (("long", LONG), ("short", SHORT)):
        own = (trades["side"] == side).to_numpy()
        spans = times(trades["entry"][own]), times(trades["exit"][own].fillna(dates[-1]))
        width = np.clip(40 * height / max(len(names), 1), 0.9, 7)
        ax.hlines(rows[own], *spans, colors=colour, linewidth=width)
        [canvas.legend[side]] = ax.plot([], [], color=colour)
    canvas.name_rows([name[:16] for name in names] if is_named else [])
    canvas.label(0, "Sleeve" if is_named else "Open trades")
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    return canvas.dated(dates)
