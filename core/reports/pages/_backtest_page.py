"""The report of `compare`, `trend` and `run`."""

import calendar
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from kalmanbt.analytics import drawdown_spells, period_returns
from kalmanbt.engines import Result
from kalmanbt.feeds import stamp
from kalmanbt.reports._comparison import BUY_AND_HOLD, Comparison, Evidence
from kalmanbt.reports._content import Record, Section, market_record, run_json
from kalmanbt.reports._format import (
    ACCOUNT_METRICS,
    EVIDENCE_METRICS,
    Table,
    gain,
    metrics_table,
    number,
    percent,
    probability,
    setting,
    settings_text,
    slug,
    tenths,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import evidence_tables, result_tables
from kalmanbt.reports._verdict import (
    SPREAD_NOTE,
    brevity_warnings,
    concentration_warnings,
    edge_json,
    findings_table,
    verdict_sentence,
)
from kalmanbt.reports.charts import (
    drawdown_chart,
    evidence_charts,
    returns_chart,
    rolling_chart,
    signal_charts,
)
from kalmanbt.reports.pages._filter_fit import fit_sections
from kalmanbt.settings import Settings

_MOST_ROWS = 30
_AS_RUN = (
    "These figures take each method alone, on the terms it was run with. They explain the verdict "
    "above, and do not replace it."
)


def results_section(comparison: Comparison) -> Section:
    dates, first = comparison.market.index, min(result.first_bar for result in comparison.results)
    later = (
        f"; {r.method} from {stamp(dates[r.first_bar])}"
        for r in comparison.results
        if r.first_bar > first
    )
    note = f"Traded from {stamp(dates[first])}{''.join(later)}. {comparison.account.describe()}"
    note += f" {SPREAD_NOTE}" if comparison.having("spread_return") else ""
    if fitted := [
        f"{r.method}: {settings_text(r.fitted)}." for r in comparison.results if r.fitted
    ]:
        note = " ".join([note, "Fitted on training bars for", *fitted])
    table = metrics_table(comparison.metrics, ACCOUNT_METRICS, note)
    charts = [returns_chart(comparison), drawdown_chart(comparison)]
    return Section("Results", tables=[table], charts=charts, in_terminal=True)


def evidence_section(comparison: Comparison, evidence: Evidence) -> Section:
    rows = [
        [f"{d.better} over {d.worse}", number(d.difference), f"{number(d.low)} to {number(d.high)}"]
        + ["more than noise" if d.low > 0 else "within noise"]
        for d in evidence.differences.dropna().itertuples()
    ]
    tables = [
        metrics_table(comparison.metrics, EVIDENCE_METRICS),
        Table("Differences in Sharpe, as run", ["", "Lead", "95% interval", ""], rows),
    ]
    return Section(
        "The evidence in detail", [_AS_RUN], tables, evidence_charts(comparison, evidence)
    )


def _returns_table(title: str, header: list[str], returns: pd.DataFrame) -> Table:
    rows = [
        [str(key), *("" if np.isnan(v) else gain(v) for v in row)]
        for key, row in returns.iterrows()
    ]
    values = returns.fillna(0).to_numpy()
    return Table(title, header, rows, shades=(values / (np.abs(values).max() or 1)).tolist())


def calendar_section(comparison: Comparison) -> Section:
    yearly = pd.DataFrame({r.method: period_returns(r.growth, "Y") for r in comparison.results})
    tables = [_returns_table("Return by year", ["Year", *yearly], yearly)]
    spells = [
        [result.method, percent(s.depth), stamp(s.peak), stamp(s.trough)]
        + ["not yet" if pd.isna(s.recovery) else stamp(s.recovery), f"{s.bars:,}"]
        for result in comparison.results
        for s in drawdown_spells(result.growth, 3).itertuples()
    ]
    tables.append(
        Table("Worst drawdowns", ["", "Depth", "Peak", "Trough", "Recovered", "Bars"], spells)
    )
    for result in comparison.results:
        monthly = period_returns(result.growth, "M")
        grid = monthly.groupby([monthly.index.year, monthly.index.month]).first().unstack()
        grid, header = grid.reindex(columns=range(1, 13)), ["Year", *calendar.month_abbr[1:]]
        tables.append(_returns_table(f"Return by month: {result.method}", header, grid))
    return Section("Over time", tables=tables, charts=[rolling_chart(comparison)])


def _cointegration_table(comparison: Comparison) -> Table:
    tests, is_pair = comparison.cointegration.values(), len(comparison.market.symbols) == 2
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
        "", ["Cointegration", *(f"{name} bars" for name in comparison.cointegration)], rows, note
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


def _sections(comparison: Comparison) -> Iterator[Section]:
    """A trend is read from the filter down, and a pair from its returns."""
    signals = Section("Signals", charts=signal_charts(comparison))
    is_trend = comparison.having("estimate") or comparison.having("trending")
    if is_trend:
        yield signals
    yield results_section(comparison)
    if comparison.evidence:
        yield evidence_section(comparison, comparison.evidence)
    if signals.charts and not is_trend:
        yield signals
    if comparison.evidence:
        yield calendar_section(comparison)
    if comparison.cointegration:
        yield Section("Cointegration", tables=[_cointegration_table(comparison)], in_terminal=True)
    if tables := [_analyzers_table(result) for result in comparison.results if result.analyzers]:
        yield Section("Your analyzers", tables=tables)
    yield from fit_sections(comparison)


def labelled(section: Section, title: str, prefix: str) -> Section:
    """A section as one of several markets' in the same report. Its charts are renamed in place."""
    for chart in section.charts:
        chart.name = f"{prefix}-{chart.name}"
    tables = [replace(t, header=[t.header[0] or title, *t.header[1:]]) for t in section.tables]
    return replace(section, title=f"{title}: {section.title}", tables=tables)


def comparison_warnings(comparison: Comparison) -> list[str]:
    return brevity_warnings(comparison.results[0].equity.index) + concentration_warnings(
        comparison.tried
    )


def baseline_json(comparison: Comparison) -> dict[str, object]:
    """Apart from `runs`, whose length programs may rely on."""
    last = comparison.results[-1]
    return {"buy_and_hold": run_json(last)} if last.method == BUY_AND_HOLD else {}


def judged_report(
    title: str,
    comparisons: Sequence[Comparison],
    settings: Settings,
    sections: Iterable[Section],
    **json: object,
) -> Report:
    """What every report on judged backtests has. A command's page then adds its own."""
    results = [result for comparison in comparisons for result in comparison.results]
    edge, several = comparisons[0].edge, len(comparisons) > 1
    evidence = evidence_tables(comparisons)
    context, sentences = [], [verdict_sentence(edge, with_symbol=several)]
    runs: dict[str, Mapping[str, float]] = {}
    for each in comparisons:
        of, on = (f"{each.market.name}: ", f"{each.market.name} ") if several else ("", "")
        context.append(of + each.market.describe())
        sentences += [of + text for text in comparison_warnings(each)]
        runs |= {on + method: metrics for method, metrics in each.metrics.items()}
    json = {"runs": [run_json(result) for result in results], "edge": edge_json(edge), **json}
    if "differences" in evidence:
        json["sharpe_differences"] = evidence["differences"].to_dict("records")
    return Report(
        command=settings.command,
        title=title,
        context=context,
        verdict=sentences,
        notes=[note for comparison in comparisons for note in comparison.notes],
        results=results,
        _tables=lambda: result_tables(results) | evidence,
        _sections=list(sections),
        _explored={comparison.market.name: comparison.results for comparison in comparisons},
        _findings=findings_table(runs, edge, break_even=not several),
        _json=json,
        _record=Record(settings.values(), [market_record(each.market) for each in comparisons]),
    )


def backtest_report(title: str, comparisons: Sequence[Comparison], settings: Settings) -> Report:
    names = [comparison.market.name for comparison in comparisons]
    sections = [
        labelled(section, name, f"{at}-{slug(name)}") if len(names) > 1 else section
        for at, (name, comparison) in enumerate(zip(names, comparisons, strict=True), 1)
        for section in _sections(comparison)
    ]
    tests = {"cointegration": found} if (found := comparisons[0].cointegration) else {}
    title = f"{title}: {', '.join(names)}"
    return judged_report(title, comparisons, settings, sections, **tests)
