"""The look that all charts share. Nothing here touches pyplot or Matplotlib's settings."""

import io
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanbt.reports._extremes import extremes
from kalmanbt.text import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, FAINT, LONG, SHORT = "#1d2329", "#e5e8ec", "#0072B2", "#D55E00"
_WIDTH, _DPI, _MOST_POINTS = 9.0, 160, 6000
# Fixed margins in inches: a layout engine would draw every chart twice.
_LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN = 0.9, 0.25, 0.72, 0.55, 0.22


def plain(text: object) -> str:
    """Users' text, with its dollar signs kept from starting a formula."""
    return printable(str(text)).replace("$", r"\$")


def canvas(
    title: str,
    heights: list[float],
    columns: int = 1,
    *,
    right: float = _RIGHT,
) -> tuple["Figure", list["Axes"]]:
    """A figure with a row of axes for each height in inches. A single column shares its x axis."""
    from matplotlib.figure import Figure

    height = sum(heights) + _TOP + _BOTTOM + _BETWEEN * (len(heights) - 1)
    figure = Figure(figsize=(_WIDTH, height), dpi=_DPI, facecolor="white")
    spacing = {
        "left": _LEFT / _WIDTH,
        "right": 1 - right / _WIDTH,
        "top": 1 - _TOP / height,
        "bottom": _BOTTOM / height,
        "hspace": _BETWEEN / np.mean(heights),
        "wspace": 0.1 + 0.08 * columns,
        "height_ratios": heights,
    }
    axes = figure.subplots(
        len(heights), columns, sharex=columns == 1, squeeze=False, gridspec_kw=spacing
    )
    size = min(12.0, 12.0 * 85 / max(len(title), 1))
    figure.text(
        _LEFT / _WIDTH,
        1 - 0.12 / height,
        plain(title),
        size=size,
        weight="bold",
        va="top",
        color=INK,
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8.5, length=2)
        ax.grid(color=FAINT, linewidth=0.6)
        ax.set_axisbelow(True)
    figure._repr_png_ = lambda: encode_png(rasterise(figure))  # type: ignore[attr-defined]
    return figure, list(axes.flat)


def legend(figure: "Figure", entries: Mapping[str, "Artist"]) -> None:
    """One row under the title."""
    labels = [plain(label if len(label) <= 34 else label[:31] + "...") for label in entries]
    size = min(8.5, 8.5 * 125 / max(sum(len(label) + 7 for label in labels), 1))
    anchor = (_LEFT / _WIDTH, 1 - 0.36 / figure.get_figheight())
    style = {
        "frameon": False,
        "borderaxespad": 0,
        "borderpad": 0,
        "columnspacing": 1.3,
        "fontsize": size,
    }
    handles = list(entries.values())
    drawn = figure.legend(
        handles, labels, loc="upper left", bbox_to_anchor=anchor, ncols=max(len(labels), 1), **style
    )
    for sample in drawn.get_lines():
        if sample.get_linestyle() == "-":
            sample.set_linewidth(1.8)


def label(ax: "Axes", y: str = "", x: str = "", *, percent: bool = False) -> None:
    ax.set_ylabel(plain(y), size=9)
    ax.set_xlabel(plain(x), size=9)
    if percent:
        ax.yaxis.set_major_formatter(
            lambda value, _: f"{round(100 * value, 8) + 0.0:g}%".replace("-", "−")
        )


def times(index: Iterable[pd.Timestamp]) -> NDArray[np.datetime64]:
    return np.asarray(pd.DatetimeIndex(index).tz_localize(None))


def thinned(series: pd.Series) -> pd.Series:
    return series.iloc[extremes([series.to_numpy()], _MOST_POINTS)]


def line(
    ax: "Axes", series: pd.Series, colour: str, width: float = 1.2, zorder: int = 2
) -> "Artist":
    points = thinned(series)
    dates, values = times(points.index), points.to_numpy()
    return ax.plot(dates, values, color=colour, linewidth=width, zorder=zorder)[0]


def zero_line(ax: "Axes") -> None:
    ax.axhline(0, color="#8b949e", linewidth=0.7, zorder=1)


def date_axis(
    axes: list["Axes"], index: pd.DatetimeIndex, untraded: int = 0, stage: str = ""
) -> dict[str, "Artist"]:
    """Label the last of `axes`, and shade the first `untraded` bars. Return the legend's entry."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ends, shading = times(index[[0, untraded, -1]]), None
    for ax in axes if untraded else ():
        shading = ax.axvspan(ends[0], ends[1], color="#8b949e", alpha=0.16, linewidth=0)
    locator = AutoDateLocator(minticks=4, maxticks=12)
    axes[-1].xaxis.set_major_locator(locator)
    axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if ends[0] < ends[2]:
        axes[-1].set_xlim(ends[0], ends[2])
    axes[-1].set_xlabel("Date" if index.tz is None else "Date (UTC)", size=9)
    return {} if shading is None else {f"{stage} (not traded)": shading}


def rasterise(figure: "Figure") -> NDArray[np.uint8]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    surface = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box is drawn in its place.
        surface.draw()
    return np.array(surface.buffer_rgba())


def encode_png(pixels: NDArray[np.uint8]) -> bytes:
    from PIL import Image

    content = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(content, "PNG", dpi=(_DPI, _DPI))
    return content.getvalue()
