"""The report of `walkforward`: what settings chosen only from earlier bars went on to earn."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from kalmanbt.feeds import format_moment
from kalmanbt.reports._comparison import WALK_FORWARD, Comparison
from kalmanbt.reports._content import Section, run_json
from kalmanbt.reports._format import Table, number, setting_text, signed_percent
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports.charts import Canvas, Chart, escape_label, naive_times
from kalmanbt.reports.pages._backtest_page import (
    baseline_json,
    judged_report,
    over_time_section,
    results_section,
)
from kalmanbt.settings import Settings

# A setting whose largest value is more than this many times its smallest gets a log scale.
_LOG_SCALE_RATIO = 50
_MAX_TICK_CHARS = 12
_MAX_FOLDS_IN_TERMINAL = 30


def _draw_choices(comparison: Comparison, folds: pd.DataFrame, names: Sequence[str]) -> Canvas:
    """Draw the chosen value of each named setting over time, as steps in a panel of its own."""
    canvas = Canvas(f"{comparison.market.name}: the settings chosen over time", [1.2] * len(names))
    dates = naive_times([*folds["chosen_on"], folds["traded_until"].iloc[-1]])
    colour = comparison.colour(WALK_FORWARD)

    for panel, (ax, name) in enumerate(zip(canvas.axes, names, strict=True)):
        values = folds[name]
        is_numeric = values.dtype.kind in "if"
        if not is_numeric:
            values, labels = pd.factorize(values.map(setting_text))
            ticks = [escape_label(label[-_MAX_TICK_CHARS:]) for label in labels]
            ax.set_yticks(range(len(ticks)), ticks)
        elif values.min() > 0 and values.max() > _LOG_SCALE_RATIO * values.min():
            ax.set_yscale("log")
            ax.minorticks_off()

        steps = np.r_[values, np.asarray(values)[-1]]  # The last choice lasts to the end.
        [line] = ax.step(dates, steps, where="post", color=colour)
        canvas.legend["setting in force"] = line
        canvas.label(panel, name)
    return canvas.with_dates_of(comparison)


def _choices_section(
    comparison: Comparison, folds: pd.DataFrame, grid: Mapping[str, object]
) -> Section:
    """Make the section with each fold's chosen settings and their in- and out-of-sample results."""
    names = [name for name in grid if name in folds]
    if folds["method"].nunique() > 1 or not names:
        names.insert(0, "method")

    header = ["Chosen on", *names, "Past Sharpe", "Next Sharpe", "Next return"]
    rows = [
        [
            format_moment(fold["chosen_on"]),
            *(setting_text(fold[name]) for name in names),
            number(fold["window_sharpe"]),
            number(fold["next_sharpe"]),
            signed_percent(fold["next_return"]),
        ]
        for fold in folds.to_dict("records")
    ]
    caption = "Settings that jump about were fitted to noise."
    chart = Chart("parameters", caption, _draw_choices, comparison, folds, names)
    return Section(
        "Choices",
        tables=[Table("", header, rows)],
        charts=[chart],
        in_terminal=len(rows) <= _MAX_FOLDS_IN_TERMINAL,
    )


def walkforward_report(
    comparison: Comparison,
    folds: pd.DataFrame,
    count: int,
    grid: Mapping[str, object],
    settings: Settings,
) -> Report:
    """Make the report of `walkforward`: the settings chosen in each fold, and what they earned.

    The account that follows those choices is shown beside one that keeps the first method's
    settings as given. `folds` has a row for each choice among the `count` points of the `grid`.
    """
    accounts = comparison.strategy_results  # The walk-forward account comes first.
    sections = [
        results_section(comparison),
        _choices_section(comparison, folds, grid),
        over_time_section(comparison),
    ]
    report = judged_report(
        f"Walk-forward: {comparison.market.name}",
        [comparison],
        settings,
        sections,
        count=count,
        runs=[run_json(account) for account in accounts],
        **baseline_json(comparison),
        folds=folds.to_dict("records"),
    )
    report.results = accounts
    report._tables = lambda: result_tables(accounts) | {"folds": folds}
    report._record.settings["grid"] = grid

    search = settings.search
    window = "all earlier bars" if search.growing else f"the last {search.lookback} bars"
    report.context.append(
        f"The best of {count:,} settings is chosen every {search.step} bars, on {window}."
    )

    in_sample_sharpe = folds["window_sharpe"].mean()
    realised_sharpe = accounts[0].metrics["sharpe"]
    if in_sample_sharpe > max(2 * realised_sharpe, 0):
        report.verdict.append(
            f"The choices did not hold up: they averaged a Sharpe of {number(in_sample_sharpe)} "
            f"when they were made, and the account then had {number(realised_sharpe)}."
        )
    return report
