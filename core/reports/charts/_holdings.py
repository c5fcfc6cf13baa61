"""The chart of what a portfolio held when."""

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.numerics import Ints
from kalmanbt.reports.charts._canvas import LONG, SHORT, Canvas, naive_times

_MAX_NAMED_SLEEVES = 30
_MAX_NAME_CHARS = 16
_MAX_HEIGHT_INCHES = 7


def _pack_into_rows(trades: pd.DataFrame) -> Ints:
    """Give each trade a row of the chart, using as few rows as keep trades from overlapping.

    A sleeve goes back to its last row if that is free.
    """
    busy_until: list[pd.Timestamp] = []  # By row. An open trade's NaT never frees its row.
    last_row: dict[str, int] = {}
    rows = []
    for sleeve, entry, end in zip(trades["symbols"], trades["entry"], trades["exit"], strict=True):
        free_rows = [row for row, until in enumerate(busy_until) if until <= entry]
        if free_rows:
            row = last_row[sleeve] if last_row.get(sleeve) in free_rows else free_rows[0]
            busy_until[row] = end
        else:
            row = len(busy_until)
            busy_until.append(end)
        last_row[sleeve] = row
        rows.append(row)
    return np.array(rows)


def draw_holdings(result: Result) -> Canvas:
    """Draw a portfolio's trades as horizontal bars over time, coloured by their side.

    Each sleeve has a named row. If there are too many for that, they share unnamed rows.
    """
    trades = result.trades
    dates = result.equity.index
    rows, sleeves = pd.factorize(trades["symbols"])
    is_named = len(sleeves) <= _MAX_NAMED_SLEEVES
    if is_named:
        row_count = len(sleeves)
    else:
        rows = _pack_into_rows(trades)
        row_count = int(rows.max()) + 1

    row_height = 0.22 if is_named else 0.1
    height = min(row_height * row_count + 0.5, _MAX_HEIGHT_INCHES)
    title = f"{result.method}: what was held when"
    canvas = Canvas(title, [height], right_margin=1.3 if is_named else 0.25)
    [ax] = canvas.axes

    line_width = np.clip(40 * height / max(row_count, 1), 0.9, 7)
    for side, colour in (("long", LONG), ("short", SHORT)):
        is_on_side = (trades["side"] == side).to_numpy()
        entries = naive_times(trades["entry"][is_on_side])
        exits = naive_times(trades["exit"][is_on_side].fillna(dates[-1]))
        ax.hlines(rows[is_on_side], entries, exits, colors=colour, linewidth=line_width)
        [legend_sample] = ax.plot([], [], color=colour)
        canvas.legend[side] = legend_sample

    canvas.name_rows([name[:_MAX_NAME_CHARS] for name in sleeves] if is_named else [])
    canvas.label(0, "Sleeve" if is_named else "Open trades")
    ax.set_ylim(max(row_count, 1) - 0.5, -0.5)  # The first row is at the top.
    return canvas.with_date_axis(dates)
