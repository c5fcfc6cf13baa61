"""The report of `compare`, `trend` and `run`, and the sections that other reports share with it."""

import calendar
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from kalmanbt.analytics import drawdown_spells, period_returns
from kalmanbt.engines import Result
from kalmanbt.feeds import format_moment
from kalmanbt.reports._comparison import BUY_AND_HOLD, Comparison, Evidence
from kalmanbt.reports._content import Record, Section, market_record, run_json
from kalmanbt.reports._format import (
    ACCOUNT_METRICS,
    EVIDENCE_METRICS,
    Table,
    metrics_table,
    number,
    one_decimal,
    params_text,
    percent,
    probability,
    setting_text,
    signed_percent,
    slug,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import evidence_tables, result_tables
from kalmanbt.reports._verdict import (
    SPREAD_NOTE,
    concentration_warnings,
    edge_json,
    findings_table,
    short_history_warnings,
    verdict_sentence,
)
from kalmanbt.reports.charts import (
    drawdown_chart,
    evidence_charts,
    returns_chart,
    rolling_sharpe_chart,
    signal_charts,
)
from kalmanbt.reports.pages._filter_fit import fit_sections
from kalmanbt.settings import Settings

_DRAWDOWNS_SHOWN = 3
_MAX_ANALYZER_ROWS = 30
_MAX_ANALYZER_CHARS = 60
_EVIDENCE_INTRODUCTION = (
    "These figures take each method alone, on the terms it was run with. They explain the verdict "
    "above, and do not replace it."
)


def _results_note(comparison: Comparison) -> str:
    """Say when each method began to trade, on what terms, and what was fitted beforehand."""
    dates = comparison.market.index
    first_bar = min(result.first_bar for result in comparison.results)
    starts = [f"Traded from {format_moment(dates[first_bar])}"]
    starts += [
        f"{result.method} from {format_moment(dates[result.first_bar])}"
        for result in comparison.results
        if result.first_bar > first_bar
    ]
    sentences = [f"{'; '.join(starts)}.", comparison.account.describe()]

    if comparison.results_with("spread_return"):
        sentences.append(SPREAD_NOTE)
    fits = [
        f"{result.method}: {params_text(result.fitted)}."
        for result in comparison.results
        if result.fitted
    ]
    if fits:
        sentences += ["Fitted on training bars for", *fits]
    return " ".join(sentences)


def results_section(comparison: Comparison) -> Section:
    """Make the section with each method's metrics, and the charts of its return and drawdown."""
    table = metrics_table(comparison.metrics, ACCOUNT_METRICS, _results_note(comparison))
    charts = [returns_chart(comparison), drawdown_chart(comparison)]
    return Section("Results", tables=[table], charts=charts, in_terminal=True)


def evidence_section(comparison: Comparison, evidence: Evidence) -> Section:
    """Make the section with the evidence on each method, and on the differences between them."""
    rows = [
        [
            f"{lead.better} over {lead.worse}",
            number(lead.difference),
            f"{number(lead.low)} to {number(lead.high)}",
            "more than noise" if lead.low > 0 else "within noise",
        ]
        for lead in evidence.differences.dropna().itertuples()
    ]
    header = ["", "Lead in Sharpe", "95% interval", "Significance"]
    tables = [
        metrics_table(comparison.metrics, EVIDENCE_METRICS),
        Table("Differences in Sharpe, as run", header, rows),
    ]
    charts = evidence_charts(comparison, evidence)
    return Section("The evidence in detail", [_EVIDENCE_INTRODUCTION], tables, charts)


def _shaded_returns_table(title: str, header: list[str], returns: pd.DataFrame) -> Table:
    """Tabulate returns, each tinted by its size relative to the largest. NaN is left blank."""
    rows = [
        [str(label), *("" if np.isnan(value) else signed_percent(value) for value in row)]
        for label, row in returns.iterrows()
    ]
    values = returns.fillna(0).to_numpy()
    largest = np.abs(values).max() or 1
    return Table(title, header, rows, shades=(values / largest).tolist())


def _drawdowns_table(results: Iterable[Result]) -> Table:
    """Tabulate the depth, dates and length of each result's deepest drawdowns."""
    rows = [
        [
            result.method,
            percent(spell.depth),
            format_moment(spell.peak),
            format_moment(spell.trough),
            "not yet" if pd.isna(spell.recovery) else format_moment(spell.recovery),
            f"{spell.bars:,}",
        ]
        for result in results
        for spell in drawdown_spells(result.growth, _DRAWDOWNS_SHOWN).itertuples()
    ]
    header = ["", "Depth", "Peak", "Trough", "Recovered", "Length (bars)"]
    return Table("Worst drawdowns", header, rows)


def _monthly_table(result: Result) -> Table:
    """Tabulate a result's returns, with a row for each year and a column for each month."""
    monthly = period_returns(result.growth, "M")
    by_year = monthly.groupby([monthly.index.year, monthly.index.month]).first().unstack()
    by_year = by_year.reindex(columns=range(1, 13))
    header = ["Year", *calendar.month_abbr[1:]]
    return _shaded_returns_table(f"Return by month: {result.method}", header, by_year)


def over_time_section(comparison: Comparison) -> Section:
    """Make the section with yearly and monthly returns, worst drawdowns and the rolling Sharpe."""
    results = comparison.results
    yearly = pd.DataFrame({result.method: period_returns(result.growth, "Y") for result in results})
    tables = [
        _shaded_returns_table("Return by year", ["Year", *yearly], yearly),
        _drawdowns_table(results),
        *map(_monthly_table, results),
    ]
    return Section("Over time", tables=tables, charts=[rolling_sharpe_chart(comparison)])


def _cointegration_table(comparison: Comparison) -> Table:
    """Tabulate the cointegration tests, with a column for each period that was tested."""
    if len(comparison.market.symbols) == 2:
        reversed_label = "Engle-Granger, legs swapped"
        p_value_label = "p-value (larger of both tests)"
    else:
        reversed_label = "Engle-Granger, weakest other y"
        p_value_label = "p-value (largest of all tests)"
    figures = (
        ("Engle-Granger statistic", "statistic", number),
        (reversed_label, "statistic_reversed", number),
        (p_value_label, "p_value", probability),
        ("Johansen trace", "johansen_trace", number),
        ("Johansen 5% critical value", "johansen_critical_5pct", number),
        ("Fixed spread's half-life (bars)", "half_life", one_decimal),
    )

    header = ["Cointegration", *(f"{period} bars" for period in comparison.cointegration)]
    rows = [
        [label, *(format_value(tests[key]) for tests in comparison.cointegration.values())]
        for label, key, format_value in figures
    ]
    note = (
        "A p-value under 0.05 suggests cointegration. Only the test on the training bars could "
        "have been run before trading began."
    )
    return Table("", header, rows, note)


def _flatten(value: object, path: str) -> Iterator[list[str]]:
    """Yield a table's row for each leaf of nested mappings: its dotted path, and its value."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flatten(item, f"{path}.{key}" if path else str(key))
    else:
        yield [path, setting_text(value)[:_MAX_ANALYZER_CHARS]]


def _analyzers_table(result: Result) -> Table:
    """Tabulate the first values from each of the user's Backtrader analyzers."""
    rows: list[list[str]] = []
    for name, analysis in result.analyzers.items():
        rows += islice(_flatten(analysis, name), _MAX_ANALYZER_ROWS)
    note = f"The first {_MAX_ANALYZER_ROWS} values of each analyzer. record.json has them all."
    return Table("", ["", result.method], rows, note)


def _sections(comparison: Comparison) -> Iterator[Section]:
    """Yield the report's sections for one market.

    A trend filter's report starts with its signal charts. Any other starts with the results.
    """
    signals = Section("Signals", charts=signal_charts(comparison))
    is_trend = bool(comparison.results_with("estimate") or comparison.results_with("trending"))
    if is_trend:
        yield signals
    yield results_section(comparison)
    if comparison.evidence:
        yield evidence_section(comparison, comparison.evidence)
    if signals.charts and not is_trend:
        yield signals
    if comparison.evidence:
        yield over_time_section(comparison)
    if comparison.cointegration:
        yield Section("Cointegration", tables=[_cointegration_table(comparison)], in_terminal=True)
    if tables := [_analyzers_table(result) for result in comparison.results if result.analyzers]:
        yield Section("Your analyzers", tables=tables)
    yield from fit_sections(comparison)


def label_with_market(section: Section, market_name: str, chart_prefix: str) -> Section:
    """Mark a section as one market's, for a report that covers several.

    The name goes in the title, and in each table's corner if that is empty. The charts are renamed
    in place, with `chart_prefix`, so that their files differ from the other markets'.
    """
    for chart in section.charts:
        chart.name = f"{chart_prefix}-{chart.name}"
    tables = [
        replace(table, header=[table.header[0] or market_name, *table.header[1:]])
        for table in section.tables
    ]
    return replace(section, title=f"{market_name}: {section.title}", tables=tables)


def comparison_warnings(comparison: Comparison) -> list[str]:
    """List the warnings that follow a verdict: too short a history, or a gain made in one month."""
    traded_dates = comparison.results[0].equity.index
    return [
        *short_history_warnings(traded_dates),
        *concentration_warnings(comparison.strategy_results),
    ]


def baseline_json(comparison: Comparison) -> dict[str, object]:
    """Give the `buy_and_hold` entry of `--json`, if the comparison has that baseline.

    It is kept apart from `runs`, whose length programs may rely on.
    """
    last = comparison.results[-1]
    return {"buy_and_hold": run_json(last)} if last.method == BUY_AND_HOLD else {}


def judged_report(
    title: str,
    comparisons: Sequence[Comparison],
    settings: Settings,
    sections: Iterable[Section],
    **extra_json: object,
) -> Report:
    """Build the base report for backtests that have a verdict, which a command then adds to.

    The comparisons, one for each market, were judged as one search and so share one verdict.
    `extra_json` adds keys to `--json`, or replaces them.
    """
    results = [result for comparison in comparisons for result in comparison.results]
    edge = comparisons[0].edge
    has_several_markets = len(comparisons) > 1
    evidence = evidence_tables(comparisons)

    context = []
    verdict = [verdict_sentence(edge, with_symbol=has_several_markets)]
    metrics_by_run: dict[str, Mapping[str, float]] = {}
    for comparison in comparisons:
        market = comparison.market
        sentence_prefix = f"{market.name}: " if has_several_markets else ""
        run_prefix = f"{market.name} " if has_several_markets else ""
        context.append(sentence_prefix + market.describe())
        verdict += [sentence_prefix + warning for warning in comparison_warnings(comparison)]
        for method, metrics in comparison.metrics.items():
            metrics_by_run[run_prefix + method] = metrics

    json = {"runs": [run_json(result) for result in results], "edge": edge_json(edge), **extra_json}
    if "differences" in evidence:
        json["sharpe_differences"] = evidence["differences"].to_dict("records")
    data = [market_record(comparison.market) for comparison in comparisons]
    return Report(
        command=settings.command,
        title=title,
        context=context,
        verdict=verdict,
        notes=[note for comparison in comparisons for note in comparison.notes],
        results=results,
        _tables=lambda: result_tables(results) | evidence,
        _sections=list(sections),
        _explored={comparison.market.name: comparison.results for comparison in comparisons},
        _findings=findings_table(metrics_by_run, edge, break_even=not has_several_markets),
        _json=json,
        _record=Record(settings.values(), data),
    )


def backtest_report(title: str, comparisons: Sequence[Comparison], settings: Settings) -> Report:
    """Make the report of `compare`, `trend` or `run`, from a judged comparison for each market."""
    sections = []
    for position, comparison in enumerate(comparisons, 1):
        name = comparison.market.name
        for section in _sections(comparison):
            if len(comparisons) > 1:
                section = label_with_market(section, name, f"{position}-{slug(name)}")
            sections.append(section)

    cointegration = comparisons[0].cointegration
    extra_json = {"cointegration": cointegration} if cointegration else {}
    names = ", ".join(comparison.market.name for comparison in comparisons)
    return judged_report(f"{title}: {names}", comparisons, settings, sections, **extra_json)
