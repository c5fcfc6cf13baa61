"""The report of `portfolio`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from kalmanbt.analytics import Edge
from kalmanbt.feeds import stamp
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._content import Chart, Record, Section, market_record, run_json
from kalmanbt.reports._format import Table, probability, whole
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import evidence_tables, result_tables, stacked
from kalmanbt.reports._verdict import edge_json, findings_table, verdict_sentence
from kalmanbt.reports.charts import exposure_chart, holdings_chart
from kalmanbt.reports.pages._backtest_page import (
    calendar_section,
    comparison_warnings,
    evidence_section,
    results_section,
    slug,
)
from kalmanbt.settings import Settings

_MOST_SLEEVES = 20
_INTEREST = "interest"


@dataclass(frozen=True)
class Holdings:
    """What the portfolio was made of. `selections` is empty where its sleeves were named."""

    description: str
    sleeves: Sequence[str]
    selections: pd.DataFrame = field(default_factory=pd.DataFrame)
    warning: str = ""
    unpriced_members: int | None = None


def _by_sleeve(comparison: Comparison, sleeves: Sequence[str]) -> pd.DataFrame:
    """Each method's profits sum to its account's."""
    parts = []
    for result in comparison.results:
        sums = {
            "trades": ("profit", "size"),
            "profit": ("profit", "sum"),
            "costs": ("costs", "sum"),
        }
        own = result.trades.groupby("symbols").agg(**sums).reindex(sleeves, fill_value=0)
        if _INTEREST in result.metrics:
            own.loc[f"({_INTEREST})"] = 0, result.metrics[_INTEREST], 0.0
        parts.append(({"method": result.method}, own.astype({"trades": int}).rename_axis("sleeve")))
    return stacked(parts)


def _profit_table(by_sleeve: pd.DataFrame) -> Table:
    profits = by_sleeve.pivot_table("profit", "sleeve", "method", "sum", sort=False)
    shown, note = profits, "After each sleeve's share of the costs of the netted orders."
    if len(profits) > _MOST_SLEEVES:
        ranked, half = profits.sum(axis=1).sort_values(ascending=False).index, _MOST_SLEEVES // 2
        rest = (
            profits.loc[ranked[half:-half]].sum().to_frame(f"{len(ranked) - 2 * half:,} others").T
        )
        shown = pd.concat([profits.loc[ranked[:half]], rest, profits.loc[ranked[-half:]]])
        note += " These are the best and the worst; the table sleeves has them all."
    rows = [[str(name), *map(whole, row)] for name, row in shown.iterrows()]
    return Table(
        "", ["Profit", *profits], [*rows, ["The account", *map(whole, profits.sum())]], note
    )


def _selection_section(selections: pd.DataFrame) -> Section:
    lines = []
    for date, own in selections.groupby("date"):
        taken = own[own["outcome"] == "taken"]
        skipped = own["rank"].max() - len(taken)
        counts = f"{own['eligible'].iloc[0]:,} eligible, {skipped:,} pairs skipped"
        lines.append(
            f"{stamp(date)} ({counts}): {', '.join(taken['y'] + '/' + taken['x']) or 'none'}."
        )
    latest = selections[selections["date"] == selections["date"].max()]
    reasons = [
        [f"{p.y}/{p.x}", whole(p.rank), probability(p.p_value), whole(p.width_bps), p.outcome]
        for p in latest.itertuples()
    ]
    note = (
        "The width is the spread at the threshold. The p-values make no allowance for the number "
        "of pairs ranked. The table selections has every date's shortlist."
    )
    title, header = (
        f"The shortlist of {stamp(selections['date'].max())}",
        ["Pair", "Rank", "p-value", "Width (bps)", "Outcome"],
    )
    return Section("Selection", lines, [Table(title, header, reasons, note)])


def _differences(comparison: Comparison) -> list[str]:
    if comparison.evidence is None or (leads := comparison.evidence.differences.dropna()).empty:
        return []
    clear = [f"{lead.better} over {lead.worse}" for lead in leads.itertuples() if lead.low > 0]
    if not clear:
        return ["The differences between the methods' Sharpe ratios, as run, are within noise."]
    rest = " The others are within noise." * (len(clear) < len(leads))
    return [f"As run, these leads in Sharpe are more than noise: {'; '.join(clear)}.{rest}"]


def portfolio_report(
    comparison: Comparison, edge: Edge, holdings: Holdings, settings: Settings
) -> Report:
    results, selections, by_sleeve = (
        comparison.results,
        holdings.selections,
        _by_sleeve(comparison, holdings.sleeves),
    )
    exposure = Chart(
        "exposure", "Longs plus shorts, and longs less shorts.", partial(exposure_chart, comparison)
    )
    held = [
        Chart(
            f"held-{at}-{slug(r.method)}", f"The trades of {r.method}.", partial(holdings_chart, r)
        )
        for at, r in enumerate(results, 1)
    ]
    sections = [results_section(comparison)]
    sections += [evidence_section(comparison, comparison.evidence)] if comparison.evidence else []
    sections += [
        Section(
            "Profit by sleeve", tables=[_profit_table(by_sleeve)], in_terminal=selections.empty
        ),
        Section("Holdings", charts=[exposure, *held]),
        *([] if selections.empty else [_selection_section(selections)]),
        calendar_section(comparison),
    ]
    tables = {"sleeves": by_sleeve, **({} if selections.empty else {"selections": selections})}
    tables |= evidence_tables([comparison])
    payload: dict[str, object] = {"runs": [run_json(r) for r in results], "edge": edge_json(edge)}
    payload |= {
        "sleeves": by_sleeve.to_dict("records"),
        "unpriced_members": holdings.unpriced_members,
    }
    if "differences" in tables:
        payload["sharpe_differences"] = tables["differences"].to_dict("records")
    if not selections.empty:
        taken = selections[selections["outcome"] == "taken"].groupby("date")
        payload["selections"] = [
            {"date": date, "pairs": list(own["y"] + "/" + own["x"])} for date, own in taken
        ]
    return Report(
        command=settings.command,
        title=f"Portfolio: {holdings.description}",
        context=[comparison.market.describe()],
        verdict=[
            verdict_sentence(edge),
            *_differences(comparison),
            *filter(None, [holdings.warning]),
            *comparison_warnings(comparison),
        ],
        notes=comparison.notes,
        _tables=lambda: result_tables(results) | tables,
        results=results,
        _sections=sections,
        _explored={comparison.market.name: results},
        _findings=findings_table(comparison.metrics, edge),
        _json=payload,
        _record=Record(settings=settings.values(), data=[market_record(comparison.market)]),
        _markdown=True,
    )
