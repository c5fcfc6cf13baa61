"""The reports of `journal open`, `update` and `record`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from kalmanbt import listing
from kalmanbt.feeds import Market
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._orders import Orders, shares_text
from kalmanbt.reports._report import Report
from kalmanbt.settings import Settings
from kalmanbt.text import counted

Shares = Mapping[str, float]
_ADVICE = "Nothing was stored. Mend the cause and run it again, or if all is well, add --accept."


class Answer(NamedTuple):
    """`holdings` are before the `orders`, and without those `waiting` to be filled."""

    name: str
    file: str
    market: Market
    closes: Shares
    date: str
    cash: float
    equity: float
    holdings: Shares
    target: Shares
    orders: Shares
    waiting: Shares = {}
    withheld: Sequence[str] = ()
    accepted: Sequence[str] = ()
    is_repeat: bool = False
    differences: Shares = {}


def _verdict(answer: Answer) -> list[str]:
    equity = f"{answer.equity:,.2f}, of which {answer.cash:,.2f} is cash"
    if answer.withheld:
        return ["The orders are withheld.", *answer.withheld, _ADVICE]
    orders = counted(len(answer.orders), "order") if answer.orders else "no orders"
    lines = [f"After the bar of {answer.date}: {orders}.", f"The account has {equity}."]
    if answer.is_repeat and answer.orders:
        lines.append("This evening was run before. Do not send its orders twice.")
    if waiting := listing(f"{s} {shares_text(n)}" for s, n in answer.waiting.items()):
        lines.append(f"The orders allow for these, which are still to be filled: {waiting}.")
    return lines + [f"Accepted: {doubt}" for doubt in answer.accepted]


def evening_report(action: str, answer: Answer, notes: Sequence[str], settings: Settings) -> Report:
    market = answer.market
    columns = {"held": answer.holdings, "target": answer.target, "order": answer.orders}
    table = pd.DataFrame(columns | {"close": answer.closes}, market.symbols, dtype=float).fillna(
        0.0
    )
    is_listed = table[list(columns)].any(axis=1) | (not market.label)
    orders = Orders(table[is_listed].rename_axis("symbol"), {}, [])
    facts = {"date": answer.date, "cash": answer.cash, "equity": answer.equity}
    shares = {"holdings": "held", "target": "target", "orders": "order"}
    said = {"withheld": answer.withheld, "accepted": answer.accepted, "repeated": answer.is_repeat}
    return Report(
        command=f"journal {action}",
        title=f"Journal: {answer.name}",
        context=[f"{answer.file}: {market.describe()}"],
        verdict=_verdict(answer),
        notes=list(notes),
        passed=not answer.withheld,
        _tables=lambda: (
            {"summary": pd.DataFrame([facts])}
            | {name: orders.frame(column) for name, column in shares.items()}
        ),
        _sections=[Section("Orders", tables=[orders.shown("")], in_terminal=not answer.withheld)],
        _json=facts
        | {name: orders.shares(column) for name, column in shares.items()}
        | said
        | {"waiting": answer.waiting, "differences": answer.differences},
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )


def entry_report(file: str, entry: Mapping[str, object], notes: Sequence[str]) -> Report:
    what = {
        "deposit": "a deposit of {amount:,.2f}",
        "split": "a split of {symbol}, {amount:g} for 1,",
        "dividend": "a dividend of {amount:g} for each share of {symbol}",
    }[str(entry["kind"])].format_map(entry)
    return Report(
        command="journal record",
        title=f"Journal: {file}",
        context=[],
        verdict=[f"Recorded {what} on {entry['date']}. The next update allows for it."],
        notes=list(notes),
        _tables=lambda: {"summary": pd.DataFrame([entry])},
        _json=dict(entry),
        _record=Record(settings={}),
    )
