"""A sweep's Sharpe ratios over one or two settings."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kalmanbt.reports._format import setting
from kalmanbt.reports._surface import Surface
from kalmanbt.reports.charts._style import INK, canvas, label, legend, plain, zero_line

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_CELLS = 200


def _ticks(axis: "Axis", name: str, values: NDArray[np.generic]) -> None:
    at = np.unique(np.linspace(0, len(values) - 1, 9).round().astype(int))
    axis.set_ticks(at, [plain(setting(value, 3)) for value in values[at].tolist()])
    axis.set_label_text(plain(name), size=9)


def surface_chart(surface: Surface, kept: tuple[int, ...], title: str, colour: str) -> "Figure":
    names = list(surface.axes)
    figure, [ax] = canvas(title, [3.6 if len(kept) == 2 else 2.6])
    values, place = surface.best_along(*kept), [surface.position[at] for at in kept]
    if len(kept) == 2:
        reach = np.abs(np.nan_to_num(values)).max() or 1.0
        image = ax.imshow(values.T, "RdBu", origin="lower", aspect="auto", interpolation="nearest")
        image.set_clim(-reach, reach)
        bar = figure.colorbar(image, ax=ax, pad=0.02, fraction=0.07)
        bar.set_label("Sharpe ratio", size=9)
        bar.ax.tick_params(labelsize=8.5)
        ax.grid(False)
        _ticks(ax.yaxis, names[kept[1]], surface.axes[names[kept[1]]])
        height = place[1]
    else:
        ax.plot(values, color=colour, marker="." if len(values) < _MOST_CELLS else "")
        label(ax, "Sharpe ratio")
        zero_line(ax)
        height = values[place[0]]
    _ticks(ax.xaxis, names[kept[0]], surface.axes[names[kept[0]]])
    star = ax.plot(
        place[0], height, "*", color="#F0E442", markersize=13, markeredgecolor=INK, clip_on=False
    )
    legend(figure, {"best run": star[0]})
    return figure
