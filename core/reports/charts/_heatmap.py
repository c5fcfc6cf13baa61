"""A sweep's Sharpe ratios over one or two settings."""

import numpy as np

from kalmanbt.reports._format import setting
from kalmanbt.reports._surface import Surface
from kalmanbt.reports.charts._canvas import INK, Canvas, plain

_MOST_CELLS = 200


def surface_chart(surface: Surface, kept: tuple[int, ...], title: str, colour: str) -> Canvas:
    canvas = Canvas(title, [3.6 if len(kept) == 2 else 2.6])
    [ax] = canvas.axes
    values = surface.best_along(*kept)
    place = [surface.position[k] for k in kept]
    if len(kept) == 2:
        reach = np.abs(np.nan_to_num(values)).max() or 1.0
        image = ax.imshow(values.T, "RdBu", origin="lower", aspect="auto", interpolation="nearest")
        image.set_clim(-reach, reach)
        bar = ax.figure.colorbar(image, ax=ax, pad=0.02, fraction=0.07)
        bar.set_label("Sharpe ratio", size=9)
        bar.ax.tick_params(labelsize=8.5)
        ax.grid(False)
    else:
        ax.plot(values, color=colour, marker="." if len(values) < _MOST_CELLS else "")
        canvas.label(0, "Sharpe ratio", zero=True)
        place.append(values[place[0]])
    for axis, at in zip((ax.xaxis, ax.yaxis), kept, strict=False):
        name, steps = list(surface.axes.items())[at]
        ticks = np.arange(0, len(steps), -(-len(steps) // 10))
        axis.set_ticks(ticks, [plain(setting(value, 3)) for value in steps[ticks].tolist()])
        axis.set_label_text(plain(name), size=9)
    [canvas.legend["best run"]] = ax.plot(*place, "*", c="#F0E442", ms=13, mec=INK, clip_on=False)
    return canvas
