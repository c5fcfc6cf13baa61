"""The report of `walkforward`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge
from kalmanbt.feeds import stamp
from kalmanbt.reports._comparison import WALK_FORWARD, Comparison
from kalmanbt.reports._content import Chart, Record, Section, market_record, run_json
from kalmanbt.reports._format import Table, gain, number, setting
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._verdict import edge_json, findings_table, verdict_sentence
from kalmanbt.reports.charts import canvas, finish, label, plain, times
from kalmanbt.reports.pages._backtest_page import (
    baseline_json,
    calendar_section,
    comparison_warnings,
    results_section,
)
from kalmanbt.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Choices:
    """A row of `folds` for each choice among the `count` points of the `grid`."""

    folds: pd.DataFrame
    count: int
    grid: Mapping[str, object]


def _parameters_chart(
    comparison: Comparison, folds: pd.DataFrame, names: Sequence[str]
) -> "Figure":
    figure, axes = canvas(
        f"{comparison.market.name}: the settings chosen over time", [1.2] * len(names)
    )
    dates = times([*folds["chosen_on"], folds["traded_until"].iloc[-1]])
    for ax, name in zip(axes, names, strict=True):
        values = folds[name]
        if values.dtype.kind in "if":
            if values.min() > 0 and values.max() > 50 * values.min():
                ax.set_yscale("log")
                ax.minorticks_off()
        else:
            values, words = pd.factorize(values.map(setting))
            ax.set_yticks(range(len(words)), [plain(word[-12:]) for word in words])
        steps = np.r_[values, np.asarray(values)[-1]]
        [drawn] = ax.step(dates, steps, where="post", color=comparison.colour(WALK_FORWARD))
        label(ax, name)
    return finish(figure, axes, comparison, {"in force": drawn})


def walkforward_report(
    comparison: Comparison, choices: Choices, edge: Edge, settings: Settings, notes: Sequence[str]
) -> Report:
    folds, accounts = choices.folds, comparison.tried
    names = [name for name in choices.grid if name in folds]
    names = (["method"] if folds["method"].nunique() > 1 or not names else []) + names
    records = folds.to_dict("records")
    rows = [
        [stamp(fold["chosen_on"]), *(setting(fold[name]) for name in names)]
        + [number(fold["window_sharpe"]), number(fold["next_sharpe"]), gain(fold["next_return"])]
        for fold in records
    ]
    table = Table("", ["Chosen on", *names, "Sharpe before", "Sharpe after", "Return"], rows)
    chart = Chart(
        "parameters",
        "Settings that jump about were fitted to noise.",
        partial(_parameters_chart, comparison, folds, names),
    )
    window = (
        "all earlier bars"
        if settings.search.growing
        else f"the last {settings.search.lookback} bars"
    )
    step = settings.search.step
    how = f"The best of {choices.count:,} settings is chosen every {step} bars, on {window}."
    sentences = [verdict_sentence(edge), *comparison_warnings(comparison)]
    promised, kept = folds["window_sharpe"].mean(), accounts[0].metrics["sharpe"]
    if promised > max(2 * kept, 0):
        sentences.append(
            f"The choices did not hold up: they averaged a Sharpe of {number(promised)} when they "
            f"were made, and the account then had {number(kept)}."
        )
    made = Section("Choices", tables=[table], charts=[chart], in_terminal=len(rows) <= 30)
    return Report(
        command="walkforward",
        title=f"Walk-forward: {comparison.market.name}",
        context=[comparison.market.describe(), how],
        verdict=sentences,
        notes=[*comparison.notes, *notes],
        _tables=lambda: result_tables(accounts) | {"folds": folds},
        results=accounts,
        _sections=[results_section(comparison), made, calendar_section(comparison)],
        _explored={comparison.market.name: comparison.results},
        _findings=findings_table(comparison.metrics, edge),
        _json={
            "count": choices.count,
            "runs": [run_json(result) for result in accounts],
            "edge": edge_json(edge),
            **baseline_json(comparison),
            "folds": records,
        },
        _record=Record(
            settings=settings.values() | {"grid": choices.grid},
            data=[market_record(comparison.market)],
        ),
    )
