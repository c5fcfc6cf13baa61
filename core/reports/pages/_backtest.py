"""The report of `compare`, `trend` and `run`."""

import calendar
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from kalmanbt.analytics._edge import Edge
from kalmanbt.analytics._metrics import drawdown_spells, period_returns
from kalmanbt.engines._result import Result
from kalmanbt.feeds._series import stamp
from kalmanbt.reports._content import Chart, Record, Section, market_record, run_json
from kalmanbt.reports._format import (
    ACCOUNT_METRICS,
    EVIDENCE_METRICS,
    FILTER_METRICS,
    Table,
    gain,
    metrics_table,
    number,
    percent,
    probability,
    setting,
    settings_text,
    tenths,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import evidence_tables, result_tables
from kalmanbt.reports._study import BUY_AND_HOLD, Evidence, Study
from kalmanbt.reports._verdict import (
    SPREAD_NOTE,
    brevity_warnings,
    concentration_warnings,
    edge_json,
    findings_table,
    verdict_sentence,
)
from kalmanbt.reports.charts import _backtest as _charts
from kalmanbt.reports.charts import _evidence as _evidence_charts
from kalmanbt.settings._commands import Settings

_OWN_HALF_LIFE = (
    " The half-life here is the filter's: a Kalman filter pulls its own spread back within a few "
    "bars, even on random walks. The prices' own is under Cointegration."
)
_MOST_ROWS = 30
_AS_RUN = (
    "These figures take each method alone, on the terms it was run with. They explain the verdict "
    "above, and do not replace it."
)


def slug(text: str) -> str:
    """Users' text as part of a file's name."""
    return re.sub("[^a-z0-9]+", "-", text.lower()).strip("-")[:40] or "x"


def results_section(study: Study) -> Section:
    first = study.market.index[min(result.first_bar for result in study.results)]
    note = f"Traded from {stamp(first)}. {study.account.describe()}"
    note += f" {SPREAD_NOTE}" if study.having("spread_return") else ""
    tables = [metrics_table(study.metrics, ACCOUNT_METRICS, note)]
    if fitted := [f"{r.method}: {settings_text(r.fitted)}." for r in study.results if r.fitted]:
        tables[0] = replace(
            tables[0], note=" ".join([note, "Fitted on training bars for", *fitted])
        )
    charts = [
        Chart(
            "returns", "Cumulative return of each method.", partial(_charts.returns_chart, study)
        ),
        Chart(
            "drawdowns",
            "Each account's fall from its peak.",
            partial(_charts.drawdown_chart, study),
        ),
    ]
    return Section("Results", tables=tables, charts=charts, in_terminal=True)


def evidence_section(study: Study, evidence: Evidence) -> Section:
    rows = [
        [f"{d.better} over {d.worse}", number(d.difference), f"{number(d.low)} to {number(d.high)}"]
        + ["more than noise" if d.low > 0 else "within noise"]
        for d in evidence.differences.dropna().itertuples()
    ]
    tables = [
        metrics_table(study.metrics, EVIDENCE_METRICS),
        Table("Differences in Sharpe, as run", ["", "Lead", "95% interval", ""], rows),
    ]
    caption = "Intervals are by block bootstrap." + (
        " Each grey dot is the same strategy on a history made of the real bars drawn at random, "
        "which keeps volatility and correlation but no pattern."
    ) * (not evidence.luck.empty)
    charts = [Chart("luck", caption, partial(_evidence_charts.luck_chart, study, evidence))]
    if not evidence.by_cost.empty:
        caption = "The same signals at other costs, and filled later. Half a bar is the next open."
        charts.append(
            Chart(
                "costs-and-delay",
                caption,
                partial(_evidence_charts.friction_chart, study, evidence),
            )
        )
    if study.having("position_part"):
        caption = "The two parts sum to the spread return. Only the upper one can be earned."
        charts.append(
            Chart("spread-return-parts", caption, partial(_evidence_charts.split_chart, study))
        )
    return Section("The evidence in detail", [_AS_RUN], tables=tables, charts=charts)


def _returns_table(title: str, header: list[str], returns: pd.DataFrame) -> Table:
    rows = [
        [str(key), *("" if np.isnan(v) else gain(v) for v in row)]
        for key, row in returns.iterrows()
    ]
    values = returns.fillna(0).to_numpy()
    return Table(title, header, rows, shades=(values / (np.abs(values).max() or 1)).tolist())


def calendar_section(study: Study) -> Section:
    yearly = pd.DataFrame({r.method: period_returns(r.growth, "Y") for r in study.results})
    tables = [_returns_table("Return by year", ["Year", *yearly], yearly)]
    spells = [
        [result.method, percent(s.depth), stamp(s.peak), stamp(s.trough)]
        + ["not yet" if pd.isna(s.recovery) else stamp(s.recovery), f"{s.bars:,}"]
        for result in study.results
        for s in drawdown_spells(result.growth).head(3).itertuples()
    ]
    tables.append(
        Table("Worst drawdowns", ["", "Depth", "Peak", "Trough", "Recovered", "Bars"], spells)
    )
    for result in study.results:
        monthly = period_returns(result.growth, "M")
        grid = monthly.groupby([monthly.index.year, monthly.index.month]).first().unstack()
        header = ["Year", *calendar.month_abbr[1:]]
        tables.append(
            _returns_table(
                f"Return by month: {result.method}", header, grid.reindex(columns=range(1, 13))
            )
        )
    chart = Chart(
        "rolling-sharpe",
        "Whether the result is steady.",
        partial(_evidence_charts.rolling_chart, study),
    )
    return Section("Over time", tables=tables, charts=[chart])


def signal_charts(study: Study) -> list[Chart]:
    charts = []
    for name, line, caption, draw in (
        (
            "hedge-ratios",
            "hedge_ratio",
            "The hedge ratio that each bar's trade would use.",
            _charts.hedge_chart,
        ),
        (
            "spreads",
            "spread",
            "A faster filter pulls its own spread to zero.",
            _charts.spread_chart,
        ),
        ("z-scores", "zscore", "The z-score, and the position it led to.", _charts.zscore_chart),
    ):
        charts += [Chart(name, caption, partial(draw, study))] if study.having(line) else []
    for at, result in enumerate(study.having("estimate"), 1):
        caption = f"Price and estimate of {result.method}, with its trades."
        charts.append(
            Chart(
                f"filter-{at}-{slug(result.method)}",
                caption,
                partial(_charts.filter_chart, study, result),
            )
        )
    return charts


def _cointegration_table(study: Study) -> Table:
    tests, is_pair = study.cointegration.values(), len(study.market.symbols) == 2
    others = "The same, legs swapped" if is_pair else "The weakest, another leg as y"
    largest = "larger of the two" if is_pair else "largest of all"
    rows = [
        [title, *(show(test[key]) for test in tests)]
        for title, key, show in (
            ("Engle-Granger statistic", "statistic", number),
            (others, "statistic_reversed", number),
            (f"p-value (the {largest})", "p_value", probability),
            ("Johansen trace", "johansen_trace", number),
            ("Its 5% critical value", "johansen_critical_5pct", number),
            ("Half-life of the prices (bars)", "half_life", tenths),
        )
    ]
    note = "A p-value under 0.05 suggests cointegration. Only the training test was known in time."
    return Table(
        "", ["Cointegration", *(f"{name} bars" for name in study.cointegration)], rows, note
    )


def _flattened(value: object, path: str) -> Iterator[list[str]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{path}.{key}" if path else str(key))
    else:
        yield [path, setting(value)[:60]]


def _analyzers_table(result: Result) -> Table:
    each = (_flattened(found, name) for name, found in result.analyzers.items())
    rows = [row for found in each for row in islice(found, _MOST_ROWS)]
    note = f"The first {_MOST_ROWS} values of each. record.json has them all."
    return Table("", ["", result.method], rows, note)


def _sections(study: Study) -> list[Section]:
    sections = [results_section(study)]
    if charts := signal_charts(study):
        # A trend is read from the filter down; a pair from its returns.
        sections.insert(0 if study.having("estimate") else 1, Section("Signals", charts=charts))
    if study.evidence is not None:
        after = 1 + bool(study.having("estimate"))
        sections.insert(after, evidence_section(study, study.evidence))
        sections.append(calendar_section(study))
    if study.cointegration:
        sections.append(
            Section("Cointegration", tables=[_cointegration_table(study)], in_terminal=True)
        )
    if tables := [_analyzers_table(result) for result in study.results if result.analyzers]:
        sections.append(Section("Your analyzers", tables=tables))
    runs = {name: m for name, m in study.metrics.items() if set(m) & set(FILTER_METRICS)}
    if runs:
        note = "A right model's innovations have mean 0, deviation 1 and no autocorrelation."
        note += _OWN_HALF_LIFE * any("half_life" in metrics for metrics in runs.values())
        chart = Chart(
            "innovations",
            "Prediction errors, in the filter's own standard deviations.",
            partial(_charts.innovation_chart, study),
        )
        table = metrics_table(runs, FILTER_METRICS, note)
        sections.append(
            Section(
                "Filter diagnostics",
                tables=[table],
                charts=[chart] if study.having("innovation") else [],
            )
        )
    return sections


def labelled(section: Section, title: str, prefix: str) -> Section:
    """A section as one of several markets' in the same report."""
    charts = [replace(chart, name=f"{prefix}-{chart.name}") for chart in section.charts]
    tables = [replace(t, header=[t.header[0] or title, *t.header[1:]]) for t in section.tables]
    return replace(section, title=f"{title}: {section.title}", charts=charts, tables=tables)


def study_warnings(study: Study) -> list[str]:
    return brevity_warnings(study.results[0].equity.index) + concentration_warnings(study.tried)


def baseline_json(study: Study) -> dict[str, object]:
    """Apart from `runs`, whose length programs may rely on."""
    last = study.results[-1]
    return {"buy_and_hold": run_json(last)} if last.method == BUY_AND_HOLD else {}


def backtest_report(
    title: str,
    studies: Sequence[Study],
    edge: Edge,
    settings: Settings,
    notes: Sequence[str],
) -> Report:
    results = [result for study in studies for result in study.results]
    sections, context, several = [], [], len(studies) > 1
    runs: dict[str, Mapping[str, float]] = {}
    sentences = [verdict_sentence(edge, with_symbol=several)]
    for at, study in enumerate(studies, 1):
        name = study.market.name
        sections += [
            labelled(s, name, f"{at}-{slug(name)}") if several else s for s in _sections(study)
        ]
        sentences += [f"{name}: " * several + text for text in study_warnings(study)]
        runs |= {f"{name} " * several + method: own for method, own in study.metrics.items()}
        context.append(f"{name}: " * several + study.market.describe())
    payload: dict[str, object] = {"runs": [run_json(result) for result in results]}
    payload["edge"] = edge_json(edge)
    evidence = evidence_tables(studies)
    if "differences" in evidence:
        payload["sharpe_differences"] = evidence["differences"].to_dict("records")
    if studies[0].cointegration:
        payload["cointegration"] = studies[0].cointegration
    return Report(
        command=settings.command,
        title=f"{title}: {', '.join(study.market.name for study in studies)}",
        context=context,
        verdict=sentences,
        notes=[*(note for study in studies for note in study.notes), *notes],
        _tables=lambda: result_tables(results) | evidence,
        results=results,
        _sections=sections,
        _explored={study.market.name: study.results for study in studies},
        _findings=findings_table(runs, edge, break_even=not several),
        _json=payload,
        _record=Record(
            settings=settings.values(), data=[market_record(study.market) for study in studies]
        ),
    )
