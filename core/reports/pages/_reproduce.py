"""The report of `reproduce`: statistics and charts, and no price series."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from kalmanbt.reports._content import Chart, Record, Section, market_record, run_json
from kalmanbt.reports._format import Table, gain, shown
from kalmanbt.reports._report import Report
from kalmanbt.reports._study import TYPICAL_COST_BPS, Study
from kalmanbt.reports._verdict import SPREAD_NOTE, verdict
from kalmanbt.reports.charts._backtest import steady_gain_chart
from kalmanbt.reports.pages._backtest import (
    labelled,
    results_section,
    signal_charts,
    slug,
    study_notes,
)

_SOURCES = (
    "The book: D. P. Palomar, Portfolio Optimization: Theory and Application (2025), sections "
    "15.5 and 15.6. The article: H. Stern, Trend-Following Filters, Part 4 (Alpha Architect, 2022)."
)
_STAND_INS = "The funds AGG and DBC stand in for the article's bond and commodity indices."


def _book_table(study: Study, published: Sequence[str]) -> Table:
    assert study.evidence is not None
    costs, delays = study.evidence.by_cost.loc[TYPICAL_COST_BPS], study.evidence.by_delay.loc[1]
    rows = [
        [r.method, book, shown("spread_return", r.metrics), shown("total_return", r.metrics)]
        + [gain(costs[r.method]), gain(delays[r.method]), shown("max_drawdown", r.metrics)]
        for r, book in zip(study.results, published, strict=True)
    ]
    header = [
        study.market.name,
        "Book",
        "Spread",
        "Account",
        f"At {TYPICAL_COST_BPS:g} bps",
        "Bar late",
        "Drawdown",
    ]
    return Table("", header, rows)


def _article_table(trends: Mapping[str, Study]) -> Table:
    rows = [
        [
            title,
            *(
                shown(name, study.results[0].metrics)
                for name in ("total_return", "max_drawdown", "trades")
            ),
        ]
        + [shown("total_return", result.metrics) for result in study.results[1:]]
        for title, study in trends.items()
    ]
    note = (
        "The adaptive filter, beside the returns of a moving average and of buy-and-hold. "
        f"{_STAND_INS} The VIX itself cannot be traded."
    )
    return Table(
        "", ["Trend following", "Return", "Drawdown", "Trades", "Average", "Hold"], rows, note
    )


def _detail(title: str, study: Study, signals: int) -> Section:
    section = results_section(study)
    charts = [*section.charts[: 2 if study.cointegration else 1], *signal_charts(study)[:signals]]
    section = replace(section, text=verdict(study), charts=charts, in_terminal=False)
    return replace(labelled(section, title, slug(title.replace("&", ""))), title=title)


def reproduce_report(
    pairs: Sequence[tuple[Study, Sequence[str]]],
    trends: Mapping[str, Study],
    settings: Mapping[str, Any],
    notes: Sequence[str],
) -> Report:
    tables = [_book_table(study, published) for study, published in pairs]
    tables[-1] = replace(tables[-1], note=f"The book's figure is our spread return. {SPREAD_NOTE}")
    studies = {study.market.name: study for study, _ in pairs} | dict(trends)
    gains = Chart("steady-state-gain", "The gain that the filter settles to.", steady_gain_chart)
    sections = [
        Section(
            "Published and reproduced", tables=[*tables, _article_table(trends)], in_terminal=True
        ),
        *(
            _detail(title, study, 3 if study.cointegration else 1)
            for title, study in studies.items()
        ),
        Section("Steady-state gain", charts=[gains]),
    ]
    books = {
        id(r): text
        for study, published in pairs
        for r, text in zip(study.results, published, strict=True)
    }
    runs = [(title, result) for title, study in studies.items() for result in study.results]
    summary = [
        {"experiment": t, "method": r.method, "book": books.get(id(r))} | r.metrics for t, r in runs
    ]
    return Report(
        command="reproduce",
        title="The published experiments",
        context=[_SOURCES, pairs[0][0].execution.describe()],
        notes=[*notes, *(note for study in studies.values() for note in study_notes(study))],
        _tables=lambda: {"summary": pd.DataFrame(summary)},
        results=[result for _, result in runs],
        _sections=sections,
        _json={
            "runs": [run_json(r) | {"experiment": t, "book": books.get(id(r))} for t, r in runs]
        },
        _record=Record(settings=settings, data=[market_record(s.market) for s in studies.values()]),
        _markdown=True,
    )
