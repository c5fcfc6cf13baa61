"""The report of `scan`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanbt.analytics._metrics import equity_metrics
from kalmanbt.engines._result import Result
from kalmanbt.feeds._series import stamp
from kalmanbt.reports._content import Chart, Record, Section, run_json
from kalmanbt.reports._format import Table, number, percent, probability, shown, tenths
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import result_tables
from kalmanbt.reports._verdict import SPREAD_NOTE, cost_warning, selection_sentence
from kalmanbt.reports.charts._style import (
    INK,
    LONG,
    canvas,
    date_axis,
    label,
    legend,
    line,
    zero_line,
)
from kalmanbt.settings._commands import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURVIVORS = (
    "Beware of survivorship bias: if the data holds only symbols that still trade today, the "
    "pairs that broke down are missing, and these results are too good."
)


@dataclass(frozen=True)
class Traded:
    """`equity` has a column for each pair that could be traded, and one for the portfolio."""

    results: list[Result]
    equity: pd.DataFrame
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


def scan_report(scan: Scan, settings: Settings, notes: Sequence[str]) -> Report:
    shortlist, tested = scan.pairs.head(scan.shortlisted), int(scan.pairs["p_value"].count())
    tests = [
        [f"{p.y}/{p.x}", number(p.statistic), probability(p.p_value), probability(p.q_value)]
        + [tenths(p.half_life), number(p.johansen_trace), "yes" if p.significant else "no"]
        for p in shortlist.itertuples()
    ]
    header = ["Pair", "Statistic", "p-value", "q-value", "Half-life", "Johansen", "Discovery"]
    critical = number(shortlist["johansen_critical_5pct"].max())
    test_note = (
        f"q-values allow for testing many pairs. Johansen's trace rejects at 5% above {critical}."
    )
    portfolio = equity_metrics(scan.traded.equity["portfolio"], scan.bars_a_year)
    portfolio |= {
        key: sum(r.metrics[key] for r in scan.traded.results) for key in ("trades", "costs_paid")
    }
    accounts = {"/".join(r.symbols): r.metrics for r in scan.traded.results} | {
        "portfolio": portfolio
    }
    figures = {
        "total_return": "Return",
        "sharpe": "Sharpe",
        "max_drawdown": "Drawdown",
        "trades": "Trades",
        "spread_return": "Spread return",
    }
    trades = [
        [name, *(shown(key, metrics) for key in figures)] for name, metrics in accounts.items()
    ]
    found, doubtful = int(scan.pairs["significant"].sum()), int((~shortlist["significant"]).sum())
    periods = [
        f"{stamp(index[0])} to {stamp(index[-1])}"
        for index in (scan.formation, scan.traded.equity.index)
    ]
    sentences = [
        f"Of {tested:,} pairs tested, {found:,} are cointegrated at a false-discovery rate of "
        f"{percent(settings.search.fdr, 0)}."
        + (
            f" {doubtful} of the {len(shortlist)} traded do not pass, and may be chance."
            if doubtful
            else ""
        ),
        "On later bars only, the equally funded portfolio made "
        f"{shown('total_return', portfolio)}, with a Sharpe of {shown('sharpe', portfolio)} and a "
        f"drawdown of {shown('max_drawdown', portfolio)}.",
        *selection_sentence(
            "the best traded pair",
            len(scan.traded.results),
            scan.traded.deflated_sharpe,
            scan.traded.overfitting,
        ),
        *cost_warning(settings.account),
        _SURVIVORS,
    ]
    if untested := len(scan.pairs) - tested:
        notes = [
            f"{untested:,} pairs could not be tested: too few common bars, or no spread.",
            *notes,
        ]

    def tables() -> dict[str, pd.DataFrame]:
        summary = pd.DataFrame(accounts.values(), pd.Index(accounts, name="market"))
        return {
            "summary": summary.reset_index(),
            "pairs": scan.pairs,
            "equity": scan.traded.equity.rename_axis("date"),
        } | (
            {"trades": result_tables(scan.traded.results)["trades"]} if scan.traded.results else {}
        )

    symbols = list(scan.pairs["y"].cat.categories)
    return Report(
        command="scan",
        title=f"Scan of {len(symbols):,} symbols",
        context=[f"Formation {periods[0]} ({len(scan.formation):,} bars); traded {periods[1]}"],
        verdict=sentences,
        notes=list(notes),
        _tables=tables,
        results=scan.traded.results,
        _sections=[
            Section(
                "Trading",
                tables=[
                    Table(
                        f"Traded with {scan.method}",
                        ["Pair", *figures.values()],
                        trades,
                        f"{settings.account.describe()} {SPREAD_NOTE}",
                    )
                ],
                charts=[
                    Chart(
                        "portfolio",
                        "Each pair starts with an equal share of the cash.",
                        partial(_portfolio_chart, scan),
                    )
                ],
                in_terminal=True,
            ),
            Section(
                "Formation",
                tables=[Table("Engle-Granger tests", header, tests, test_note)],
                charts=[
                    Chart(
                        "p-values",
                        "Real cointegration shows as a pile-up near zero.",
                        partial(_p_value_chart, scan),
                    )
                ],
                in_terminal=True,
            ),
        ],
        _json={
            "count": tested,
            "discoveries": found,
            "formation_end": scan.formation[-1],
            "pairs": shortlist.to_dict("records"),
            "runs": [run_json(result) for result in scan.traded.results],
            "portfolio": portfolio,
            "deflated_sharpe": scan.traded.deflated_sharpe,
            "overfitting_probability": scan.traded.overfitting,
        },
        _record=Record(
            settings=settings.values() | {"formation": len(scan.formation), "method": scan.method},
            data=[{"symbols": symbols, "sha256": scan.data_hash}],
        ),
    )
