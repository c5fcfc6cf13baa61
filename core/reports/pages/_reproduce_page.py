"""The report of `reproduce`: statistics and charts, and no price series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kalmanbt.analytics import TYPICAL_COST_BPS, sharpe
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._content import Record, Section, market_record, run_json
from kalmanbt.reports._format import (
    HEADINGS,
    Table,
    gain,
    number,
    percent,
    probability,
    shown,
    slug,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._verdict import SPREAD_NOTE, edge_json, findings_table, verdict_sentence
from kalmanbt.reports.charts import Chart, signal_charts, steady_gain_chart
from kalmanbt.reports.pages._backtest_page import comparison_warnings, labelled, results_section
from kalmanbt.reports.pages._filter_fit import fit_table
from kalmanbt.settings import BANK_START

_SOURCES = (
    "The book: D. P. Palomar, Portfolio Optimization: Theory and Application (2025), sections "
    "15.5 and 15.6. The article: H. Stern, Trend-Following Filters, Part 4 (Alpha Architect, "
    "2022). Chan: E. Chan, Algorithmic Trading (2013), chapter 3."
)
_STAND_INS = "The funds AGG and DBC stand in for the article's bond and commodity indices."

CHANS_TITLE = "Chan's EWC/EWA"
_CHANS_RATE, _CHANS_SHARPE = 0.262252, 2.361162


@dataclass(frozen=True)
class Chan:
    """His experiment as published, then at the typical cost, filled a day late, and both."""

    published: Comparison
    costly: Result
    late: Result
    tradable: Result


def _as_chan_counts(result: Result) -> tuple[float, float]:
    """His annual rate and Sharpe, which count a return of zero on the first bar."""
    returns = np.r_[0.0, result.returns]
    return max(1 + result.metrics["total_return"], 0) ** (252 / len(returns)) - 1, sharpe(
        returns, 252
    )


def _chan_table(chan: Chan) -> Table:
    cost = f"{TYPICAL_COST_BPS:g} bps"
    runs = {
        "kalman-chan": chan.published.results[0],
        f"at {cost}": chan.costly,
        "a day late": chan.late,
        f"at {cost}, a day late": chan.tradable,
    }
    rows = [["published", percent(_CHANS_RATE, 2), number(_CHANS_SHARPE, 3), "", ""]]
    for name, result in runs.items():
        rate, ratio = _as_chan_counts(result)
        shared = (shown(key, result.metrics) for key in ("total_return", "max_drawdown"))
        rows.append([name, percent(rate, 2), number(ratio, 3), *shared])
    note = "The rate and Sharpe are counted as Chan does, over all bars, 252 to a year."
    if abs(_as_chan_counts(chan.published.results[0])[0] - _CHANS_RATE) > 1e-4:
        note += (
            " These are not his prices. The filter depends on their level, which every later "
            "dividend has changed, so only his own file gives his figures."
        )
    return Table("", [CHANS_TITLE, "Annual rate", "Sharpe", "Account", "Drawdown"], rows, note)


def _book_table(comparison: Comparison, published: Sequence[str]) -> Table:
    figures = {
        "spread_return": "Spread",
        "total_return": "Account",
        "costly_return": f"At {TYPICAL_COST_BPS:g} bps",
        "late_return": "Bar late",
        "tradable_return": "Both",
    }
    rows = [
        [result.method, book, *(shown(name, result.metrics) for name in figures)]
        for result, book in zip(comparison.results, published, strict=True)
    ]
    return Table("", [comparison.market.name, "Book", *figures.values()], rows)


def _article_table(trends: Mapping[str, Comparison]) -> Table:
    figures = {name: HEADINGS[name] for name in ("total_return", "max_drawdown", "trades")}
    rows = [
        [title, *(shown(name, comparison.results[0].metrics) for name in figures)]
        + [shown("total_return", result.metrics) for result in comparison.results[1:]]
        for title, comparison in trends.items()
    ]
    note = (
        "The adaptive filter, beside the returns of a moving average and of buy-and-hold. "
        f"{_STAND_INS} The VIX itself cannot be traded."
    )
    return Table("", ["Trend following", *figures.values(), "Average", "Hold"], rows, note)


def _verdict_table(outcomes: Mapping[str, Comparison]) -> Table:
    edges = {title: comparison.edge for title, comparison in outcomes.items()}
    rows = [
        [title, edge.verdict, best.method, gain(best.total_return), probability(best.p_value)]
        for title, edge in edges.items()
        if (best := edge.tradable)
    ]
    note = f"The best method at {TYPICAL_COST_BPS:g} bps and filled at the next close."
    return Table("", ["Experiment", "Verdict", "Best", "Return", "p-value"], rows, note)


def _tuned_table(tuned: Mapping[str, Comparison]) -> Table:
    rows = [
        [
            title,
            *(
                shown(name, own.results[0].metrics)
                for name in ("total_return", "trades", "tradable_return")
            ),
        ]
        + [own.edge.verdict, probability(getattr(own.edge.tradable, "p_value", None))]
        for title, own in tuned.items()
    ]
    note = (
        "Our own filters, kalman-auto on the pairs and auto on the trends, each judged alone. "
        f'"Both" is at {TYPICAL_COST_BPS:g} bps and a day late. They need {BANK_START} bars to '
        "start, so in 2020 auto does not trade until the spring's crash is over."
    )
    return Table("", ["Self-tuning", "Account", "Trades", "Both", "Verdict", "p-value"], rows, note)


def _beside(published: Comparison, tuned: Comparison) -> Comparison:
    tried = published.tried
    return replace(published, results=[*tried, *tuned.tried, *published.results[len(tried) :]])


def _detail(title: str, published: Comparison, tuned: Comparison) -> Section:
    comparison = _beside(published, tuned)
    section, is_pair = results_section(comparison), bool(comparison.cointegration)
    charts = [
        *section.charts[: 2 if is_pair else 1],
        *signal_charts(comparison)[: 3 if is_pair else 1],
    ]
    text = [verdict_sentence(each.edge) for each in (published, tuned)]
    text += comparison_warnings(comparison)
    findings = findings_table(comparison.metrics, comparison.edge)
    tables = [*filter(None, [findings, *section.tables, fit_table(comparison)])]
    section = Section(section.title, text, tables, charts)
    return replace(labelled(section, title, slug(re.sub("[&']", "", title))), title=title)


def reproduce_report(
    pairs: Sequence[tuple[Comparison, Sequence[str]]],
    chan: Chan | None,
    trends: Mapping[str, Comparison],
    tuned: Mapping[str, Comparison],
    settings: dict[str, object],
    notes: Sequence[str],
) -> Report:
    tables = [
        _book_table(_beside(book, tuned[book.market.name]), [*published, ""])
        for book, published in pairs
    ]
    tables[-1] = replace(tables[-1], note=f"The book's figure is our spread return. {SPREAD_NOTE}")
    outcomes = {outcome.market.name: outcome for outcome, _ in pairs}
    books = {
        (comparison.market.name, result.method): text
        for comparison, published in pairs
        for result, text in zip(comparison.results, published, strict=True)
    }
    if chan is not None:
        tables.append(_chan_table(chan))
        outcomes[CHANS_TITLE] = chan.published
        books[CHANS_TITLE, "kalman-chan"] = f"{_CHANS_RATE} a year, Sharpe {_CHANS_SHARPE}"
    outcomes |= trends
    tables += [_article_table(trends), _verdict_table(outcomes), _tuned_table(tuned)]
    gains = Chart("steady-state-gain", "The gain that the filter settles to.", steady_gain_chart)
    comparisons = list(outcomes.values())
    each = [(title, r) for title, comparison in outcomes.items() for r in comparison.results]
    # Last, so that the published methods keep their places.
    each += [(title, comparison.results[0]) for title, comparison in tuned.items()]
    runs = [
        ({"experiment": title, "method": r.method, "book": books.get((title, r.method))}, r)
        for title, r in each
    ]
    return Report(
        command="reproduce",
        title="The published experiments",
        context=[_SOURCES, comparisons[0].account.describe()],
        notes=[*notes, *(note for each in (*comparisons, *tuned.values()) for note in each.notes)],
        _tables=lambda: {"summary": pd.DataFrame([{**keys, **r.metrics} for keys, r in runs])},
        results=[result for _, result in runs],
        _sections=[
            Section("Published and reproduced", tables=tables, in_terminal=True),
            *(_detail(title, outcome, tuned[title]) for title, outcome in outcomes.items()),
            Section("Steady-state gain", charts=[gains]),
        ],
        _json={
            "runs": [{**run_json(result), **keys} for keys, result in runs],
            "edges": {title: edge_json(outcome.edge) for title, outcome in outcomes.items()},
            "self_tuning_edges": {title: edge_json(own.edge) for title, own in tuned.items()},
        },
        _record=Record(settings=settings, data=[market_record(s.market) for s in comparisons]),
        _explored={title: _beside(own, tuned[title]).results for title, own in outcomes.items()},
        _markdown=True,
    )
