"""The report of `sweep`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanbt._arrays import Floats
from kalmanbt.analytics._edge import Edge
from kalmanbt.engines._result import Result
from kalmanbt.engines.batch._run import Metrics
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._series import stamp
from kalmanbt.reports._content import Chart, Record, Section, market_record
from kalmanbt.reports._format import Table, number, setting, shown
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._study import Study
from kalmanbt.reports._verdict import edge_json, findings_table, overfitting_table, verdict_sentence
from kalmanbt.reports.charts._style import INK, canvas, label, legend, plain, zero_line
from kalmanbt.reports.pages._backtest import baseline_json, results_section, study_warnings
from kalmanbt.settings._groups import AccountSettings

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_PLATEAU = 0.75
_MOST_CELLS = 200
_DISAGREES = "A re-run of the top run through Backtrader DISAGREES, so do not rely on this sweep."
_IN_SAMPLE = (
    "These returns are in-sample: the best was picked with hindsight. `kalmanbt walkforward` shows "
    "what choosing in time would have earned."
)


@dataclass(frozen=True)
class Surface:
    """Sharpe over the winning method's grid, with the winner's flat position in it."""

    axes: Mapping[str, NDArray[np.generic]]
    sharpe: Floats
    best: int

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(self.best, self.sharpe.shape))) if self.axes else ()

    @property
    def varied(self) -> list[int]:
        return [at for at, size in enumerate(self.sharpe.shape) if size > 1]

    def neighbours(self) -> Floats:
        """Sharpe within a tenth of each numeric axis from the winner. No trades counts as zero."""
        box, own = [], []
        for at, values in zip(self.position, self.axes.values(), strict=True):
            reach = 0 if values.dtype == object else max(len(values) // 10, 1)
            box.append(slice(max(at - reach, 0), at + reach + 1))
            own.append(min(at, reach))
        near = np.nan_to_num(self.sharpe[tuple(box)])
        return np.delete(near.ravel(), np.ravel_multi_index(own, near.shape) if own else 0)

    def edges(self) -> list[str]:
        places = zip(self.position, self.axes.items(), strict=True)
        return [
            n for at, (n, v) in places if len(v) > 2 and v.dtype != object and at in (0, len(v) - 1)
        ]

    def best_along(self, *kept: int) -> Floats:
        others = tuple(at for at in range(self.sharpe.ndim) if at not in kept)
        return np.asarray(np.fmax.reduce(self.sharpe, axis=others))


@dataclass(frozen=True)
class Sweep:
    """`top` maps the best rows of `table`, in order, to their full parameters.

    `since` is the bar from which runs are compared, if some of them began earlier.
    """

    market: Market
    account: AccountSettings
    table: pd.DataFrame
    top: dict[int, dict[str, object]]
    winner: Result
    agrees: bool
    since: int | None
    surface: Surface
    deflated_sharpe: float
    overfitting: float


def _ticks(axis: "Axis", name: str, values: NDArray[np.generic]) -> None:
    at = np.unique(np.linspace(0, len(values) - 1, 9).round().astype(int))
    axis.set_ticks(at, [plain(setting(value, 3)) for value in values[at].tolist()])
    axis.set_label_text(plain(name), size=9)


def _surface_chart(sweep: Sweep, kept: tuple[int, ...]) -> "Figure":
    surface, names = sweep.surface, list(sweep.surface.axes)
    rest = ", best over the other settings" if len(surface.varied) > len(kept) else ""
    title = f"{sweep.market.name}, {sweep.winner.method}: in-sample Sharpe{rest}"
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
        colour = Study(sweep.market, [sweep.winner], sweep.account).colour(sweep.winner.method)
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


def _shape(sweep: Sweep) -> tuple[str | None, list[str]]:
    """Of the surface about the winner, and what is worrying in it."""
    surface = sweep.surface
    best, near = surface.sharpe.flat[surface.best], surface.neighbours()
    if not best > 0:
        return None, ["No setting has a positive Sharpe ratio."]
    if not len(near):
        return None, []
    shape = "plateau" if np.median(near) >= _PLATEAU * best else "spike"
    spike = (
        f"The top run is a spike: the settings around it have a median Sharpe of "
        f"{number(np.median(near))} against its {number(best)}."
    )
    on_edge = f"The top run lies on the edge of the grid in {', '.join(surface.edges())}."
    return shape, [spike] * (shape == "spike") + [on_edge] * bool(surface.edges())


def sweep_report(
    sweep: Sweep, study: Study, edge: Edge, settings: Mapping[str, object], notes: Sequence[str]
) -> Report:
    top, winner, count = sweep.table.loc[list(sweep.top)], sweep.winner, len(sweep.table)
    axes = [name for name in top.columns[1:] if name not in Metrics._fields]
    named = (["method"] if len(top["method"].cat.categories) > 1 else []) + axes
    figures = {
        "sharpe": "Sharpe",
        "total_return": "Return",
        "max_drawdown": "Drawdown",
        "trades": "Trades",
    }
    records = top.to_dict("records")
    rows = [
        [str(rank), *(setting(run[n]) for n in named), *(shown(name, run) for name in figures)]
        for rank, run in enumerate(records, 1)
    ]
    note = sweep.account.describe()
    for held in study.results[1:]:
        note += (
            f" {held.method} made {shown('total_return', held.metrics)}, with a Sharpe of "
            f"{shown('sharpe', held.metrics)}."
        ) * (edge.tradable is None)
    if sweep.since is not None:
        note += (
            f" Returns are from {stamp(sweep.market.index[sweep.since])}, the dates that all runs "
            "share; trades are of the whole run."
        )
    table = Table("", ["#", *named, *figures.values()], rows, note)
    varied = sweep.surface.varied
    views = islice(combinations(varied, min(len(varied), 2)), 6 if varied else 0)
    charts = [
        Chart(
            f"surface-{at}",
            "Each step along an axis is one value of the grid.",
            partial(_surface_chart, sweep, kept),
        )
        for at, kept in enumerate(views, 1)
    ]
    shape, shape_text = _shape(sweep)
    sentences = [
        verdict_sentence(edge),
        *[_DISAGREES] * (not sweep.agrees),
        *[_IN_SAMPLE] * (count > 1),
        *shape_text,
        *study_warnings(study),
    ]
    on_shared_dates = {**study.results[0].metrics, "total_return": records[0]["total_return"]}
    findings = {"top run": on_shared_dates} | {r.method: r.metrics for r in study.results[1:]}
    # Buy-and-hold starts on the shared dates, which may be after the winner did.
    drawn = study if sweep.since is None else replace(study, results=study.results[:1])
    runs = [
        {"method": run["method"], "params": params}
        | {name: run.get(name) for name in Metrics._fields}
        for run, params in zip(records, sweep.top.values(), strict=True)
    ]

    def tables() -> dict[str, pd.DataFrame]:
        own = result_tables([winner])
        return {
            "summary": top.reset_index(drop=True),
            "runs": sweep.table,
            "equity": own["equity"],
            "trades": own["trades"],
        }

    return Report(
        command="sweep",
        title=f"Sweep: {sweep.market.name}",
        context=[sweep.market.describe()],
        verdict=sentences,
        notes=[*study.notes, *notes],
        _tables=tables,
        results=[winner],
        _sections=[
            Section("Best runs by Sharpe", tables=[table], charts=charts, in_terminal=True),
            Section(
                "Signs of overfitting",
                tables=[overfitting_table(sweep.deflated_sharpe, sweep.overfitting)],
            ),
            replace(
                results_section(drawn), title="The best run, through Backtrader", in_terminal=False
            ),
        ],
        _findings=findings_table(findings, edge),
        _json={
            "count": count,
            "runs": runs,
            "edge": edge_json(edge),
            **baseline_json(study),
            "in_sample": True,
            "shape": shape,
            "backtrader_agrees": sweep.agrees,
            "deflated_sharpe": sweep.deflated_sharpe,
            "overfitting_probability": sweep.overfitting,
        },
        _record=Record(settings=settings, data=[market_record(sweep.market)]),
    )
