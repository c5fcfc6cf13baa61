"""The report of `scan`: which pairs look cointegrated, and what trading the best of them made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import join_names
from kalmanbt.analytics import Edge, equity_metrics
from kalmanbt.engines import Result
from kalmanbt.feeds import format_moment
from kalmanbt.numerics import Floats
from kalmanbt.reports._content import Record, Section, run_json
from kalmanbt.reports._format import (
    HEADINGS,
    Table,
    metric_text,
    number,
    one_decimal,
    percent,
    probability,
    whole_number,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._verdict import (
    SPREAD_NOTE,
    edge_json,
    findings_table,
    overfitting_section,
    short_history_warnings,
    verdict_sentence,
)
from kalmanbt.reports.charts import GREY, INK, LONG, Canvas, Chart
from kalmanbt.settings import Settings

# The metrics of each traded pair by its name, and under "portfolio" those of them all together.
AccountMetrics = Mapping[str, dict[str, float]]

_HISTOGRAM_BINS = 40
_FALSE_DISCOVERY_WARNING = (
    " The true rate is higher: when volatility comes in bursts, as it does in markets, unrelated "
    "prices pass two to three times as often."
)
_SURVIVORSHIP_WARNING = (
    "Beware of survivorship bias: if the data holds only symbols that still trade today, the "
    "pairs that broke down are missing, and these results are too good."
)


class SpreadWidth(NamedTuple):
    """A pair's spread's distance from its mean at entry, in bps, and whether costs outweigh it."""

    spread_bps: float
    too_narrow: bool


@dataclass(frozen=True)
class TradedShortlist:
    """What came of trading a scan's shortlisted pairs after the formation period.

    Attributes:
        results: The backtest of each pair that could be traded.
        equity: Equity by date, with a column for each pair and a last one for their "portfolio".
        riskless: The portfolio's return on cash for each bar, which its Sharpe ratio is net of.
        widths: The width of each traded pair's spread, by the pair's name.
        edge: The verdict on the best of the pairs and their portfolio.
        tradable: The metrics on tradable terms, by the names of the columns of `equity`.
        deflated_sharpe: The deflated Sharpe ratio of the best traded pair.
        overfitting: The probability of backtest overfitting among the traded pairs.
    """

    results: list[Result]
    equity: pd.DataFrame
    riskless: Floats | float
    widths: Mapping[str, SpreadWidth]
    edge: Edge
    tradable: Mapping[str, Mapping[str, float]]
    deflated_sharpe: float
    overfitting: float
    notes: list[str]


@dataclass(frozen=True)
class Scan:
    """The outcome of a scan: every pair's cointegration tests, and the trading of the best.

    Attributes:
        method: The method that the shortlist was traded with.
        pairs: A row of test results for each pair, best first.
        shortlisted: How many of the first `pairs` were to be traded.
        formation: The dates on which the pairs were tested, before any was traded.
        data_hash: The SHA-256 of all the prices, for the report's record.
    """

    method: str
    pairs: pd.DataFrame
    shortlisted: int
    traded: TradedShortlist
    formation: pd.DatetimeIndex
    bars_a_year: float
    data_hash: str


def _draw_returns(scan: Scan) -> Canvas:
    """Draw the cumulative return of each traded pair in grey, and of their portfolio over them."""
    canvas = Canvas("The shortlisted pairs after the formation period", [3.2])
    returns = [equity / equity.iloc[0] - 1 for _, equity in scan.traded.equity.items()]
    *pairs, portfolio = returns
    for pair in pairs:
        canvas.line(0, "single pairs", pair, GREY, 0.6)
    canvas.line(0, "portfolio", portfolio, LONG, 2.0)
    canvas.label(0, "Account return", percent=True, zero_line=True)

    all_dates = scan.formation.append(portfolio.index)
    return canvas.with_date_axis(all_dates, len(scan.formation), "formation")


def _draw_p_values(scan: Scan) -> Canvas:
    """Draw a histogram of all pairs' cointegration p-values, with a line for uniform p-values."""
    canvas = Canvas("Cointegration p-values of all pairs", [2.3])
    [ax] = canvas.axes
    p_values = scan.pairs["p_value"].dropna()
    counts, edges = np.histogram(p_values, _HISTOGRAM_BINS, (0, 1))
    bars = ax.bar(edges[:-1], counts, width=edges[1], align="edge", color=LONG, edgecolor="white")
    uniform = ax.axhline(len(p_values) / _HISTOGRAM_BINS, color=INK, linestyle="--", linewidth=0.8)
    canvas.label(0, "Pairs", "p-value (the larger of the tests with each leg as y)")
    canvas.legend = {"pairs": bars[0], "if p-values were uniform": uniform}
    return canvas


def _shortlist(scan: Scan) -> pd.DataFrame:
    """Return the shortlisted pairs' tests, with the width of the spread of each that was traded."""
    shortlist = scan.pairs.head(scan.shortlisted)
    unknown = SpreadWidth(np.nan, too_narrow=False)
    widths = [
        scan.traded.widths.get(f"{pair.y}/{pair.x}", unknown) for pair in shortlist.itertuples()
    ]
    return shortlist.join(pd.DataFrame(widths))


def _account_metrics(scan: Scan) -> AccountMetrics:
    """Gather each traded pair's metrics and their portfolio's, as run and after cost and delay."""
    traded = scan.traded
    portfolio = equity_metrics(traded.equity["portfolio"], scan.bars_a_year, traded.riskless)
    for name in ("trades", "costs_paid"):
        portfolio[name] = sum(result.metrics[name] for result in traded.results)

    as_run = {"/".join(result.symbols): result.metrics for result in traded.results}
    as_run["portfolio"] = portfolio
    return {name: {**metrics, **traded.tradable.get(name, {})} for name, metrics in as_run.items()}


def _formation_section(scan: Scan, shortlist: pd.DataFrame) -> Section:
    """Make the section with the shortlisted pairs' tests, and the chart of all pairs' p-values."""
    header = ["Pair", "Statistic", "p-value", "q-value", "Half-life", "Johansen", "Width", "Passes"]
    rows = [
        [
            f"{pair.y}/{pair.x}",
            number(pair.statistic),
            probability(pair.p_value),
            probability(pair.q_value),
            one_decimal(pair.half_life),
            number(pair.johansen_trace),
            whole_number(pair.spread_bps),
            "yes" if pair.significant else "no",
        ]
        for pair in shortlist.itertuples()
    ]
    note = (
        "q-values allow for testing many pairs. Johansen's trace rejects at 5% above "
        f"{number(shortlist['johansen_critical_5pct'].max())}. Half-life is in bars. Width is the "
        "spread on entry, in bps."
    )
    table = Table("Engle-Granger tests", header, rows, note)
    caption = "Real cointegration shows as a pile-up near zero."
    chart = Chart("p-values", caption, _draw_p_values, scan)
    return Section("Formation", tables=[table], charts=[chart], in_terminal=True)


def _trading_section(scan: Scan, accounts: AccountMetrics, settings: Settings) -> Section:
    """Make the section with what each traded pair, and their portfolio, made after formation."""
    columns = [name for name in HEADINGS if scan.traded.tradable or name != "tradable_return"]
    header = ["Pair", *(HEADINGS[name] for name in columns)]
    rows = [
        [account, *(metric_text(name, metrics) for name in columns)]
        for account, metrics in accounts.items()
    ]
    note = f"{settings.account.describe()} {SPREAD_NOTE}"
    table = Table(f"Traded with {scan.method}", header, rows, note)
    caption = "Each pair starts with an equal share of the cash."
    chart = Chart("portfolio", caption, _draw_returns, scan)
    return Section("Trading", tables=[table], charts=[chart], in_terminal=True)


def _discoveries_sentence(scan: Scan, shortlist: pd.DataFrame, fdr: float) -> str:
    """Say how many pairs pass the cointegration test at the false-discovery rate `fdr`."""
    tested = scan.pairs["p_value"].count()
    passing = scan.pairs["significant"].sum()
    text = (
        f"{passing:,} of {tested:,} pairs {'passes' if passing == 1 else 'pass'} the cointegration "
        f"test at a nominal false-discovery rate of {percent(fdr, 0)}."
    )
    if passing:
        text += _FALSE_DISCOVERY_WARNING
    if unsupported := (~shortlist["significant"]).sum():
        text += f" The test does not support {unsupported} of the {len(shortlist)} traded."
    return text


def _warnings(scan: Scan, shortlist: pd.DataFrame, fdr: float) -> list[str]:
    """List the warnings that follow a scan's verdict."""
    warnings = short_history_warnings(scan.traded.equity.index)
    if narrow := join_names(name for name, width in scan.traded.widths.items() if width.too_narrow):
        warnings.append(
            "Too narrow for the costs, with a spread under four times the cost of one fill: "
            f"{narrow}."
        )
    return [*warnings, _discoveries_sentence(scan, shortlist, fdr), _SURVIVORSHIP_WARNING]


def _span_text(dates: pd.DatetimeIndex) -> str:
    return f"{format_moment(dates[0])} to {format_moment(dates[-1])}"


def scan_report(scan: Scan, settings: Settings, notes: Sequence[str]) -> Report:
    """Make the report of `scan`: the cointegration tests, and the verdict on trading the best."""
    traded = scan.traded
    shortlist = _shortlist(scan)
    accounts = _account_metrics(scan)
    symbols = list(scan.pairs["y"].cat.categories)
    periods = (
        f"Formation {_span_text(scan.formation)} ({len(scan.formation):,} bars); "
        f"traded {_span_text(traded.equity.index)}"
    )

    tested = int(scan.pairs["p_value"].count())
    if untested := len(scan.pairs) - tested:
        note = f"{untested:,} pairs could not be tested: too few common bars, or no spread."
        notes = [note, *notes]

    findings = None
    if best := traded.edge.tradable:
        best_and_portfolio = {name: accounts[name] for name in (best.symbol, "portfolio")}
        findings = findings_table(best_and_portfolio, traded.edge)

    def make_tables() -> dict[str, pd.DataFrame]:
        summary = pd.DataFrame(accounts.values(), pd.Index(accounts, name="market"))
        tables = {
            "summary": summary.reset_index(),
            "pairs": scan.pairs,
            "equity": traded.equity.rename_axis("date"),
        }
        if traded.results:
            tables |= result_tables(traded.results, ["trades"])
        return tables

    runs = [run_json(result) | accounts["/".join(result.symbols)] for result in traded.results]
    return Report(
        command="scan",
        title=f"Scan of {len(symbols):,} symbols",
        context=[periods],
        verdict=[
            verdict_sentence(traded.edge, with_symbol=True),
            *_warnings(scan, shortlist, settings.search.fdr),
        ],
        notes=list(notes),
        _tables=make_tables,
        results=traded.results,
        _sections=[
            _trading_section(scan, accounts, settings),
            _formation_section(scan, shortlist),
            overfitting_section(traded.deflated_sharpe, traded.overfitting),
        ],
        _explored={result.name: [result] for result in traded.results},
        _findings=findings,
        _json={
            "count": tested,
            "discoveries": int(scan.pairs["significant"].sum()),
            "formation_end": scan.formation[-1],
            "pairs": shortlist.to_dict("records"),
            "runs": runs,
            "portfolio": accounts["portfolio"],
            "edge": edge_json(traded.edge),
            "deflated_sharpe": traded.deflated_sharpe,
            "overfitting_probability": traded.overfitting,
        },
        _record=Record(
            settings=settings.values() | {"formation": len(scan.formation), "method": scan.method},
            data=[{"symbols": symbols, "sha256": scan.data_hash}],
        ),
    )
