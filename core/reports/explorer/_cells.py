"""A sweep's surface as cells for the page's script, each with its best run's settings."""

import numpy as np
import pandas as pd

from kalmanbt.numerics import Floats, Ints
from kalmanbt.reports._extremes import extreme_indices
from kalmanbt.reports._format import setting_text
from kalmanbt.reports._surface import Surface
from kalmanbt.reports.explorer._packing import ArrayBuffer

_MAX_CELLS = 40_000
_MAX_CELLS_ALONG_AXIS = 4_000
# The metrics that hovering over a cell shows, beside its Sharpe ratio.
_HOVER_METRICS = ("total_return", "max_drawdown", "trades")


def _thin_axes(sharpes: Floats) -> list[Ints]:
    """Choose the indices to draw along each axis of a surface, so that its cells fit a page.

    The best and the worst cells are among those drawn.
    """
    limits = [min(size, _MAX_CELLS_ALONG_AXIS) for size in sharpes.shape]
    while np.prod(limits) > _MAX_CELLS:
        longest = int(np.argmax(limits))
        limits[longest] = limits[longest] * 9 // 10

    indices = []
    for axis, size in enumerate(sharpes.shape):
        rows = np.moveaxis(sharpes, axis, 0).reshape(size, -1)
        highs = np.fmax.reduce(rows, axis=1)
        lows = np.fmin.reduce(rows, axis=1)
        indices.append(extreme_indices([highs, lows], limits[axis]))
    return indices


def _pack_settings(surface: Surface, runs: Ints, buffer: ArrayBuffer) -> list[dict[str, object]]:
    """Encode the settings of some sweep runs for the page's script.

    Each setting gets a list of its distinct values as labels, and each run's index into that list.
    `runs` are flat indices into the surface.
    """
    settings: list[dict[str, object]] = []
    indices_by_axis = np.unravel_index(runs, surface.sharpe.shape)
    for (name, values), indices in zip(surface.axes.items(), indices_by_axis, strict=True):
        used, codes = np.unique(indices, return_inverse=True)
        labels = [setting_text(value) for value in values[used].tolist()]
        settings.append({"name": name, "labels": labels, "codes": buffer.add(codes)})
    return settings


def surface_cells(
    surface: Surface,
    kept_axes: tuple[int, ...],
    title: str,
    table: pd.DataFrame,
    method: str,
    buffer: ArrayBuffer,
) -> dict[str, object]:
    """Pack a sweep's surface over one or two axes, for render/surface.js to draw.

    Each cell has the settings and metrics of its best run. The metrics come from the sweep's
    `table` of runs, in which `method` has a row for each point of the surface's grid.
    """
    method_runs = table[table["method"] == method]
    sharpes = surface.best_sharpes(*kept_axes)
    winner = [surface.best_position[axis] for axis in kept_axes]
    drawn_indices = [
        np.union1d(indices, [winner_index])
        for indices, winner_index in zip(_thin_axes(sharpes), winner, strict=True)
    ]
    drawn_runs = surface.best_runs(*kept_axes)[np.ix_(*drawn_indices)].ravel()

    grid_axes = list(surface.axes.items())
    ticks = []
    for axis, indices in zip(kept_axes, drawn_indices, strict=True):
        name, values = grid_axes[axis]
        labels = [setting_text(value, 3) for value in values[indices].tolist()]
        ticks.append({"name": name, "places": indices.tolist(), "labels": labels})

    note = ""
    if len(drawn_runs) < sharpes.size:
        note = (
            f"{len(drawn_runs):,} of {sharpes.size:,} cells are drawn, the best and the worst "
            'among them. The saved table "runs" has them all.'
        )
    star: list[float] = [*winner]
    if len(kept_axes) == 1:  # On a line, the star's y is its Sharpe ratio.
        star.append(float(np.nan_to_num(sharpes[winner[0]])))
    return {
        "title": title,
        "note": note,
        "axes": ticks,
        "settings": _pack_settings(surface, drawn_runs, buffer),
        "best": star,
        "sharpe": buffer.add(surface.sharpe.ravel()[drawn_runs]),
        **{name: buffer.add(method_runs[name].to_numpy()[drawn_runs]) for name in _HOVER_METRICS},
    }
