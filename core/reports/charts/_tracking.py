"""Charts that set a journal's account beside the model that it follows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from kalmanbt.numerics import Floats
from kalmanbt.reports.charts._canvas import GREY, INK, LONG, Canvas, Chart

# The model's line is wide and pale, so that it still shows where the account's lies on it.
_MODEL_COLOUR = "#c4cad1"
_PART_COLOURS = ("#D55E00", "#009E73", "#CC79A7", INK)
_HISTOGRAM_BINS = 40


def _draw_tracking(name: str, curves: pd.DataFrame, parts: Mapping[str, str]) -> Canvas:
    """Draw the returns of a journal's account and its model, and below, their gap by cause."""
    canvas = Canvas(f"{name}: the account and its model", [2.6, 1.8])
    canvas.line(0, "Model", curves["model"], _MODEL_COLOUR, 3.5)
    canvas.line(0, "Account", curves["account"], LONG, 1.3)
    canvas.label(0, "Time-weighted return", percent=True, zero_line=True)

    for (column, label), colour in zip(parts.items(), _PART_COLOURS, strict=True):
        canvas.line(1, label, curves[column], colour)
    canvas.label(1, "Gap to model, by cause", percent=True, zero_line=True)
    return canvas.with_date_axis(curves.index)


def tracking_chart(name: str, curves: pd.DataFrame, parts: Mapping[str, str]) -> Chart:
    """Chart an account's return beside its model's, with the causes of the gap between them.

    `curves` has cumulative returns by date, in the columns "account" and "model", and in one for
    each of the four causes. `parts` maps those four columns to their labels.
    """
    caption = "The lower panel's lines add up to the gap between the account and its model."
    return Chart("returns", caption, _draw_tracking, name, curves, parts)


def _draw_stretches(returns: Floats, account_return: float, bars: int) -> Canvas:
    """Draw a histogram of a backtest's `bars`-bar returns, and a line at `account_return`."""
    canvas = Canvas(f"The backtest's returns over {bars:,} bars, before the journal", [2.4])
    [ax] = canvas.axes
    bin_edges = np.histogram_bin_edges(np.r_[returns, account_return], _HISTOGRAM_BINS)
    counts, _ = np.histogram(returns, bin_edges)
    shares = counts / len(returns)

    canvas.legend["Backtest"] = ax.stairs(shares, bin_edges, fill=True, color=GREY, alpha=0.5)
    canvas.legend["Account"] = ax.axvline(account_return, color=LONG, linewidth=1.8)
    canvas.label(0, "Share of stretches", "Return", percent=True)
    ax.xaxis.set_major_formatter(ax.yaxis.get_major_formatter())
    return canvas


def stretches_chart(returns: Floats, account_return: float, bars: int) -> Chart:
    """Chart how a journal account's return compares with its backtest's over periods as long.

    `returns` has the backtest's return over every window of `bars` bars before the journal opened.
    """
    caption = "A stretch of the backtest starts on every bar, so neighbouring stretches overlap."
    return Chart("stretches", caption, _draw_stretches, returns, account_return, bars)
