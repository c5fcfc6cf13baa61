"""The report of `sweep`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, islice

import numpy as np
import pandas as pd

from kalmanbt.engines import Metrics, Result
from kalmanbt.feeds import stamp
from kalmanbt.reports._comparison import Comparison, colour_of
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import HEADINGS, Table, number, setting, shown
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._surface import Surface
from kalmanbt.reports._verdict import findings_table, overfitting_section
from kalmanbt.reports.charts import Chart, surface_chart
from kalmanbt.reports.explorer import surface_cells
from kalmanbt.reports.pages._backtest_page import baseline_json, judged_report, results_section
from kalmanbt.settings import Settings

_PLATEAU = 0.75
_FIGURES = ("sharpe", "total_return", "max_drawdown", "trades")
_DISAGREES = "A re-run of the top run DISAGREES, so do not rely on this sweep."
_IN_SAMPLE = (
    "These returns are in-sample: the best was picked with hindsight. `kalmanbt walkforward` shows "
    "what choosing in time would have earned."
)


@dataclass(frozen=True)
class Sweep:
    """`top` maps the best rows of `table`, in order, to their full parameters.

    `since` is the bar from which runs are compared, if some of them began earlier.
    """

    table: pd.DataFrame
    top: dict[int, dict[str, object]]
    winner: Result
    agrees: bool
    since: int | None
    surface: Surface
    deflated_sharpe: float
    overfitting: float


def _charts(sweep: Sweep) -> list[Chart]:
    varied, method = sweep.surface.varied, sweep.winner.method
    rest = ", best over the other settings" if len(varied) > 2 else ""
    title = f"{sweep.winner.name}, {method}: in-sample Sharpe{rest}"
    views = islice(combinations(varied, min(len(varied), 2)), 6 if varied else 0)
    caption = "Each step along an axis is one value of the grid. The star is the best run."
    charts, colour = [], colour_of(method, [method])
    for at, kept in enumerate(views, 1):
        charts.append(
            Chart(f"surface-{at}", caption, surface_chart, sweep.surface, kept, title, colour)
        )
        charts[-1].cells = partial(surface_cells, sweep.surface, kept, title, sweep.table, method)
    return charts


def _shape(sweep: Sweep) -> tuple[str | None, list[str]]:
    """Of the surface about the winner, and what is worrying in it."""
    surface = sweep.surface
    best, near = surface.sharpe.flat[surface.best], surface.neighbours()
    if not best > 0:
        return None, ["No setting has a positive Sharpe ratio."]
    if not len(near):
        return None, []
    shape, worries = "plateau" if np.median(near) >= _PLATEAU * best else "spike", []
    if shape == "spike":
        worries.append(
            f"The top run is a spike: the settings around it have a median Sharpe of "
            f"{number(np.median(near))} against its {number(best)}."
        )
    if edges := surface.edges():
        worries.append(f"The top run lies on the edge of the grid in {', '.join(edges)}.")
    return shape, worries


def _top_table(sweep: Sweep, top: pd.DataFrame, comparison: Comparison) -> Table:
    named = [name for name in top.columns if name not in Metrics._fields]
    named = named if len(top["method"].cat.categories) > 1 else named[1:]
    rows = [
        [str(rank), *(setting(run[n]) for n in named), *(shown(name, run) for name in _FIGURES)]
        for rank, run in enumerate(top.to_dict("records"), 1)
    ]
    note = sweep.winner.account.describe()
    for held in comparison.results[1:] if comparison.edge.tradable is None else ():
        made, ratio = (shown(name, held.metrics) for name in ("total_return", "sharpe"))
        note += f" {held.method} made {made}, with a Sharpe of {ratio}."
    if sweep.since is not None:
        note += (
            f" Returns are from {stamp(sweep.winner.bars.index[sweep.since])}, the dates that all "
            "runs share; trades are of the whole run."
        )
    return Table("", ["#", *named, *map(HEADINGS.__getitem__, _FIGURES)], rows, note)


def sweep_report(
    sweep: Sweep, comparison: Comparison, grid: Mapping[str, object], settings: Settings
) -> Report:
    edge, winner, count = comparison.edge, sweep.winner, len(sweep.table)
    top, (shape, worries) = sweep.table.loc[list(sweep.top)], _shape(sweep)
    runs = [
        {"method": run["method"], "params": params}
        | {name: run.get(name) for name in Metrics._fields}
        for run, params in zip(top.to_dict("records"), sweep.top.values(), strict=True)
    ]
    # Buy-and-hold starts on the shared dates, which may be after the winner did.
    drawn = replace(comparison, results=comparison.results[: None if sweep.since is None else 1])
    table = _top_table(sweep, top, comparison)
    sections = [
        Section("Best runs by Sharpe", tables=[table], charts=_charts(sweep), in_terminal=True),
        overfitting_section(sweep.deflated_sharpe, sweep.overfitting),
        replace(results_section(drawn), title="The best run", in_terminal=False),
    ]
    report = judged_report(f"Sweep: {winner.name}", [drawn], settings, sections, runs=runs)
    report.verdict[1:1] = [_IN_SAMPLE, *worries] if count > 1 else worries
    if not sweep.agrees:
        report.verdict.insert(1, _DISAGREES)
    report._json |= {"count": count, **baseline_json(comparison), "in_sample": True, "shape": shape}
    report._json |= {"backtrader_agrees": sweep.agrees, "deflated_sharpe": sweep.deflated_sharpe}
    report._json["overfitting_probability"] = sweep.overfitting
    report._record.settings["grid"] = grid
    on_shared_dates = {**comparison.results[0].metrics, "total_return": top["total_return"].iloc[0]}
    findings = {"top run": on_shared_dates} | {r.method: r.metrics for r in comparison.results[1:]}
    report.results, report._findings = [winner], findings_table(findings, edge)
    own = {"summary": top.reset_index(drop=True), "runs": sweep.table}
    report._tables = lambda: own | result_tables([winner], ["equity", "trades"])
    return report
