"""An account beside the model that it follows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from kalmanbt.numerics import Floats
from kalmanbt.reports.charts._canvas import GREY, INK, LONG, Canvas, Chart

# Wide and pale, so that it shows where the account lies on it.
_MODEL = "#c4cad1"
_PART_COLOURS = ("#D55E00", "#009E73", "#CC79A7", INK)


def _tracking(name: str, curves: pd.DataFrame, parts: Mapping[str, str]) -> Canvas:
    canvas = Canvas(f"{name}: the account and its model", [2.6, 1.8])
    canvas.line(0, "Model", curves["model"], _MODEL, 3.5)
    canvas.line(0, "Account", curves["account"], LONG, 1.3)
    for (part, label), colour in zip(parts.items(), _PART_COLOURS, strict=True):
        canvas.line(1, label, curves[part], colour)
    canvas.label(0, "Time-weighted return", percent=True, zero=True)
    canvas.label(1, "Parts of the gap", percent=True, zero=True)
    return canvas.dated(curves.index)


def tracking_chart(name: str, curves: pd.DataFrame, parts: Mapping[str, str]) -> Chart:
    caption = "The lines below add up to the distance between the two above."
    return Chart("returns", caption, _tracking, name, curves, parts)


def _stretches(returns: Floats, own: float, bars: int) -> Canvas:
    canvas = Canvas(f"The backtest's returns over {bars:,} bars, before the journal", [2.4])
    [ax], edges = canvas.axes, np.histogram_bin_edges(np.r_[returns, own], 40)
    counts = np.histogram(returns, edges)[0] / len(returns)
    canvas.legend["Backtest"] = ax.stairs(counts, edges, fill=True, color=GREY, alpha=0.5)
    canvas.legend["Account"] = ax.axvline(own, color=LONG, linewidth=1.8)
    canvas.label(0, "Share of stretches", "Return", percent=True)
    ax.xaxis.set_major_formatter(ax.yaxis.get_major_formatter())
    return canvas


def stretches_chart(returns: Floats, own: float, bars: int) -> Chart:
    caption = "A stretch starts on every bar, so neighbours overlap."
    return Chart("stretches", caption, _stretches, returns, own, bars)
