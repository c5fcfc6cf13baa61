"""The report of `sweep`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, islice

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge
from kalmanbt.engines import Metrics, Result
from kalmanbt.feeds import Market, stamp
from kalmanbt.reports._comparison import Comparison, colour_of
from kalmanbt.reports._content import Chart, Record, Section, market_record
from kalmanbt.reports._format import Table, number, setting, shown
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._surface import Surface
from kalmanbt.reports._verdict import edge_json, findings_table, overfitting_table, verdict_sentence
from kalmanbt.reports.charts import surface_chart
from kalmanbt.reports.explorer import Buffer, surface_cells
from kalmanbt.reports.pages._backtest_page import (
    baseline_json,
    comparison_warnings,
    results_section,
)
from kalmanbt.settings import AccountSettings

_PLATEAU = 0.75
_DISAGREES = "A re-run of the top run through Backtrader DISAGREES, so do not rely on this sweep."
_IN_SAMPLE = (
    "These returns are in-sample: the best was picked with hindsight. `kalmanbt walkforward` shows "
    "what choosing in time would have earned."
)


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


def _cells(sweep: Sweep, kept: tuple[int, ...], title: str, buffer: Buffer) -> dict[str, object]:
    runs = sweep.table[sweep.table["method"] == sweep.winner.method]
    return surface_cells(sweep.surface, kept, title, runs, buffer)


def _charts(sweep: Sweep) -> list[Chart]:
    varied, method = sweep.surface.varied, sweep.winner.method
    rest = ", best over the other settings" if len(varied) > 2 else ""
    title = f"{sweep.market.name}, {method}: in-sample Sharpe{rest}"
    views = islice(combinations(varied, min(len(varied), 2)), 6 if varied else 0)
    return [
        Chart(
            f"surface-{at}",
            "Each step along an axis is one value of the grid. The star is the best run.",
            partial(surface_chart, sweep.surface, kept, title, colour_of(method, [method])),
            partial(_cells, sweep, kept, title),
        )
        for at, kept in enumerate(views, 1)
    ]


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
    sweep: Sweep,
    comparison: Comparison,
    edge: Edge,
    settings: Mapping[str, object],
    notes: Sequence[str],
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
    for held in comparison.results[1:]:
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
    shape, shape_text = _shape(sweep)
    sentences = [
        verdict_sentence(edge),
        *[_DISAGREES] * (not sweep.agrees),
        *[_IN_SAMPLE] * (count > 1),
        *shape_text,
        *comparison_warnings(comparison),
    ]
    on_shared_dates = {**comparison.results[0].metrics, "total_return": records[0]["total_return"]}
    findings = {"top run": on_shared_dates} | {r.method: r.metrics for r in comparison.results[1:]}
    # Buy-and-hold starts on the shared dates, which may be after the winner did.
    drawn = (
        comparison if sweep.since is None else replace(comparison, results=comparison.results[:1])
    )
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
        notes=[*comparison.notes, *notes],
        _tables=tables,
        results=[winner],
        _sections=[
            Section("Best runs by Sharpe", tables=[table], charts=_charts(sweep), in_terminal=True),
            Section(
                "Signs of overfitting",
                tables=[overfitting_table(sweep.deflated_sharpe, sweep.overfitting)],
            ),
            replace(
                results_section(drawn), title="The best run, through Backtrader", in_terminal=False
            ),
        ],
        _explored={sweep.market.name: drawn.results},
        _findings=findings_table(findings, edge),
        _json={
            "count": count,
            "runs": runs,
            "edge": edge_json(edge),
            **baseline_json(comparison),
            "in_sample": True,
            "shape": shape,
            "backtrader_agrees": sweep.agrees,
            "deflated_sharpe": sweep.deflated_sharpe,
            "overfitting_probability": sweep.overfitting,
        },
        _record=Record(settings=settings, data=[market_record(sweep.market)]),
    )
