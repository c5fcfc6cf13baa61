"""The findings: one sentence, a small table, and the warnings that apply."""

import math
from collections.abc import Iterable, Mapping

import pandas as pd

from kalmanbt import listing
from kalmanbt.analytics import LEVEL, Best, Edge, Fault, period_returns, years_spanned
from kalmanbt.engines import Result
from kalmanbt.feeds import stamp
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import (
    Table,
    gain,
    number,
    probability,
    settings_text,
    shown,
    whole_percent,
)
from kalmanbt.settings import AccountSettings
from kalmanbt.text import counted

SPREAD_NOTE = (
    "The spread return is not money: it is usually larger because the spread also moves when the "
    "estimator revises its hedge, and no position earns that."
)
_FEWEST_YEARS, _FAULTS_NAMED = 0.5, 3
_FAULTS = {
    "stale": ("stale price", "where a close repeats the last"),
    "ticks": ("jump", "out and back within days, which look like bad ticks"),
    "dividends": ("jump", "at regular intervals, which look like unadjusted dividends"),
    "jumps": ("jump", "which may be bad ticks or unadjusted dividends"),
}


def _terms(terms: AccountSettings) -> str:
    cost = terms.cost_bps + terms.slippage_bps
    fees = "with its own fees" if terms.has_own_fees else f"at {cost:g} bps"
    return f"{fees} and filled at the {terms.fill.replace('-', ' ')}"


def _outcome(edge: Edge, best: Best, with_symbol: bool) -> str:
    name = best.method + (f" on {best.symbol}" if with_symbol else "")
    name = "the portfolio" if with_symbol and best.symbol == "portfolio" else name
    name += f" with {settings_text(best.params)}" if best.params else ""
    name = f"the best of {edge.search} ({name})" if edge.search else name
    earned = f"made {gain(best.total_return)}" if best.trades else "made no trade"
    return f"{_terms(best.terms)}, {name} {earned}"


def _fault_text(fault: Fault) -> str:
    dates = list(map(stamp, fault.dates))
    if fault.kind == "misaligned":
        return (
            f"from {dates[0]} to {dates[1]}, {fault.symbol} moves as {fault.other} did "
            f"{counted(fault.bars, 'bar')} before, so their dates look misaligned"
        )
    what, cause = _FAULTS[fault.kind]
    return f"{fault.symbol} has {counted(fault.bars, what)}, as on {listing(dates)}, {cause}"


def _faults_sentence(edge: Edge, outcome: str) -> str:
    causes = "; ".join(map(_fault_text, edge.faults[:_FAULTS_NAMED]))
    causes += "; and more" if edge.faults[_FAULTS_NAMED:] else ""
    text = f"Untradable: the edge may be a fault in the data; {outcome}, but {causes}."
    if (best := edge.repaired) is None:
        return f"{text} Check those prices."
    rest = f"{gain(best.total_return)} (p = {probability(best.p_value)})"
    return f"{text} Without its gains from those it made {rest}. Check those prices."


def verdict_sentence(edge: Edge, *, with_symbol: bool = False) -> str:
    best = edge.tradable
    if best is None:
        return f"Untested, because {edge.obstacle}."
    outcome, odds = _outcome(edge, best, with_symbol), f"(p = {probability(best.p_value)})"
    if edge.verdict == "untested":
        return f"Untested, because {edge.obstacle}: {outcome}."
    if edge.faults:
        return _faults_sentence(edge, f"{outcome} {odds}")
    if edge.verdict == "tradable":
        return f"Tradable: {outcome}, more than chance would give {odds}."
    shortfall = f", no more than chance could give {odds}" if best.p_value > LEVEL else ""
    if edge.verdict == "luck":
        return f"Luck could explain this: {outcome}{shortfall}."
    return f"Untradable: the edge goes once orders cost money and take time; {outcome}{shortfall}."


def edge_json(edge: Edge) -> dict[str, object]:
    best, terms = edge.tradable, edge.terms
    found = ("p_value", "method", "total_return", "sharpe", "symbol", "params")
    return {
        "verdict": edge.verdict,
        **{name: getattr(best, name, None) for name in found},
        "cost_bps": terms.cost_bps,
        "slippage_bps": terms.slippage_bps,
        "fill": terms.fill,
        "given_p_value": edge.given and edge.given.p_value,
        "reason": edge.obstacle or None,
        "faults": [fault._asdict() | {"dates": list(fault.dates)} for fault in edge.faults],
        "repaired_p_value": edge.repaired and edge.repaired.p_value,
    }


def findings_table(
    runs: Mapping[str, Mapping[str, float]], edge: Edge, break_even: bool = True
) -> Table | None:
    """Each run's return as the user asked for it, and as cost and delay are added."""
    if edge.tradable is None:
        return None
    is_split = any("late_return" in metrics for metrics in runs.values())
    columns = {
        "total_return": "As run",
        "costly_return": f"At {edge.terms.cost_bps:g} bps",
        "late_return": "Bar late",
        "tradable_return": "Both" if is_split else "Cost and delay",
        "tradable_sharpe": "Its Sharpe",
    } | ({"break_even_bps": "Break-even"} if break_even else {})
    columns = {key: title for key, title in columns.items() if any(key in m for m in runs.values())}

    def cell(key: str, metrics: Mapping[str, float]) -> str:
        unit = " bps" if key.endswith("bps") and math.isfinite(metrics.get(key, math.nan)) else ""
        return shown(key, metrics) + unit if key in metrics else ""

    rows = [[name, *(cell(key, metrics) for key in columns)] for name, metrics in runs.items()]
    note = f"The test is {edge.test}." if edge.verdict != "untested" else ""
    return Table("", ["", *columns.values()], rows, note)


def concentration_warnings(results: Iterable[Result]) -> list[str]:
    """Say so when, in two years or more, one month made most of a gain."""
    found = []
    for result in results:
        months, growth = period_returns(result.growth, "M"), 1 + result.metrics["total_return"]
        if len(months) >= 24 and 1 < growth < (1 + months.max()) ** 2:
            rest = gain(growth / (1 + months.max()) - 1)
            found.append(f"without {months.idxmax()}, {result.method} made {rest} as run")
    return [f"One month made most of the gain: {'; '.join(found)}."] if found else []


def brevity_warnings(dates: pd.DatetimeIndex) -> list[str]:
    """A Sharpe's error depends on the years it covers, however many bars they hold."""
    years = years_spanned(dates)
    if years >= _FEWEST_YEARS:
        return []
    days = counted(math.ceil(years * 365.25), "day")
    text = f"Only {days} traded: too short to support a CAGR or a Sharpe."
    if years:
        text += f" Chance alone moves a Sharpe by {number(1.96 / math.sqrt(years), 0)} either way."
    return [text]


def overfitting_section(deflated: float, overfitting: float) -> Section:
    rows = [
        ["Deflated Sharpe ratio", number(deflated)],
        ["Probability of backtest overfitting", whole_percent(overfitting)],
    ]
    note = (
        "Neither is part of the verdict. Both are on the terms as run. The first takes trials as "
        "independent, so it falls as a grid gets finer, and it counts a rising market as skill. "
        "The second is how often the best on half of the history is below the median on the rest."
    )
    return Section("Signs of overfitting", tables=[Table("", ["", ""], rows, note)])
