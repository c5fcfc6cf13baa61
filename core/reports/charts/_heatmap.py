"""The chart of a sweep's Sharpe ratios over one or two settings."""

import math

import numpy as np

from kalmanbt.reports._format import setting_text
from kalmanbt.reports._surface import Surface
from kalmanbt.reports.charts._canvas import INK, Canvas, escape_label

# A line with this many points has no marker on each.
_CROWDED_POINTS = 200
_MAX_TICKS = 10


def draw_surface(surface: Surface, kept_axes: tuple[int, ...], title: str, colour: str) -> Canvas:
    """Draw a sweep's Sharpe ratios as a heatmap over two axes of its grid, or a line over one.

    Each point is the best over the other axes, and a star marks the best run of all.
    """
    is_heatmap = len(kept_axes) == 2
    canvas = Canvas(title, [3.6 if is_heatmap else 2.6])
    [ax] = canvas.axes
    sharpes = surface.best_sharpes(*kept_axes)
    star = [surface.best_position[axis] for axis in kept_axes]

    if is_heatmap:
        limit = np.abs(np.nan_to_num(sharpes)).max() or 1.0
        image = ax.imshow(sharpes.T, "RdBu", origin="lower", aspect="auto", interpolation="nearest")
        image.set_clim(-limit, limit)
        colour_bar = ax.figure.colorbar(image, ax=ax, pad=0.02, fraction=0.07)
        colour_bar.set_label("Sharpe ratio", size=9)
        colour_bar.ax.tick_params(labelsize=8.5)
        ax.grid(False)
    else:
        ax.plot(sharpes, color=colour, marker="." if len(sharpes) < _CROWDED_POINTS else "")
        canvas.label(0, "Sharpe ratio", zero_line=True)
        star.append(sharpes[star[0]])  # On a line, the star's y is its Sharpe ratio.

    grid_axes = list(surface.axes.items())
    for plot_axis, axis in zip((ax.xaxis, ax.yaxis), kept_axes, strict=False):
        name, values = grid_axes[axis]
        ticks = np.arange(0, len(values), math.ceil(len(values) / _MAX_TICKS))
        labels = [escape_label(setting_text(value, 3)) for value in values[ticks].tolist()]
        plot_axis.set_ticks(ticks, labels)
        plot_axis.set_label_text(escape_label(name), size=9)

    [marker] = ax.plot(*star, "*", c="#F0E442", ms=13, mec=INK, clip_on=False)
    canvas.legend["best run"] = marker
    return canvas
