"""The report of `portfolio`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from kalmanbt import listing
from kalmanbt.feeds import stamp
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import Table, percent, probability, slug, whole
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import stacked
from kalmanbt.reports.charts import Chart, exposure_chart, holdings_chart
from kalmanbt.reports.pages._backtest_page import (
    calendar_section,
    evidence_section,
    judged_report,
    results_section,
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
    sums = {"trades": ("profit", "size"), "profit": ("profit", "sum"), "costs": ("costs", "sum")}
    parts = []
    for result in comparison.results:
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
    title = f"The shortlist of {stamp(selections['date'].max())}"
    header = ["Pair", "Rank", "p-value", "Width (bps)", "Outcome"]
    return Section("Selection", lines, [Table(title, header, reasons, note)])


def _differences(comparison: Comparison) -> str:
    if comparison.evidence is None or (leads := comparison.evidence.differences.dropna()).empty:
        return ""
    clear = [f"{lead.better} over {lead.worse}" for lead in leads.itertuples() if lead.low > 0]
    if not clear:
        return "The differences between the methods' Sharpe ratios, as run, are within noise."
    rest = " The others are within noise." if len(clear) < len(leads) else ""
    return f"As run, these leads in Sharpe are more than noise: {'; '.join(clear)}.{rest}"


def _volatility(comparison: Comparison) -> str:
    if not (target := comparison.account.vol_target):
        return ""
    each = listing(
        f"{percent(r.metrics['volatility'])} with {r.method}" for r in comparison.results
    )
    return (
        f"--vol-target {percent(target)} sizes each sleeve on its own share of equity. The whole "
        f"account's volatility was {each}: sleeves offset each other, and are flat at times."
    )


def portfolio_report(comparison: Comparison, holdings: Holdings, settings: Settings) -> Report:
    selections, by_sleeve = holdings.selections, _by_sleeve(comparison, holdings.sleeves)
    charts = [exposure_chart(comparison)]
    for at, r in enumerate(comparison.results, 1):
        name = f"held-{at}-{slug(r.method)}"
        charts.append(Chart(name, f"The trades of {r.method}.", holdings_chart, r))
    sections = [
        results_section(comparison),
        *([evidence_section(comparison, comparison.evidence)] if comparison.evidence else []),
        Section("Profit by sleeve", [], [_profit_table(by_sleeve)], in_terminal=selections.empty),
        Section("Holdings", charts=charts),
        *([] if selections.empty else [_selection_section(selections)]),
        calendar_section(comparison),
    ]
    json = {"sleeves": by_sleeve.to_dict("records"), "unpriced_members": holdings.unpriced_members}
    title = f"Portfolio: {holdings.description}"
    report = judged_report(title, [comparison], settings, sections, **json)
    report.verdict[1:1] = filter(
        None, [_differences(comparison), _volatility(comparison), holdings.warning]
    )
    report._with_tables(sleeves=by_sleeve)
    report._markdown = True
    if not selections.empty:
        report._with_tables(selections=selections)
        taken = selections[selections["outcome"] == "taken"].groupby("date")
        report._json["selections"] = [
            {"date": date, "pairs": list(own["y"] + "/" + own["x"])} for date, own in taken
        ]
    return report
