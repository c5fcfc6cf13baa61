"""The report of `scan`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import listing
from kalmanbt.analytics import Edge, equity_metrics
from kalmanbt.engines import Result
from kalmanbt.feeds import stamp
from kalmanbt.numerics import Floats
from kalmanbt.reports._content import Chart, Record, Section, run_json
from kalmanbt.reports._format import Table, number, percent, probability, shown, tenths, whole
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._verdict import (
    SPREAD_NOTE,
    brevity_warnings,
    edge_json,
    findings_table,
    overfitting_table,
    verdict_sentence,
)
from kalmanbt.reports.charts import INK, LONG, canvas, date_axis, label, legend, line, zero_line
from kalmanbt.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


def _portfolio_chart(scan: Scan) -> "Figure":
    figure, axes = canvas("The shortlisted pairs after the formation period", [3.2])
    *pairs, portfolio = (curve / curve.iloc[0] - 1 for _, curve in scan.traded.equity.items())
    entries = {"portfolio": line(axes[0], portfolio, LONG, 2.0, zorder=3)}
    for curve in pairs:
        entries["single pairs"] = line(axes[0], curve, "#8b949e", 0.6)
    label(axes[0], "Account return", percent=True)
    zero_line(axes[0])
    shading = date_axis(
        axes, scan.formation.append(scan.traded.equity.index), len(scan.formation), "formation"
    )
    legend(figure, entries | shading)
    return figure


def _p_value_chart(scan: Scan) -> "Figure":
    figure, [ax] = canvas("Cointegration p-values of all pairs", [2.3])
    values = scan.pairs["p_value"].dropna()
    counts, edges = np.histogram(values, 40, (0, 1))
    bars = ax.bar(edges[:-1], counts, edges[1], align="edge", color=LONG, edgecolor="white")
    even = ax.axhline(len(values) / 40, color=INK, linestyle="--", linewidth=0.8)
    label(ax, "Pairs", "p-value (the larger of the two orders)")
    legend(figure, {"pairs": bars[0], "an even spread": even})
    return figure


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
    return Section(
        "Formation",
        tables=[Table("Engle-Granger tests", header, tests, note)],
        charts=[Chart("p-values", caption, partial(_p_value_chart, scan))],
        in_terminal=True,
    )


def _trading_section(scan: Scan, accounts: Accounts, settings: Settings) -> Section:
    figures = {
        "total_return": "Return",
        "sharpe": "Sharpe",
        "max_drawdown": "Drawdown",
        "trades": "Trades",
        "spread_return": "Spread return",
    } | ({"tradable_return": "Cost, delay"} if scan.traded.tradable else {})
    rows = [[name, *(shown(key, own) for key in figures)] for name, own in accounts.items()]
    note = f"{settings.account.describe()} {SPREAD_NOTE}"
    caption = "Each pair starts with an equal share of the cash."
    return Section(
        "Trading",
        tables=[Table(f"Traded with {scan.method}", ["Pair", *figures.values()], rows, note)],
        charts=[Chart("portfolio", caption, partial(_portfolio_chart, scan))],
        in_terminal=True,
    )


def _warnings(scan: Scan, shortlist: pd.DataFrame, fdr: float) -> list[str]:
    tested, found = scan.pairs["p_value"].count(), scan.pairs["significant"].sum()
    text = (
        f"{found:,} of {tested:,} pairs {'passes' if found == 1 else 'pass'} the cointegration "
        f"test at a nominal false-discovery rate of {percent(fdr, 0)}."
    )
    text += _BURSTS if found else ""
    if doubtful := (~shortlist["significant"]).sum():
        text += f" The test does not support {doubtful} of the {len(shortlist)} traded."
    narrow = [name for name, width in scan.traded.widths.items() if width.too_narrow]
    too_narrow = (
        f"Too narrow for the costs, with a spread under four times one fill's: {listing(narrow)}."
    )
    brevity = brevity_warnings(scan.traded.equity.index)
    return [*brevity, *[too_narrow] * bool(narrow), text, _SURVIVORS]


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
        } | ({"trades": result_tables(traded.results)["trades"]} if traded.results else {})

    symbols = list(scan.pairs["y"].cat.categories)
    overfitting = overfitting_table(traded.deflated_sharpe, traded.overfitting)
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
            Section("Signs of overfitting", tables=[overfitting]),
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
