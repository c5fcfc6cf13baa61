"""A sweep's surface as cells, each with the settings and figures of its best run."""

import numpy as np
import pandas as pd

from kalmanbt.numerics import Floats, Ints
from kalmanbt.reports._extremes import extremes
from kalmanbt.reports._format import setting
from kalmanbt.reports._surface import Surface
from kalmanbt.reports.explorer._packing import Buffer

_MOST_CELLS, _MOST_ALONG_ONE = 40_000, 4_000


def _places(values: Floats) -> list[Ints]:
    """Along each axis, few enough for a page, with the best and the worst cells among them."""
    most = [min(size, _MOST_ALONG_ONE) for size in values.shape]
    while np.prod(most) > _MOST_CELLS:
        most[int(np.argmax(most))] = max(most) * 9 // 10
    rows = (np.moveaxis(values, at, 0).reshape(size, -1) for at, size in enumerate(values.shape))
    profiles = ([np.fmax.reduce(own, axis=1), np.fmin.reduce(own, axis=1)] for own in rows)
    return list(map(extremes, profiles, most))


def surface_cells(
    surface: Surface,
    kept: tuple[int, ...],
    title: str,
    table: pd.DataFrame,
    method: str,
    buffer: Buffer,
) -> dict[str, object]:
    """The `method` has a row in the `table` for each point of the surface's grid."""
    runs = table[table["method"] == method]
    values, best = surface.best_along(*kept), [surface.position[at] for at in kept]
    places = [np.union1d(own, [at]) for own, at in zip(_places(values), best, strict=True)]
    shown, axes = surface.best_runs(*kept)[np.ix_(*places)].ravel(), list(surface.axes.items())
    settings = []
    for (name, axis), picks in zip(
        axes, np.unravel_index(shown, surface.sharpe.shape), strict=True
    ):
        used, codes = np.unique(picks, return_inverse=True)
        labels = [setting(value) for value in axis[used].tolist()]
        settings.append({"name": name, "labels": labels, "codes": buffer.add(codes)})
    ticks = [
        {
            "name": axes[at][0],
            "places": own.tolist(),
            "labels": [setting(value, 3) for value in axes[at][1][own].tolist()],
        }
        for at, own in zip(kept, places, strict=True)
    ]
    note = (
        f"{len(shown):,} of {values.size:,} cells are drawn, the best and the worst among them. "
        "The table runs has them all."
    )
    figures = ("total_return", "max_drawdown", "trades")
    return {
        "title": title,
        "note": note if len(shown) < values.size else "",
        "axes": ticks,
        "settings": settings,
        "best": best if len(kept) == 2 else [*best, float(np.nan_to_num(values[best[0]]))],
        "sharpe": buffer.add(surface.sharpe.ravel()[shown]),
        **{name: buffer.add(runs[name].to_numpy()[shown]) for name in figures},
    }
