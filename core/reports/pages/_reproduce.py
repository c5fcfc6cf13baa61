"""The report of `reproduce`: statistics and charts, and no price series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kalmanbt.analytics._metrics import sharpe
from kalmanbt.engines._result import Result
from kalmanbt.reports._content import Chart, Record, Section, market_record, run_json
from kalmanbt.reports._format import Table, gain, number, percent, shown
from kalmanbt.reports._report import Report
from kalmanbt.reports._study import TYPICAL_COST_BPS, Study
from kalmanbt.reports._verdict import SPREAD_NOTE, verdict
from kalmanbt.reports.charts._backtest import steady_gain_chart
from kalmanbt.reports.pages._backtest import (
    labelled,
    results_section,
    signal_charts,
    slug,
)

_SOURCES = (
    "The book: D. P. Palomar, Portfolio Optimization: Theory and Application (2025), sections "
    "15.5 and 15.6. The article: H. Stern, Trend-Following Filters, Part 4 (Alpha Architect, "
    "2022). Chan: E. Chan, Algorithmic Trading (2013), chapter 3."
)
_STAND_INS = "The funds AGG and DBC stand in for the article's bond and commodity indices."

_CHAN = "Chan's EWC/EWA"
_CHANS_RATE, _CHANS_SHARPE = 0.262252, 2.361162


@dataclass(frozen=True)
class Chan:
    """His experiment as published, then at the typical cost, filled a day late, and both."""

    study: Study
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
        "kalman-chan": chan.study.results[0],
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
    if abs(_as_chan_counts(chan.study.results[0])[0] - _CHANS_RATE) > 1e-4:
        note += (
            " These are not his prices. The filter depends on their level, which every later "
            "dividend has changed, so only his own file gives his figures."
        )
    return Table("", [_CHAN, "Annual rate", "Sharpe", "Account", "Drawdown"], rows, note)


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
    return replace(labelled(section, title, slug(re.sub("[&']", "", title))), title=title)


def reproduce_report(
    pairs: Sequence[tuple[Study, Sequence[str]]],
    chan: Chan | None,
    trends: Mapping[str, Study],
    settings: Mapping[str, object],
    notes: Sequence[str],
) -> Report:
    tables = [_book_table(study, published) for study, published in pairs]
    tables[-1] = replace(tables[-1], note=f"The book's figure is our spread return. {SPREAD_NOTE}")
    studies = {study.market.name: study for study, _ in pairs}
    if chan is not None:
        tables.append(_chan_table(chan))
        studies[_CHAN] = chan.study
    studies |= trends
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
    if chan is not None:
        books[id(chan.study.results[0])] = f"{_CHANS_RATE} a year, Sharpe {_CHANS_SHARPE}"
    runs = [(title, result) for title, study in studies.items() for result in study.results]
    summary = [
        {"experiment": t, "method": r.method, "book": books.get(id(r))} | r.metrics for t, r in runs
    ]
    return Report(
        command="reproduce",
        title="The published experiments",
        context=[_SOURCES, pairs[0][0].account.describe()],
        notes=[*notes, *(note for study in studies.values() for note in study.notes)],
        _tables=lambda: {"summary": pd.DataFrame(summary)},
        results=[result for _, result in runs],
        _sections=sections,
        _json={
            "runs": [run_json(r) | {"experiment": t, "book": books.get(id(r))} for t, r in runs]
        },
        _record=Record(settings=settings, data=[market_record(s.market) for s in studies.values()]),
        _markdown=True,
    )
