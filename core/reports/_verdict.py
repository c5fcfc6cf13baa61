"""A verdict as a report gives it: one sentence, a small table, and the warnings that apply."""

import math
from collections.abc import Iterable, Mapping

import pandas as pd

from kalmanbt import join_names
from kalmanbt.analytics import (
    SIGNIFICANCE_LEVEL,
    BestRun,
    Edge,
    Fault,
    period_returns,
    years_spanned,
)
from kalmanbt.engines import Result
from kalmanbt.feeds import format_moment
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import (
    HEADINGS,
    Table,
    metric_text,
    number,
    params_text,
    probability,
    signed_percent,
    whole_percent,
)
from kalmanbt.settings import AccountSettings
from kalmanbt.text import format_count

SPREAD_NOTE = (
    "The spread return is not money: it is usually larger because the spread also moves when the "
    "estimator revises its hedge, and no position earns that."
)
# A shorter history gets a warning.
_MIN_YEARS = 0.5
# In a shorter history, it is no surprise that one month makes most of the gain.
_MIN_MONTHS_FOR_CONCENTRATION = 24
_MAX_FAULTS_NAMED = 3
# By the kind of a fault in the data: the noun that is counted, and the words that explain it.
_FAULT_WORDING = {
    "stale": ("stale price", "where a close repeats the last"),
    "ticks": ("jump", "out and back within days, which look like bad ticks"),
    "dividends": ("jump", "at regular intervals, which look like unadjusted dividends"),
    "jumps": ("jump", "which may be bad ticks or unadjusted dividends"),
}


def _terms_text(terms: AccountSettings) -> str:
    """Word an account's cost and fill, as in "at 5 bps and filled at the next close"."""
    cost = terms.cost_bps + terms.slippage_bps
    fees = "with its own fees" if terms.has_own_fees else f"at {cost:g} bps"
    return f"{fees} and filled at the {terms.fill.replace('-', ' ')}"


def _outcome_text(edge: Edge, best: BestRun, with_symbol: bool) -> str:
    """Say which run was the best of a search, at what cost and fill, and what it returned."""
    if not with_symbol:
        name = best.method
    elif best.symbol == "portfolio":
        name = "the portfolio"
    else:
        name = f"{best.method} on {best.symbol}"
    if best.params:
        name += f" with {params_text(best.params)}"
    if edge.search:
        name = f"the best of {edge.search} ({name})"

    earned = f"made {signed_percent(best.total_return)}" if best.trades else "made no trade"
    return f"{_terms_text(best.terms)}, {name} {earned}"


def _fault_text(fault: Fault) -> str:
    """Describe one fault in the data, as a clause with its symbol, dates and likely cause."""
    dates = list(map(format_moment, fault.dates))
    if fault.kind == "misaligned":
        return (
            f"from {dates[0]} to {dates[1]}, {fault.symbol} moves as {fault.other} did "
            f"{format_count(fault.bars, 'bar')} before, so their dates look misaligned"
        )
    noun, explanation = _FAULT_WORDING[fault.kind]
    return (
        f"{fault.symbol} has {format_count(fault.bars, noun)}, as on {join_names(dates)}, "
        f"{explanation}"
    )


def _faulty_data_verdict(edge: Edge, outcome: str) -> str:
    """Write the verdict for a result whose profit may come from faults in the price data."""
    causes = "; ".join(map(_fault_text, edge.faults[:_MAX_FAULTS_NAMED]))
    if len(edge.faults) > _MAX_FAULTS_NAMED:
        causes += "; and more"

    text = f"Untradable: the edge may be a fault in the data; {outcome}, but {causes}."
    if edge.repaired is not None:
        earned = (
            f"{signed_percent(edge.repaired.total_return)} (p = "
            f"{probability(edge.repaired.p_value)})"
        )
        text += f" Without its gains from those faults it made {earned}."
    return f"{text} Check those prices."


def verdict_sentence(edge: Edge, *, with_symbol: bool = False) -> str:
    """Word the verdict that leads a report: whether the best run could be traded, and why.

    `with_symbol` also names the run's market, for a search that covered several.
    """
    best = edge.tradable
    if best is None:
        return f"Untested, because {edge.untested_reason}."

    outcome = _outcome_text(edge, best, with_symbol)
    p_value = f"(p = {probability(best.p_value)})"
    if edge.verdict == "untested":
        return f"Untested, because {edge.untested_reason}: {outcome}."
    if edge.faults:
        return _faulty_data_verdict(edge, f"{outcome} {p_value}")
    if edge.verdict == "tradable":
        return f"Tradable: {outcome}, more than chance would give {p_value}."

    shortfall = (
        f", no more than chance could give {p_value}" if best.p_value > SIGNIFICANCE_LEVEL else ""
    )
    if edge.verdict == "luck":
        return f"Luck could explain this: {outcome}{shortfall}."
    return f"Untradable: the edge goes once orders cost money and take time; {outcome}{shortfall}."


def edge_json(edge: Edge) -> dict[str, object]:
    """Describe a verdict for `--json`. The best run's figures are None if there was no such run."""
    best_run_keys = ("p_value", "method", "total_return", "sharpe", "symbol", "params")
    return {
        "verdict": edge.verdict,
        **{key: getattr(edge.tradable, key, None) for key in best_run_keys},
        "cost_bps": edge.terms.cost_bps,
        "slippage_bps": edge.terms.slippage_bps,
        "fill": edge.terms.fill,
        "given_p_value": edge.on_user_terms.p_value if edge.on_user_terms else None,
        "reason": edge.untested_reason or None,
        "faults": [fault._asdict() | {"dates": list(fault.dates)} for fault in edge.faults],
        "repaired_p_value": edge.repaired.p_value if edge.repaired else None,
    }


def _findings_cell(name: str, metrics: Mapping[str, float]) -> str:
    """Format one metric for the table of findings, which is blank where a run lacks it."""
    if name not in metrics:
        return ""
    unit = " bps" if name.endswith("bps") and math.isfinite(metrics[name]) else ""
    return metric_text(name, metrics) + unit


def findings_table(
    runs: Mapping[str, Mapping[str, float]], edge: Edge, break_even: bool = True
) -> Table | None:
    """Tabulate each run's return as the user ran it, and then with costs and delayed fills.

    `runs` maps each run's name to its metrics. Returns None if the search was not judged.
    """
    if edge.tradable is None:
        return None

    headings = {
        "total_return": "As run",
        "costly_return": f"At {edge.terms.cost_bps:g} bps",
        "late_return": "Delayed",
        "tradable_return": HEADINGS["tradable_return"],
        "tradable_sharpe": "Net Sharpe",
    }
    if break_even:
        headings["break_even_bps"] = "Break-even"
    columns = [name for name in headings if any(name in metrics for metrics in runs.values())]

    header = ["", *(headings[name] for name in columns)]
    rows = [
        [run, *(_findings_cell(name, metrics) for name in columns)] for run, metrics in runs.items()
    ]
    notes = []
    if "tradable_sharpe" in columns:
        notes.append("Net Sharpe is after cost and delay.")
    if "break_even_bps" in columns:
        notes.append("Break-even is the cost at which the gain as run is gone.")
    if edge.verdict != "untested":
        notes.append(f"The test is {edge.test}.")
    return Table("", header, rows, " ".join(notes))


def concentration_warnings(results: Iterable[Result]) -> list[str]:
    """Warn if, in a history of two years or more, one month made most of a method's gain.

    Gains compound, so "most" means that the month's growth is above the square root of the whole.
    """
    clauses = []
    for result in results:
        months = period_returns(result.growth, "M")
        if len(months) < _MIN_MONTHS_FOR_CONCENTRATION:
            continue
        growth = 1 + result.metrics["total_return"]
        best_month_growth = 1 + months.max()
        if 1 < growth < best_month_growth**2:
            remainder = signed_percent(growth / best_month_growth - 1)
            clauses.append(f"without {months.idxmax()}, {result.method} made {remainder} as run")
    return [f"One month made most of the gain: {'; '.join(clauses)}."] if clauses else []


def short_history_warnings(dates: pd.DatetimeIndex) -> list[str]:
    """Warn if the traded dates span less than half a year.

    A Sharpe ratio's standard error is about 1 / sqrt(years), however many bars those years hold.
    """
    years = years_spanned(dates)
    if years >= _MIN_YEARS:
        return []

    days = format_count(math.ceil(years * 365.25), "day")
    text = f"Only {days} traded: too short to support a CAGR or a Sharpe."
    if years:
        margin_95 = 1.96 / math.sqrt(years)
        text += f" Chance alone moves a Sharpe by {number(margin_95, 0)} either way."
    return [text]


def overfitting_section(deflated_sharpe: float, overfitting_probability: float) -> Section:
    """Make the section that gives a search's two measures of overfitting, and explains them."""
    rows = [
        ["Deflated Sharpe ratio", number(deflated_sharpe)],
        ["Probability of backtest overfitting", whole_percent(overfitting_probability)],
    ]
    note = (
        "These measures are on the terms as run, and are not part of the verdict. The deflated "
        "Sharpe ratio takes trials as independent, so it falls as a grid gets finer, and it counts "
        "a rising market as skill. The probability of overfitting is how often the best trial on "
        "half of the history is below the median on the other half."
    )
    return Section("Signs of overfitting", tables=[Table("", ["Measure", "Value"], rows, note)])
