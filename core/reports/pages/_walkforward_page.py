"""The report of `walkforward`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from kalmanbt.feeds import stamp
from kalmanbt.reports._comparison import WALK_FORWARD, Comparison
from kalmanbt.reports._content import Section, run_json
from kalmanbt.reports._format import Table, gain, number, setting
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports.charts import Canvas, Chart, plain, times
from kalmanbt.reports.pages._backtest_page import (
    baseline_json,
    calendar_section,
    judged_report,
    results_section,
)
from kalmanbt.settings import Settings


def _parameters_chart(comparison: Comparison, folds: pd.DataFrame, names: Sequence[str]) -> Canvas:
    canvas = Canvas(f"{comparison.market.name}: the settings chosen over time", [1.2] * len(names))
    dates = times([*folds["chosen_on"], folds["traded_until"].iloc[-1]])
    for at, (ax, name) in enumerate(zip(canvas.axes, names, strict=True)):
        values = folds[name]
        if values.dtype.kind in "if":
            if values.min() > 0 and values.max() > 50 * values.min():
                ax.set_yscale("log")
                ax.minorticks_off()
        else:
            values, words = pd.factorize(values.map(setting))
            ax.set_yticks(range(len(words)), [plain(word[-12:]) for word in words])
        steps, colour = np.r_[values, np.asarray(values)[-1]], comparison.colour(WALK_FORWARD)
        [canvas.legend["in force"]] = ax.step(dates, steps, where="post", color=colour)
        canvas.label(at, name)
    return canvas.over(comparison)


def walkforward_report(
    comparison: Comparison,
    folds: pd.DataFrame,
    count: int,
    grid: Mapping[str, object],
    settings: Settings,
) -> Report:
    """`folds` has a row for each choice among the `count` points of the `grid`."""
    accounts = comparison.tried
    names = [name for name in grid if name in folds]
    names = (["method"] if folds["method"].nunique() > 1 or not names else []) + names
    records = folds.to_dict("records")
    rows = [
        [stamp(fold["chosen_on"]), *(setting(fold[name]) for name in names)]
        + [number(fold["window_sharpe"]), number(fold["next_sharpe"]), gain(fold["next_return"])]
        for fold in records
    ]
    table = Table("", ["Chosen on", *names, "Sharpe before", "Sharpe after", "Return"], rows)
    caption = "Settings that jump about were fitted to noise."
    chart = Chart("parameters", caption, _parameters_chart, comparison, folds, names)
    made = Section("Choices", tables=[table], charts=[chart], in_terminal=len(rows) <= 30)
    sections = [results_section(comparison), made, calendar_section(comparison)]
    json = {"count": count, "runs": list(map(run_json, accounts)), **baseline_json(comparison)}
    title, search = f"Walk-forward: {comparison.market.name}", settings.search
    report = judged_report(title, [comparison], settings, sections, **json, folds=records)
    report.results, report._tables = accounts, lambda: result_tables(accounts) | {"folds": folds}
    report._record.settings["grid"] = grid
    window = "all earlier bars" if search.growing else f"the last {search.lookback} bars"
    report.context.append(
        f"The best of {count:,} settings is chosen every {search.step} bars, on {window}."
    )
    promised, kept = folds["window_sharpe"].mean(), accounts[0].metrics["sharpe"]
    if promised > max(2 * kept, 0):
        report.verdict.append(
            f"The choices did not hold up: they averaged a Sharpe of {number(promised)} when they "
            f"were made, and the account then had {number(kept)}."
        )
    return report
