"""The report of `reproduce`: published experiments beside our runs of them.

Its tables hold statistics, and no price series.
"""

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
    metric_text,
    number,
    percent,
    probability,
    signed_percent,
    slug,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._verdict import SPREAD_NOTE, edge_json, findings_table, verdict_sentence
from kalmanbt.reports.charts import Chart, draw_steady_gain, signal_charts
from kalmanbt.reports.pages._backtest_page import (
    comparison_warnings,
    label_with_market,
    results_section,
)
from kalmanbt.reports.pages._filter_fit import fit_table
from kalmanbt.settings import BANK_START

_SOURCES = (
    "The book: D. P. Palomar, Portfolio Optimization: Theory and Application (2025), sections "
    "15.5 and 15.6. The article: H. Stern, Trend-Following Filters, Part 4 (Alpha Architect, "
    "2022). Chan: E. Chan, Algorithmic Trading (2013), chapter 3."
)
_STAND_INS = "The funds AGG and DBC stand in for the article's bond and commodity indices."

CHAN_TITLE = "Chan's EWC/EWA"
# The figures that Chan published, and the length of the year that he counts them by.
_CHAN_ANNUAL_RATE = 0.262252
_CHAN_SHARPE = 2.361162
_CHAN_BARS_A_YEAR = 252
# An annual rate further than this from his did not come from his prices.
_CHAN_TOLERANCE = 1e-4


@dataclass(frozen=True)
class ChanExperiment:
    """Our runs of Chan's Kalman filter experiment on EWC/EWA, on his terms and on harder ones.

    Attributes:
        published: On his terms, with no cost or delay, and judged.
        costly: At the typical cost.
        late: Filled a day late.
        tradable: At the typical cost, and filled a day late.
    """

    published: Comparison
    costly: Result
    late: Result
    tradable: Result


def _chan_rate_and_sharpe(result: Result) -> tuple[float, float]:
    """Compute the annual rate and Sharpe as Chan does, with a zero return on the first bar."""
    returns = np.r_[0.0, result.returns]
    growth = max(1 + result.metrics["total_return"], 0)
    annual_rate = growth ** (_CHAN_BARS_A_YEAR / len(returns)) - 1
    return annual_rate, sharpe(returns, _CHAN_BARS_A_YEAR)


def _chan_table(chan: ChanExperiment) -> Table:
    """Tabulate Chan's published figures above ours, as cost and delay are added."""
    cost = f"{TYPICAL_COST_BPS:g} bps"
    as_published = chan.published.results[0]
    runs = {
        "kalman-chan": as_published,
        f"at {cost}": chan.costly,
        "a day late": chan.late,
        f"at {cost}, a day late": chan.tradable,
    }
    header = [CHAN_TITLE, "Annual rate", "Sharpe", "Account return", "Drawdown"]
    rows = [["published", percent(_CHAN_ANNUAL_RATE, 2), number(_CHAN_SHARPE, 3), "", ""]]
    for label, result in runs.items():
        annual_rate, sharpe_ratio = _chan_rate_and_sharpe(result)
        ours = (metric_text(name, result.metrics) for name in ("total_return", "max_drawdown"))
        rows.append([label, percent(annual_rate, 2), number(sharpe_ratio, 3), *ours])

    note = "The rate and Sharpe are counted as Chan does, over all bars, 252 to a year."
    our_rate, _ = _chan_rate_and_sharpe(as_published)
    if abs(our_rate - _CHAN_ANNUAL_RATE) > _CHAN_TOLERANCE:
        note += (
            " These are not his prices. The filter depends on their level, which every later "
            "dividend has changed, so only his own file gives his figures."
        )
    return Table("", header, rows, note)


def _book_table(comparison: Comparison, published: Sequence[str]) -> Table:
    """Tabulate the figure in Palomar's book for each method on a pair, beside our returns."""
    headings = {
        "spread_return": "Spread",
        "total_return": "Account",
        "costly_return": f"At {TYPICAL_COST_BPS:g} bps",
        "late_return": "Delayed",
        "tradable_return": HEADINGS["tradable_return"],
    }
    rows = [
        [result.method, book_figure, *(metric_text(name, result.metrics) for name in headings)]
        for result, book_figure in zip(comparison.results, published, strict=True)
    ]
    return Table("", [comparison.market.name, "Published", *headings.values()], rows)


def _article_table(trends: Mapping[str, Comparison]) -> Table:
    """Tabulate the adaptive filter's results on each market of Stern's trend-following article.

    Beside them are the returns of a moving average and of buy-and-hold.
    """
    metrics = ("total_return", "max_drawdown", "trades")
    header = ["Trend following", *(HEADINGS[name] for name in metrics)]
    header += ["Moving avg", "Buy-and-hold"]
    rows = []
    for title, comparison in trends.items():
        adaptive, *baselines = comparison.results
        row = [title, *(metric_text(name, adaptive.metrics) for name in metrics)]
        row += [metric_text("total_return", baseline.metrics) for baseline in baselines]
        rows.append(row)
    note = (
        "The adaptive filter, beside the returns of a moving average and of buy-and-hold. "
        f"{_STAND_INS} The VIX itself cannot be traded."
    )
    return Table("", header, rows, note)


def _verdict_table(experiments: Mapping[str, Comparison]) -> Table:
    """Tabulate each published experiment's verdict, and its best run after costs and delay."""
    rows = []
    for title, comparison in experiments.items():
        verdict = comparison.edge.verdict
        best = comparison.edge.tradable
        if best is not None:
            rows.append(
                [
                    title,
                    verdict,
                    best.method,
                    signed_percent(best.total_return),
                    probability(best.p_value),
                ]
            )
    note = f"The best method at {TYPICAL_COST_BPS:g} bps and filled at the next close."
    return Table("", ["Experiment", "Verdict", "Best method", "Return", "p-value"], rows, note)


def _self_tuning_table(tuned: Mapping[str, Comparison]) -> Table:
    """Tabulate the returns of our self-tuning filter on each experiment, and the verdict on it."""
    headings = {
        "total_return": "Return",
        "trades": "Trades",
        "tradable_return": HEADINGS["tradable_return"],
    }
    rows = []
    for title, comparison in tuned.items():
        metrics = comparison.results[0].metrics
        best = comparison.edge.tradable
        row = [title, *(metric_text(name, metrics) for name in headings)]
        row += [comparison.edge.verdict, probability(best.p_value if best else None)]
        rows.append(row)
    note = (
        "Our own filters, kalman-auto on the pairs and auto on the trends, each judged alone. "
        f"Cost+delay is the return at {TYPICAL_COST_BPS:g} bps and a day late. The filters need "
        f"{BANK_START} bars to start, so in 2020 auto does not trade until the spring's crash is "
        "over."
    )
    return Table("", ["Self-tuning", *headings.values(), "Verdict", "p-value"], rows, note)


def _with_self_tuning(published: Comparison, tuned: Comparison) -> Comparison:
    """Merge results: the published methods first, then the self-tuning one, then buy-and-hold."""
    methods = published.strategy_results
    baseline = published.results[len(methods) :]
    return replace(published, results=[*methods, *tuned.strategy_results, *baseline])


def _experiment_section(title: str, published: Comparison, tuned: Comparison) -> Section:
    """Make one experiment's section: its verdicts, its tables and its main charts."""
    comparison = _with_self_tuning(published, tuned)
    text = [verdict_sentence(published.edge), verdict_sentence(tuned.edge)]
    text += comparison_warnings(comparison)

    results = results_section(comparison)
    findings = findings_table(comparison.metrics, comparison.edge)
    tables = [table for table in (findings, *results.tables, fit_table(comparison)) if table]

    # A trend gets only the charts of its returns and of its first filter.
    is_pair = bool(comparison.cointegration)
    if is_pair:
        charts = [*results.charts[:2], *signal_charts(comparison)[:3]]
    else:
        charts = [*results.charts[:1], *signal_charts(comparison)[:1]]

    chart_prefix = slug(re.sub("[&']", "", title))
    section = label_with_market(Section(results.title, text, tables, charts), title, chart_prefix)
    return replace(section, title=title)


def _overview_section(
    pairs: Sequence[tuple[Comparison, Sequence[str]]],
    chan: ChanExperiment | None,
    trends: Mapping[str, Comparison],
    experiments: Mapping[str, Comparison],
    tuned: Mapping[str, Comparison],
) -> Section:
    """Make the opening section, whose tables set every published figure beside ours."""
    tables = []
    for comparison, published in pairs:
        extended = _with_self_tuning(comparison, tuned[comparison.market.name])
        tables.append(_book_table(extended, [*published, ""]))  # The book lacks our filter.
    note = f"The book's published figure is our spread return. {SPREAD_NOTE}"
    tables[-1] = replace(tables[-1], note=note)

    if chan is not None:
        tables.append(_chan_table(chan))
    tables += [_article_table(trends), _verdict_table(experiments), _self_tuning_table(tuned)]
    return Section("Published and reproduced", tables=tables, in_terminal=True)


def _published_figures(
    pairs: Sequence[tuple[Comparison, Sequence[str]]],
) -> dict[tuple[str, str], str]:
    """Return the results that Palomar and Chan published, as text, by (experiment, method)."""
    figures = {
        (comparison.market.name, result.method): figure
        for comparison, published in pairs
        for result, figure in zip(comparison.results, published, strict=True)
    }
    figures[CHAN_TITLE, "kalman-chan"] = f"{_CHAN_ANNUAL_RATE} a year, Sharpe {_CHAN_SHARPE}"
    return figures


def reproduce_report(
    pairs: Sequence[tuple[Comparison, Sequence[str]]],
    chan: ChanExperiment | None,
    trends: Mapping[str, Comparison],
    tuned: Mapping[str, Comparison],
    settings: dict[str, object],
    notes: Sequence[str],
) -> Report:
    """Make the report of `reproduce`, which sets published results beside our own.

    Args:
        pairs: Each of the book's pairs, with the figure that it published for each method.
        chan: Chan's experiment, if its prices were found.
        trends: The article's trend-following experiments, by title.
        tuned: Our self-tuning filter on every one of those experiments, by title.
    """
    experiments = {comparison.market.name: comparison for comparison, _ in pairs}
    if chan is not None:
        experiments[CHAN_TITLE] = chan.published
    experiments |= trends
    comparisons = list(experiments.values())

    sections = [_overview_section(pairs, chan, trends, experiments, tuned)]
    explored = {}
    for title, comparison in experiments.items():
        sections.append(_experiment_section(title, comparison, tuned[title]))
        explored[title] = _with_self_tuning(comparison, tuned[title]).results
    caption = "The Kalman gain that the filter settles to."
    gain_chart = Chart("steady-state-gain", caption, draw_steady_gain)
    sections.append(Section("Steady-state gain", charts=[gain_chart]))

    # The self-tuning runs come last, so that the published methods keep their places.
    titled_results = [
        (title, result)
        for title, comparison in experiments.items()
        for result in comparison.results
    ]
    titled_results += [(title, comparison.results[0]) for title, comparison in tuned.items()]
    published = _published_figures(pairs)
    runs = []
    for title, result in titled_results:
        figure = published.get((title, result.method))
        runs.append(({"experiment": title, "method": result.method, "book": figure}, result))

    def make_tables() -> dict[str, pd.DataFrame]:
        return {"summary": pd.DataFrame([{**keys, **result.metrics} for keys, result in runs])}

    all_notes = list(notes)
    for comparison in (*comparisons, *tuned.values()):
        all_notes += comparison.notes
    data = [market_record(comparison.market) for comparison in comparisons]
    return Report(
        command="reproduce",
        title="The published experiments",
        context=[_SOURCES, comparisons[0].account.describe()],
        notes=all_notes,
        _tables=make_tables,
        results=[result for _, result in runs],
        _sections=sections,
        _json={
            "runs": [{**run_json(result), **keys} for keys, result in runs],
            "edges": {title: edge_json(judged.edge) for title, judged in experiments.items()},
            "self_tuning_edges": {title: edge_json(judged.edge) for title, judged in tuned.items()},
        },
        _record=Record(settings=settings, data=data),
        _explored=explored,
        _markdown=True,
    )
