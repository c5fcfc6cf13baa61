"""The report of `scan`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import listing
from kalmanbt.analytics import Edge, equity_metrics
from kalmanbt.engines import Result
from kalmanbt.feeds import stamp
from kalmanbt.numerics import Floats
from kalmanbt.reports._content import Record, Section, run_json
from kalmanbt.reports._format import (
    HEADINGS,
    Table,
    number,
    percent,
    probability,
    shown,
    tenths,
    whole,
)
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._verdict import (
    SPREAD_NOTE,
    brevity_warnings,
    edge_json,
    findings_table,
    overfitting_section,
    verdict_sentence,
)
from kalmanbt.reports.charts import GREY, INK, LONG, Canvas, Chart
from kalmanbt.settings import Settings

Accounts = Mapping[str, Mapping[str, float]]
_BURSTS = (
    " The true rate is higher: when volatility comes in bursts, as it does in markets, unrelated "
    "prices pass two to three times as often."
)
_SURVIVORS = (
    "Beware of survivorship bias: if the data holds only symbols that still trade today, the "
    "pairs that broke down are missing, and these results are too good."
)


class Width(NamedTuple):
    """How far a pair's spread is from its mean on entry, and whether costs would eat that."""

    spread_bps: float
    too_narrow: bool


@dataclass(frozen=True)
class Traded:
    """`equity` has a column, and `tradable` figures, for each pair and for the portfolio."""

    results: list[Result]
    equity: pd.DataFrame
    riskless: Floats | float
    widths: Mapping[str, Width]
    edge: Edge
    tradable: Mapping[str, Mapping[str, float]]
    deflated_sharpe: float
    overfitting: float
    notes: list[str]


@dataclass(frozen=True)
class Scan:
    """`pairs` is sorted, and its first `shortlisted` rows were to be traded."""

    method: str
    pairs: pd.DataFrame
    shortlisted: int
    traded: Traded
    formation: pd.DatetimeIndex
    bars_a_year: float
    data_hash: str


def _portfolio_chart(scan: Scan) -> Canvas:
    canvas = Canvas("The shortlisted pairs after the formation period", [3.2])
    *pairs, portfolio = (curve / curve.iloc[0] - 1 for _, curve in scan.traded.equity.items())
    for curve in pairs:
        canvas.line(0, "single pairs", curve, GREY, 0.6)
    canvas.line(0, "portfolio", portfolio, LONG, 2.0)
    canvas.label(0, "Account return", percent=True, zero=True)
    return canvas.dated(scan.formation.append(portfolio.index), len(scan.formation), "formation")


def _p_value_chart(scan: Scan) -> Canvas:
    canvas = Canvas("Cointegration p-values of all pairs", [2.3])
    [ax], values = canvas.axes, scan.pairs["p_value"].dropna()
    counts, edges = np.histogram(values, 40, (0, 1))
    bars = ax.bar(edges[:-1], counts, edges[1], align="edge", color=LONG, edgecolor="white")
    even = ax.axhline(len(values) / 40, color=INK, linestyle="--", linewidth=0.8)
    canvas.label(0, "Pairs", "p-value (the larger of the two orders)")
    canvas.legend = {"pairs": bars[0], "an even spread": even}
    return canvas


def _formation_section(scan: Scan, shortlist: pd.DataFrame) -> Section:
    tests = [
        [f"{p.y}/{p.x}", number(p.statistic), probability(p.p_value), probability(p.q_value)]
        + [tenths(p.half_life), number(p.johansen_trace), whole(p.spread_bps)]
        + ["yes" if p.significant else "no"]
        for p in shortlist.itertuples()
    ]
    header = ["Pair", "Statistic", "p-value", "q-value", "Half-life", "Johansen", "Width", "Passes"]
    note = (
        "q-values allow for testing many pairs. Johansen's trace rejects at 5% above "
        f"{number(shortlist['johansen_critical_5pct'].max())}. Width is the spread on entry, "
        "in bps."
    )
    caption = "Real cointegration shows as a pile-up near zero."
    table = Table("Engle-Granger tests", header, tests, note)
    chart = Chart("p-values", caption, _p_value_chart, scan)
    return Section("Formation", tables=[table], charts=[chart], in_terminal=True)


def _trading_section(scan: Scan, accounts: Accounts, settings: Settings) -> Section:
    figures = [name for name in HEADINGS if scan.traded.tradable or name != "tradable_return"]
    rows = [[name, *(shown(key, own) for key in figures)] for name, own in accounts.items()]
    header = ["Pair", *map(HEADINGS.__getitem__, figures)]
    note = f"{settings.account.describe()} {SPREAD_NOTE}"
    caption = "Each pair starts with an equal share of the cash."
    table = Table(f"Traded with {scan.method}", header, rows, note)
    chart = Chart("portfolio", caption, _portfolio_chart, scan)
    return Section("Trading", tables=[table], charts=[chart], in_terminal=True)


def _warnings(scan: Scan, shortlist: pd.DataFrame, fdr: float) -> list[str]:
    tested, found = scan.pairs["p_value"].count(), scan.pairs["significant"].sum()
    text = (
        f"{found:,} of {tested:,} pairs {'passes' if found == 1 else 'pass'} the cointegration "
        f"test at a nominal false-discovery rate of {percent(fdr, 0)}."
    )
    text += _BURSTS if found else ""
    if doubtful := (~shortlist["significant"]).sum():
        text += f" The test does not support {doubtful} of the {len(shortlist)} traded."
    warnings = brevity_warnings(scan.traded.equity.index)
    if narrow := listing(name for name, width in scan.traded.widths.items() if width.too_narrow):
        warnings.append(
            f"Too narrow for the costs, with a spread under four times one fill's: {narrow}."
        )
    return [*warnings, text, _SURVIVORS]


def scan_report(scan: Scan, settings: Settings, notes: Sequence[str]) -> Report:
    traded, tested = scan.traded, int(scan.pairs["p_value"].count())
    shortlist = scan.pairs.head(scan.shortlisted)
    unknown = Width(np.nan, False)
    widths = [traded.widths.get(f"{p.y}/{p.x}", unknown) for p in shortlist.itertuples()]
    shortlist = shortlist.join(pd.DataFrame(widths))
    portfolio = equity_metrics(traded.equity["portfolio"], scan.bars_a_year, traded.riskless)
    portfolio |= {
        key: sum(r.metrics[key] for r in traded.results) for key in ("trades", "costs_paid")
    }
    accounts = {"/".join(r.symbols): r.metrics for r in traded.results} | {"portfolio": portfolio}
    accounts = {name: {**own, **traded.tradable.get(name, {})} for name, own in accounts.items()}
    periods = [
        f"{stamp(days[0])} to {stamp(days[-1])}" for days in (scan.formation, traded.equity.index)
    ]
    if untested := len(scan.pairs) - tested:
        notes = [
            f"{untested:,} pairs could not be tested: too few common bars, or no spread.",
            *notes,
        ]
    best = traded.edge.tradable
    findings = {name: accounts[name] for name in ([best.symbol, "portfolio"] if best else [])}

    def tables() -> dict[str, pd.DataFrame]:
        summary = pd.DataFrame(accounts.values(), pd.Index(accounts, name="market"))
        return {
            "summary": summary.reset_index(),
            "pairs": scan.pairs,
            "equity": traded.equity.rename_axis("date"),
        } | result_tables(traded.results, ["trades"] if traded.results else [])

    symbols = list(scan.pairs["y"].cat.categories)
    return Report(
        command="scan",
        title=f"Scan of {len(symbols):,} symbols",
        context=[f"Formation {periods[0]} ({len(scan.formation):,} bars); traded {periods[1]}"],
        verdict=[
            verdict_sentence(traded.edge, with_symbol=True),
            *_warnings(scan, shortlist, settings.search.fdr),
        ],
        notes=list(notes),
        _tables=tables,
        results=traded.results,
        _sections=[
            _trading_section(scan, accounts, settings),
            _formation_section(scan, shortlist),
            overfitting_section(traded.deflated_sharpe, traded.overfitting),
        ],
        _explored={result.name: [result] for result in traded.results},
        _findings=findings_table(findings, traded.edge),
        _json={
            "count": tested,
            "discoveries": int(scan.pairs["significant"].sum()),
            "formation_end": scan.formation[-1],
            "pairs": shortlist.to_dict("records"),
            "runs": [run_json(r) | accounts["/".join(r.symbols)] for r in traded.results],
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
