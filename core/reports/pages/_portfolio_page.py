"""The report of `portfolio`: several sleeves traded in one account."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from kalmanbt import join_names
from kalmanbt.feeds import format_moment
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import Table, percent, probability, slug, whole_number
from kalmanbt.reports._report import Report
from kalmanbt.reports._result_tables import stack_frames
from kalmanbt.reports.charts import Chart, draw_holdings, exposure_chart
from kalmanbt.reports.pages._backtest_page import (
    evidence_section,
    judged_report,
    over_time_section,
    results_section,
)
from kalmanbt.settings import Settings

_MAX_SLEEVES_SHOWN = 20


@dataclass(frozen=True)
class Composition:
    """What a portfolio was made of, and how its sleeves were chosen.

    Attributes:
        description: A phrase for the report's title.
        sleeves: The name of every sleeve, such as "KO/PEP".
        selections: Each selection date's shortlist of pairs, with the outcome for each pair. It is
            empty if the user named the sleeves.
        warning: A sentence to follow the verdict, such as one on survivorship bias.
        unpriced_members: How many symbols of `--members` had no prices, if that was given.
    """

    description: str
    sleeves: Sequence[str]
    selections: pd.DataFrame = field(default_factory=pd.DataFrame)
    warning: str = ""
    unpriced_members: int | None = None


def _sleeve_totals(comparison: Comparison, sleeves: Sequence[str]) -> pd.DataFrame:
    """Total the trades, profit and costs of each sleeve under each method.

    Any interest gets a row of its own, so that a method's profits sum to its account's.
    """
    parts = []
    for result in comparison.results:
        totals = result.trades.groupby("symbols").agg(
            trades=("profit", "size"), profit=("profit", "sum"), costs=("costs", "sum")
        )
        totals = totals.reindex(sleeves, fill_value=0)
        if "interest" in result.metrics:
            totals.loc["(interest)"] = 0, result.metrics["interest"], 0.0
        totals = totals.astype({"trades": int}).rename_axis("sleeve")
        parts.append(({"method": result.method}, totals))
    return stack_frames(parts)


def _best_and_worst(profits: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of the best and the worst sleeves, with the sum of the others between them."""
    count = _MAX_SLEEVES_SHOWN // 2
    ranked = profits.sum(axis=1).sort_values(ascending=False).index
    middle = ranked[count:-count]
    others = profits.loc[middle].sum().to_frame(f"{len(middle):,} other sleeves").T
    return pd.concat([profits.loc[ranked[:count]], others, profits.loc[ranked[-count:]]])


def _profit_table(sleeve_totals: pd.DataFrame) -> Table:
    """Tabulate the profit of each sleeve and of the account, with a column for each method."""
    profits = sleeve_totals.pivot_table(
        values="profit", index="sleeve", columns="method", aggfunc="sum", sort=False
    )
    listed = profits
    note = "Profits are after each sleeve's share of the costs of the netted orders."
    if len(profits) > _MAX_SLEEVES_SHOWN:
        listed = _best_and_worst(profits)
        note += ' These are the best and the worst; the saved table "sleeves" has them all.'

    rows = [[str(sleeve), *map(whole_number, row)] for sleeve, row in listed.iterrows()]
    rows.append(["Whole account", *map(whole_number, profits.sum())])
    return Table("", ["Profit by sleeve", *profits], rows, note)


def _holdings_section(comparison: Comparison) -> Section:
    """Make the section that charts the account's exposure, and what each method held when."""
    charts = [exposure_chart(comparison)]
    for position, result in enumerate(comparison.results, 1):
        name = f"held-{position}-{slug(result.method)}"
        charts.append(Chart(name, f"The trades of {result.method}.", draw_holdings, result))
    return Section("Holdings", charts=charts)


def _pair_names(pairs: pd.DataFrame) -> list[str]:
    return list(pairs["y"] + "/" + pairs["x"])


def _selection_section(selections: pd.DataFrame) -> Section:
    """Make the section that lists the pairs taken on each date, and the last date's shortlist."""
    lines = []
    for date, shortlist in selections.groupby("date"):
        taken = shortlist[shortlist["outcome"] == "taken"]
        skipped = shortlist["rank"].max() - len(taken)
        counts = f"{shortlist['eligible'].iloc[0]:,} eligible, {skipped:,} pairs skipped"
        lines.append(
            f"{format_moment(date)} ({counts}): {', '.join(_pair_names(taken)) or 'none'}."
        )

    last_date = selections["date"].max()
    header = ["Pair", "Rank", "p-value", "Width (bps)", "Outcome"]
    rows = [
        [
            f"{pair.y}/{pair.x}",
            whole_number(pair.rank),
            probability(pair.p_value),
            whole_number(pair.width_bps),
            pair.outcome,
        ]
        for pair in selections[selections["date"] == last_date].itertuples()
    ]
    note = (
        "The width is the spread at the threshold. The p-values make no allowance for the number "
        'of pairs ranked. The saved table "selections" has every date\'s shortlist.'
    )
    table = Table(f"The shortlist of {format_moment(last_date)}", header, rows, note)
    return Section("Selection", lines, [table])


def _differences_sentence(comparison: Comparison) -> str:
    """Say which methods' leads in Sharpe are more than noise, or return "" if none was measured."""
    if comparison.evidence is None:
        return ""
    leads = comparison.evidence.differences.dropna()
    if leads.empty:
        return ""

    clear = [f"{lead.better} over {lead.worse}" for lead in leads.itertuples() if lead.low > 0]
    if not clear:
        return "The differences between the methods' Sharpe ratios, as run, are within noise."
    text = f"As run, these leads in Sharpe are more than noise: {'; '.join(clear)}."
    if len(clear) < len(leads):
        text += " The others are within noise."
    return text


def _vol_target_sentence(comparison: Comparison) -> str:
    """Explain why the account's volatility differs from `--vol-target`. Without one, return ""."""
    target = comparison.account.vol_target
    if not target:
        return ""
    volatilities = join_names(
        f"{percent(result.metrics['volatility'])} with {result.method}"
        for result in comparison.results
    )
    return (
        f"--vol-target {percent(target)} sizes each sleeve on its own share of equity. The whole "
        f"account's volatility was {volatilities}: sleeves offset each other, and are flat at "
        "times."
    )


def portfolio_report(comparison: Comparison, holdings: Composition, settings: Settings) -> Report:
    """Make the report of `portfolio`: each method's account, and what each sleeve added to it."""
    selections = holdings.selections
    was_selected = not selections.empty
    sleeve_totals = _sleeve_totals(comparison, holdings.sleeves)

    sections = [results_section(comparison)]
    if comparison.evidence:
        sections.append(evidence_section(comparison, comparison.evidence))
    profits = _profit_table(sleeve_totals)
    sections.append(Section("Profit by sleeve", tables=[profits], in_terminal=not was_selected))
    sections.append(_holdings_section(comparison))
    if was_selected:
        sections.append(_selection_section(selections))
    sections.append(over_time_section(comparison))

    report = judged_report(
        f"Portfolio: {holdings.description}",
        [comparison],
        settings,
        sections,
        sleeves=sleeve_totals.to_dict("records"),
        unpriced_members=holdings.unpriced_members,
    )
    # These go straight after the verdict's first sentence.
    remarks = _differences_sentence(comparison), _vol_target_sentence(comparison), holdings.warning
    report.verdict[1:1] = [remark for remark in remarks if remark]
    report._add_tables(sleeves=sleeve_totals)
    report._markdown = True

    if was_selected:
        report._add_tables(selections=selections)
        taken = selections[selections["outcome"] == "taken"]
        report._json["selections"] = [
            {"date": date, "pairs": _pair_names(pairs)} for date, pairs in taken.groupby("date")
        ]
    return report
