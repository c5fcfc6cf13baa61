"""The findings in plain sentences, computed from the results."""

import math

from kalmanbt.analytics._metrics import period_returns
from kalmanbt.engines._result import Result
from kalmanbt.reports._format import gain, number, percent, probability, tenths
from kalmanbt.reports._study import TYPICAL_COST_BPS, Evidence, Study
from kalmanbt.settings._groups import AccountSettings

LEVEL = 0.05
SPREAD_NOTE = (
    "The spread return is not money: it is usually larger because the spread also moves when the "
    "estimator revises its hedge, and no position earns that."
)


def against_noise(low: float) -> str:
    """The verdict on a lead whose interval starts at `low`."""
    return "more than noise" if low > 0 else "within noise"


def _earnings(study: Study, result: Result) -> str:
    metrics, evidence, name = result.metrics, study.evidence, result.method
    if not metrics["trades"]:
        return f"{name} made no trade."
    text = f"{name} made {gain(metrics['total_return'])} in an account"
    text += " and was ruined" if metrics["ruined"] else ""
    if "spread_return" in metrics:
        text += f" (spread return {number(metrics['spread_return'])})"
    if evidence is None or name not in evidence.by_cost:
        return text + "."
    costs, delays = evidence.by_cost[name], evidence.by_delay[name]
    cost = 0.0 if study.account.cost_bps else TYPICAL_COST_BPS
    late = study.account.fill != "next-close"
    text += f", {gain(costs[cost])} at {cost:g} bps of cost, and {gain(delays[1 if late else 0])} "
    text += "if filled a bar late." if late else "if filled at once."
    if math.isfinite(metrics["break_even_bps"]):
        return f"{text} It breaks even at {tenths(metrics['break_even_bps'])} bps."
    return text + (" It loses even without commission." if costs[0.0] <= 0 else "")


def _concentration(result: Result) -> str:
    """Say so when, in two years or more, one month made most of the gain."""
    months, growth = period_returns(result.equity, "M"), 1 + result.metrics["total_return"]
    if len(months) < 24 or not 1 < growth < (1 + months.max()) ** 2:
        return ""
    return f" Without {months.idxmax()} it made {gain(growth / (1 + months.max()) - 1)}."


def _luck(study: Study, evidence: Evidence) -> list[str]:
    tested = {r.method: r.metrics.get("luck_p_value", math.nan) for r in study.results}
    tested = {name: p for name, p in tested.items() if math.isfinite(p)}
    if not tested:
        return []

    def named(passing: bool) -> str:
        chosen = (
            f"{n} (p = {probability(p)})" for n, p in tested.items() if (p <= LEVEL) == passing
        )
        return ", ".join(chosen)

    lacking = "mean reversion" if len(study.market.symbols) > 1 else "trends"
    count = evidence.luck["method"].value_counts().max()
    findings = [
        named(True) and f"luck is unlikely for {named(True)}",
        named(False) and f"luck could explain {named(False)}",
    ]
    found = "; ".join(filter(None, findings))
    return [f"Against {count} simulated histories without {lacking}, {found}."]


def lead_sentences(study: Study) -> list[str]:
    """On the best Sharpe: is it clear of zero, and of the runner-up?"""
    rated = [r for r in study.results if math.isfinite(r.metrics.get("sharpe_low", math.nan))]
    if study.evidence is None or not rated:
        return []
    best = max(rated, key=lambda result: result.metrics["sharpe"])
    low, high = best.metrics["sharpe_low"], best.metrics["sharpe_high"]
    text = (
        f"{best.method} has {'the best' if len(rated) > 1 else 'a'} Sharpe"
        f"{',' if len(rated) > 1 else ' of'} {number(best.metrics['sharpe'])} (95% interval "
        f"{number(low)} to {number(high)}{', so it may be zero' if low <= 0 <= high else ''})."
    )
    differences = study.evidence.differences.dropna()
    for row in differences[differences["better"] == best.method].head(1).itertuples():
        size = against_noise(row.low)
        text += f" Its lead over {row.worse} is {size} ({number(row.low)} to {number(row.high)})."
    return [text]


def verdict(study: Study) -> list[str]:
    sentences = [_earnings(study, result) + _concentration(result) for result in study.results]
    if study.evidence is not None:
        sentences += _luck(study, study.evidence) + lead_sentences(study)
        sentences += [
            f"{name} was not re-run for costs, delay and luck; --evidence full does that."
            for name in study.evidence.not_rerun
        ]
    return sentences


def cost_warning(account: AccountSettings) -> list[str]:
    """For a search, which without costs favours whatever trades most."""
    if account.cost_bps or account.slippage_bps:
        return []
    return ["No costs were charged, which flatters whatever trades most. Try --cost-bps 5."]


def selection_sentence(what: str, trials: int, deflated: float, overfitting: float) -> list[str]:
    """On the best of several trials."""
    parts = []
    if math.isfinite(deflated):
        judged = "it stands out from luck" if deflated >= 1 - LEVEL else "luck could explain it"
        parts.append(
            f"Allowing for {trials:,} trial{'s' * (trials != 1)}, the deflated Sharpe ratio of "
            f"{what} is {number(deflated)}: {judged} (0.95 is the usual bar)."
        )
    if math.isfinite(overfitting):
        parts.append(
            f"The probability of backtest overfitting is {percent(overfitting, 0)}: that often, "
            "the best on half of the history is below the median on the rest. Noise gives 50%."
        )
    return parts
