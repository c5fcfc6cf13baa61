"""The look that all charts share. Nothing here touches pyplot or Matplotlib's settings.

A function named `draw_...` draws on a new `Canvas` at once. One named `..._chart` returns a
`Chart`, which puts the drawing off until it is wanted.
"""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Self, TypeVarTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._extremes import extreme_indices
from kalmanbt.text import escape_unprintable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DrawArgs = TypeVarTuple("DrawArgs")

INK = "#1d2329"
GREY = "#8b949e"
FAINT = "#e5e8ec"
LONG = "#0072B2"
SHORT = "#D55E00"

# Standard deviations to either side, for a 95% band.
BAND_SDS = 1.96

_DPI = 160
_MAX_POINTS = 6000

# Sizes in inches. The margins are fixed, since a layout engine would draw every chart twice.
_WIDTH = 9.0
_LEFT_MARGIN = 0.9
_RIGHT_MARGIN = 0.25
_TOP_MARGIN = 0.72
_BOTTOM_MARGIN = 0.55
_PANEL_GAP = 0.22
_TITLE_FROM_TOP = 0.12
_LEGEND_FROM_TOP = 0.36

# The title and the legend each have one row. Beyond this many characters their font shrinks.
_TITLE_CHARS = 85
_LEGEND_CHARS = 125
# In characters: the longest label in a legend, and the room that its sample and gaps take.
_MAX_LABEL_CHARS = 34
_LEGEND_SAMPLE_CHARS = 7


def escape_label(text: object) -> str:
    """Make a user's text safe to draw, so that its dollar signs do not start a formula."""
    return escape_unprintable(str(text)).replace("$", r"\$")


def naive_times(index: Iterable[pd.Timestamp]) -> NDArray[np.datetime64]:
    """Convert timestamps to a NumPy array of their clock times, with no time zone."""
    return np.asarray(pd.DatetimeIndex(index).tz_localize(None))


def thin_series(series: pd.Series) -> pd.Series:
    """Keep few enough of a series' points to draw quickly, with its peaks and troughs."""
    return series.iloc[extreme_indices([series.to_numpy()], _MAX_POINTS)]


def _percent_tick(value: float, _position: float) -> str:
    # Rounding hides floating-point error, and adding zero turns -0.0 into 0.0.
    return f"{round(100 * value, 8) + 0.0:g}%".replace("-", "−")


def _clip_label(label: str) -> str:
    return label if len(label) <= _MAX_LABEL_CHARS else label[: _MAX_LABEL_CHARS - 3] + "..."


class Canvas:
    """A titled Matplotlib figure in the reports' style, with a grid of panels to draw on.

    It has a row of panels for each of `heights`. Those and `right_margin` are in inches. Panels in
    a single column share their x axis.

    Attributes:
        axes: The panels, row by row. Methods take a `panel` as an index into this list.
        legend: What `finish` will put in the legend, by label.
    """

    def __init__(
        self,
        title: str,
        heights: list[float],
        columns: int = 1,
        right_margin: float = _RIGHT_MARGIN,
    ):
        from matplotlib.figure import Figure

        height = sum(heights) + _TOP_MARGIN + _BOTTOM_MARGIN + _PANEL_GAP * (len(heights) - 1)
        figure = Figure(figsize=(_WIDTH, height), dpi=_DPI, facecolor="white")
        spacing = {
            "left": _LEFT_MARGIN / _WIDTH,
            "right": 1 - right_margin / _WIDTH,
            "top": 1 - _TOP_MARGIN / height,
            "bottom": _BOTTOM_MARGIN / height,
            "hspace": _PANEL_GAP / np.mean(heights),
            "wspace": 0.1 + 0.08 * columns,
            "height_ratios": heights,
        }
        grid = figure.subplots(len(heights), columns, sharex=columns == 1, gridspec_kw=spacing)
        self._figure = figure
        self.axes: list[Axes] = list(np.ravel(grid))
        self.legend: dict[str, Artist] = {}

        font_size = min(12.0, 12.0 * _TITLE_CHARS / max(len(title), 1))
        corner = (_LEFT_MARGIN / _WIDTH, 1 - _TITLE_FROM_TOP / height)
        figure.text(
            *corner, escape_label(title), size=font_size, weight="bold", va="top", color=INK
        )
        for ax in self.axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8.5, length=2)
            ax.grid(color=FAINT, linewidth=0.6)
            ax.set_axisbelow(True)

        # This lets a notebook show the figure without pyplot.
        figure._repr_png_ = lambda: encode_png(rasterise(figure))  # type: ignore[attr-defined]

    def line(
        self, panel: int, name: str, series: pd.Series, colour: str, width: float = 1.2
    ) -> None:
        """Draw a dated series as a line on a panel. An empty `name` keeps it out of the legend."""
        points = thin_series(series)
        times = naive_times(points.index)
        [line] = self.axes[panel].plot(times, points.to_numpy(), c=colour, lw=width)
        if name:
            self.legend[name] = line

    def band(self, panel: int, low: pd.Series, high: pd.Series, colour: str) -> None:
        """Shade the area between two dated series on a panel."""
        kept = extreme_indices([low.to_numpy(), high.to_numpy()], _MAX_POINTS)
        times = naive_times(low.index[kept])
        self.axes[panel].fill_between(
            times, low.to_numpy()[kept], high.to_numpy()[kept], color=colour, alpha=0.14, lw=0
        )

    def label(
        self, panel: int, y: str, x: str = "", percent: bool = False, zero_line: bool = False
    ) -> None:
        """Label a panel's axes. `percent` shows y as percentages, and `zero_line` marks y = 0."""
        ax = self.axes[panel]
        ax.set_ylabel(escape_label(y), size=9)
        ax.set_xlabel(escape_label(x), size=9)
        if percent:
            ax.yaxis.set_major_formatter(_percent_tick)
        if zero_line:
            ax.axhline(0, color=GREY, linewidth=0.7, zorder=1)

    def name_rows(self, names: Sequence[str]) -> None:
        """Label y = 0, 1, 2... of the first panel, on the right, where long names have room."""
        ax = self.axes[0]
        ax.set_yticks(range(len(names)), [escape_label(name) for name in names])
        ax.tick_params(axis="y", labelleft=False, labelright=True, left=False)

    def with_date_axis(
        self, index: pd.DatetimeIndex, untraded_bars: int = 0, stage: str = ""
    ) -> Self:
        """Make the x axis span the dates of `index`, and return the canvas.

        The first `untraded_bars` are shaded, and the legend calls them `stage`, such as "training".
        """
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        first, first_traded, last = naive_times(index[[0, untraded_bars, -1]])
        if untraded_bars:
            for ax in self.axes:
                shading = ax.axvspan(first, first_traded, color=GREY, alpha=0.16, linewidth=0)
                self.legend[f"{stage} (not traded)"] = shading

        bottom = self.axes[-1]
        locator = AutoDateLocator(minticks=4, maxticks=12)
        bottom.xaxis.set_major_locator(locator)
        bottom.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        if first < last:
            bottom.set_xlim(first, last)
        bottom.set_xlabel("Date" if index.tz is None else "Date (UTC)", size=9)
        return self

    def with_dates_of(self, comparison: Comparison) -> Self:
        """Make the x axis span a comparison's dates, and shade those before any method trades."""
        first_bar = min(result.first_bar for result in comparison.results)
        stage = "training" if len(comparison.market.symbols) > 1 else "warm-up"
        return self.with_date_axis(comparison.market.index, first_bar, stage)

    def finish(self) -> "Figure":
        """Add the legend, in one row under the title, and return the figure."""
        labels = [escape_label(_clip_label(label)) for label in self.legend]
        row_chars = sum(len(label) + _LEGEND_SAMPLE_CHARS for label in labels)
        corner = (_LEFT_MARGIN / _WIDTH, 1 - _LEGEND_FROM_TOP / self._figure.get_figheight())
        legend = self._figure.legend(
            list(self.legend.values()),
            labels,
            loc="upper left",
            bbox_to_anchor=corner,
            ncols=max(len(labels), 1),
            frameon=False,
            borderaxespad=0,
            borderpad=0,
            columnspacing=1.3,
            fontsize=min(8.5, 8.5 * _LEGEND_CHARS / max(row_chars, 1)),
        )
        for sample in legend.get_lines():
            if sample.get_linestyle() == "-":
                sample.set_linewidth(1.8)
        return self._figure


class Chart:
    """A named chart of a report, which is drawn as `draw_canvas(*arguments)` only when asked for.

    Attributes:
        name: What `Report.plot` takes, and the name of the chart's PNG file.
        caption: The text under the chart on the page.
        cells: For a sweep's surface, a function that packs its cells for the page's script, which
            then draws them in the picture's place.
    """

    cells: Callable[..., Mapping[str, object]] | None = None

    def __init__(
        self,
        name: str,
        caption: str,
        draw_canvas: Callable[[*DrawArgs], Canvas],
        *arguments: *DrawArgs,
    ):
        self.name = name
        self.caption = caption
        self._draw_canvas: Callable[..., Canvas] = partial(draw_canvas, *arguments)

    def draw(self) -> "Figure":
        return self._draw_canvas().finish()


def rasterise(figure: "Figure") -> NDArray[np.uint8]:
    """Render a figure to RGBA pixels, of shape (height, width, 4)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    backend = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box is drawn in its place.
        backend.draw()
    return np.array(backend.buffer_rgba())


def encode_png(pixels: NDArray[np.uint8]) -> bytes:
    """Compress RGBA pixels to the bytes of an opaque PNG file."""
    from PIL import Image

    content = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(content, "PNG", dpi=(_DPI, _DPI))
    return content.getvalue()
