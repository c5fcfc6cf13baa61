"""The look that all charts share. Nothing here touches pyplot or Matplotlib's settings."""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Self, TypeVarTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._extremes import extremes
from kalmanbt.text import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Given = TypeVarTuple("Given")
INK, GREY, FAINT, LONG, SHORT = "#1d2329", "#8b949e", "#e5e8ec", "#0072B2", "#D55E00"
# Standard deviations to either side, for a 95% band.
BAND = 1.96
_WIDTH, _DPI, _MOST_POINTS = 9.0, 160, 6000
# Fixed margins in inches: a layout engine would draw every chart twice.
_LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN = 0.9, 0.25, 0.72, 0.55, 0.22


def plain(text: object) -> str:
    """Users' text, with its dollar signs kept from starting a formula."""
    return printable(str(text)).replace("$", r"\$")


def times(index: Iterable[pd.Timestamp]) -> NDArray[np.datetime64]:
    return np.asarray(pd.DatetimeIndex(index).tz_localize(None))


def thinned(series: pd.Series) -> pd.Series:
    return series.iloc[extremes([series.to_numpy()], _MOST_POINTS)]


class Canvas:
    """A row of `axes` for each height in inches, and the `legend` by its labels.

    A single column shares its x axis.
    """

    def __init__(self, title: str, heights: list[float], columns: int = 1, right: float = _RIGHT):
        from matplotlib.figure import Figure

        height = sum(heights) + _TOP + _BOTTOM + _BETWEEN * (len(heights) - 1)
        self._figure = figure = Figure(figsize=(_WIDTH, height), dpi=_DPI, facecolor="white")
        spacing = {
            "left": _LEFT / _WIDTH,
            "right": 1 - right / _WIDTH,
            "top": 1 - _TOP / height,
            "bottom": _BOTTOM / height,
            "hspace": _BETWEEN / np.mean(heights),
            "wspace": 0.1 + 0.08 * columns,
            "height_ratios": heights,
        }
        grid = figure.subplots(len(heights), columns, sharex=columns == 1, gridspec_kw=spacing)
        self.axes: list[Axes] = list(np.ravel(grid))
        self.legend: dict[str, Artist] = {}
        size = min(12.0, 12.0 * 85 / max(len(title), 1))
        corner = (_LEFT / _WIDTH, 1 - 0.12 / height)
        figure.text(*corner, plain(title), size=size, weight="bold", va="top", color=INK)
        for ax in self.axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8.5, length=2)
            ax.grid(color=FAINT, linewidth=0.6)
            ax.set_axisbelow(True)
        figure._repr_png_ = lambda: encode_png(rasterise(figure))  # type: ignore[attr-defined]

    def line(self, at: int, name: str, series: pd.Series, colour: str, width: float = 1.2) -> None:
        """With no `name` it stays out of the legend."""
        points = thinned(series)
        [drawn] = self.axes[at].plot(times(points.index), points.to_numpy(), c=colour, lw=width)
        self.legend |= {name: drawn} if name else {}

    def band(self, at: int, low: pd.Series, high: pd.Series, colour: str) -> None:
        kept = extremes([low.to_numpy(), high.to_numpy()], _MOST_POINTS)
        edges = low.to_numpy()[kept], high.to_numpy()[kept]
        self.axes[at].fill_between(times(low.index[kept]), *edges, color=colour, alpha=0.14, lw=0)

    def label(
        self, at: int, y: str, x: str = "", percent: bool = False, zero: bool = False
    ) -> None:
        """`zero` draws a line there."""
        ax = self.axes[at]
        ax.set_ylabel(plain(y), size=9)
        ax.set_xlabel(plain(x), size=9)
        if percent:
            ax.yaxis.set_major_formatter(
                lambda y, _: f"{round(100 * y, 8) + 0.0:g}%".replace("-", "−")
            )
        if zero:
            ax.axhline(0, color=GREY, linewidth=0.7, zorder=1)

    def name_rows(self, names: Sequence[str]) -> None:
        """From the top down, on the right, where there is room for long names."""
        self.axes[0].set_yticks(range(len(names)), [plain(name) for name in names])
        self.axes[0].tick_params(axis="y", labelleft=False, labelright=True, left=False)

    def dated(self, index: pd.DatetimeIndex, untraded: int = 0, stage: str = "") -> Self:
        """Label the last axes, and shade the first `untraded` bars."""
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        first, traded, last = times(index[[0, untraded, -1]])
        for ax in self.axes if untraded else ():
            shading = ax.axvspan(first, traded, color=GREY, alpha=0.16, linewidth=0)
            self.legend[f"{stage} (not traded)"] = shading
        ax, locator = self.axes[-1], AutoDateLocator(minticks=4, maxticks=12)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        if first < last:
            ax.set_xlim(first, last)
        ax.set_xlabel("Date" if index.tz is None else "Date (UTC)", size=9)
        return self

    def over(self, comparison: Comparison) -> Self:
        first = min(result.first_bar for result in comparison.results)
        stage = "training" if len(comparison.market.symbols) > 1 else "warm-up"
        return self.dated(comparison.market.index, first, stage)

    def finished(self) -> "Figure":
        """With the legend in one row under the title."""
        labels = [plain(label if len(label) <= 34 else label[:31] + "...") for label in self.legend]
        drawn = self._figure.legend(
            list(self.legend.values()),
            labels,
            loc="upper left",
            bbox_to_anchor=(_LEFT / _WIDTH, 1 - 0.36 / self._figure.get_figheight()),
            ncols=max(len(labels), 1),
            frameon=False,
            borderaxespad=0,
            borderpad=0,
            columnspacing=1.3,
            fontsize=min(8.5, 8.5 * 125 / max(sum(len(label) + 7 for label in labels), 1)),
        )
        for sample in drawn.get_lines():
            if sample.get_linestyle() == "-":
                sample.set_linewidth(1.8)
        return self._figure


class Chart:
    """`paint` is called with the `arguments` only when asked for. `name` is also its file's.

    With `cells`, the page's script draws those in the picture's place.
    """

    cells: Callable[..., Mapping[str, object]] | None = None

    def __init__(
        self, name: str, caption: str, paint: Callable[[*Given], Canvas], *arguments: *Given
    ):
        self.name, self.caption = name, caption
        self._paint: Callable[..., Canvas] = partial(paint, *arguments)

    def draw(self) -> "Figure":
        return self._paint().finished()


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
