"""The report of `sweep`: the best runs on a grid of settings, and how far to trust them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, islice

import numpy as np
import pandas as pd

from kalmanbt.engines import Metrics, Result
from kalmanbt.feeds import format_moment
from kalmanbt.reports._comparison import Comparison, colour_of
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import HEADINGS, Table, metric_text, number, setting_text
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._surface import Surface
from kalmanbt.reports._verdict import findings_table, overfitting_section
from kalmanbt.reports.charts import Chart, draw_surface
from kalmanbt.reports.explorer import surface_cells
from kalmanbt.reports.pages._backtest_page import baseline_json, judged_report, results_section
from kalmanbt.settings import Settings

# The winner is on a plateau if its neighbours' median Sharpe is at least this share of its own.
_PLATEAU_SHARE = 0.75
_MAX_SURFACE_CHARTS = 6
_TOP_TABLE_METRICS = ("sharpe", "total_return", "max_drawdown", "trades")
_DISAGREEMENT_WARNING = "A re-run of the top run DISAGREES, so do not rely on this sweep."
_IN_SAMPLE_WARNING = (
    "These returns are in-sample: the best was picked with hindsight. `kalmanbt walkforward` shows "
    "what choosing in time would have earned."
)


@dataclass(frozen=True)
class Sweep:
    """The outcome of a sweep: the metrics of every run on the grid, and the best run in full.

    Attributes:
        table: A row for each run, with its method, its swept settings and its metrics.
        top: The full parameters of the best runs, by their rows in `table`, best first.
        winner: The best run, made again as a whole backtest.
        agrees: Whether that re-run gave the same metrics as the sweep did.
        since: The bar from which runs are compared, or None if they all start on the same bar.
        surface: The Sharpe ratios on the grid of the winner's method.
        deflated_sharpe: The winner's deflated Sharpe ratio, which allows for the number of runs.
        overfitting: The probability of backtest overfitting.
    """

    table: pd.DataFrame
    top: dict[int, dict[str, object]]
    winner: Result
    agrees: bool
    since: int | None
    surface: Surface
    deflated_sharpe: float
    overfitting: float


def _surface_charts(sweep: Sweep) -> list[Chart]:
    """Chart the Sharpe ratio over each two of the varied settings, or over the only one."""
    surface = sweep.surface
    varied = surface.varied_axes
    if not varied:
        return []

    method = sweep.winner.method
    colour = colour_of(method, [method])
    title = f"{sweep.winner.name}, {method}: in-sample Sharpe"
    if len(varied) > 2:
        title += ", best over the other settings"
    caption = "Each step along an axis is one value of the grid. The star is the best run."

    charts = []
    axis_choices = islice(combinations(varied, min(len(varied), 2)), _MAX_SURFACE_CHARTS)
    for position, axes in enumerate(axis_choices, 1):
        chart = Chart(f"surface-{position}", caption, draw_surface, surface, axes, title, colour)
        chart.cells = partial(surface_cells, surface, axes, title, sweep.table, method)
        charts.append(chart)
    return charts


def _assess_peak(surface: Surface) -> tuple[str | None, list[str]]:
    """Class the surface around the winner as a "plateau" or a "spike", and list any warnings.

    It is neither (None) if the winner has no neighbours, or no positive Sharpe ratio.
    """
    best_sharpe = surface.sharpe.flat[surface.best]
    if not best_sharpe > 0:  # NaN included.
        return None, ["No setting has a positive Sharpe ratio."]
    neighbours = surface.neighbours()
    if not len(neighbours):
        return None, []

    median_sharpe = np.median(neighbours)
    shape = "plateau" if median_sharpe >= _PLATEAU_SHARE * best_sharpe else "spike"
    warnings = []
    if shape == "spike":
        warnings.append(
            "The top run is a spike: the settings around it have a median Sharpe of "
            f"{number(median_sharpe)} against its {number(best_sharpe)}."
        )
    if edges := surface.settings_at_edge():
        warnings.append(f"The top run lies on the edge of the grid in {', '.join(edges)}.")
    return shape, warnings


def _top_table(sweep: Sweep, top: pd.DataFrame, comparison: Comparison) -> Table:
    """Tabulate the settings and main metrics of the best runs, which are the rows of `top`."""
    setting_names = [name for name in top.columns if name not in Metrics._fields]
    if len(top["method"].cat.categories) == 1:
        setting_names.remove("method")
    header = ["#", *setting_names, *(HEADINGS[name] for name in _TOP_TABLE_METRICS)]
    rows = [
        [
            str(rank),
            *(setting_text(run[name]) for name in setting_names),
            *(metric_text(name, run) for name in _TOP_TABLE_METRICS),
        ]
        for rank, run in enumerate(top.to_dict("records"), 1)
    ]

    note = sweep.winner.account.describe()
    if comparison.edge.tradable is None:  # Otherwise the table of findings has buy-and-hold.
        for baseline in comparison.results[1:]:
            total_return = metric_text("total_return", baseline.metrics)
            sharpe = metric_text("sharpe", baseline.metrics)
            note += f" {baseline.method} made {total_return}, with a Sharpe of {sharpe}."
    if sweep.since is not None:
        note += (
            f" Returns are from {format_moment(sweep.winner.bars.index[sweep.since])}, "
            "the dates that all "
            "runs share; trades are of the whole run."
        )
    return Table("", header, rows, note)


def _top_runs_json(sweep: Sweep, top: pd.DataFrame) -> list[dict[str, object]]:
    """Describe each of the best runs for `--json`: its method, parameters and metrics."""
    return [
        {
            "method": run["method"],
            "params": params,
            **{name: run.get(name) for name in Metrics._fields},
        }
        for run, params in zip(top.to_dict("records"), sweep.top.values(), strict=True)
    ]


def _sweep_findings(top: pd.DataFrame, comparison: Comparison) -> Table | None:
    """Tabulate the returns of a sweep's top run and any buy-and-hold, as cost and delay are added.

    They cover the dates that all the sweep's runs share.
    """
    winner, *baselines = comparison.results
    runs = {"top run": {**winner.metrics, "total_return": top["total_return"].iloc[0]}}
    runs |= {baseline.method: baseline.metrics for baseline in baselines}
    return findings_table(runs, comparison.edge)


def sweep_report(
    sweep: Sweep, comparison: Comparison, grid: Mapping[str, object], settings: Settings
) -> Report:
    """Make the report of `sweep`: its best runs, the surface around them, and the verdict.

    `comparison` has the winner's judged result, and after it any buy-and-hold.
    """
    winner = sweep.winner
    run_count = len(sweep.table)
    top = sweep.table.loc[list(sweep.top)]
    shape, peak_warnings = _assess_peak(sweep.surface)

    # Buy-and-hold starts on the shared dates. If the winner may start earlier, it is shown alone.
    displayed = comparison
    if sweep.since is not None:
        displayed = replace(comparison, results=comparison.results[:1])
    top_table = _top_table(sweep, top, comparison)
    charts = _surface_charts(sweep)
    sections = [
        Section("Best runs by Sharpe", tables=[top_table], charts=charts, in_terminal=True),
        overfitting_section(sweep.deflated_sharpe, sweep.overfitting),
        replace(results_section(displayed), title="The best run", in_terminal=False),
    ]
    report = judged_report(
        f"Sweep: {winner.name}", [displayed], settings, sections, runs=_top_runs_json(sweep, top)
    )

    # These go straight after the verdict's first sentence.
    warnings = []
    if not sweep.agrees:
        warnings.append(_DISAGREEMENT_WARNING)
    if run_count > 1:
        warnings.append(_IN_SAMPLE_WARNING)
    report.verdict[1:1] = [*warnings, *peak_warnings]

    report._json |= {
        "count": run_count,
        **baseline_json(comparison),
        "in_sample": True,
        "shape": shape,
        "backtrader_agrees": sweep.agrees,
        "deflated_sharpe": sweep.deflated_sharpe,
        "overfitting_probability": sweep.overfitting,
    }
    report._record.settings["grid"] = grid
    report.results = [winner]
    report._findings = _sweep_findings(top, comparison)
    sweep_tables = {"summary": top.reset_index(drop=True), "runs": sweep.table}
    report._tables = lambda: sweep_tables | result_tables([winner], ["equity", "trades"])
    return report
