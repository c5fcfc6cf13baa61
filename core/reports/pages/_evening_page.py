"""The reports of `journal open`, `update` and `record`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from kalmanbt import join_names
from kalmanbt.feeds import Market
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._orders import Orders, shares_text
from kalmanbt.reports._report import Report
from kalmanbt.settings import Settings
from kalmanbt.text import format_count

Shares = Mapping[str, float]
_WITHHELD_ADVICE = (
    "Nothing was stored. Mend the cause and run it again, or if all is well, add --accept."
)
# The name under which each column of the table of orders is saved, and given in --json.
_SAVED_COLUMNS = {"holdings": "held", "target": "target", "orders": "order"}


class EveningAnswer(NamedTuple):
    """What a journal answers on one evening: the state of the account, and the orders to send.

    `cash`, `equity` and `holdings` are as of the `closes` on `date`. They are before the `orders`,
    and without the shares that are `waiting` to be filled. `withheld` has the reasons why there are
    no orders, and `accepted` those that the user overruled. `differences` are the holdings that the
    user stated, less the journal's. `is_repeat` says that this evening was run before.
    """

    name: str
    file: str
    market: Market
    closes: Mapping[str, float]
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


def _verdict(answer: EveningAnswer) -> list[str]:
    """List the verdict's sentences: why orders are withheld, or else how many there are."""
    if answer.withheld:
        return ["The orders are withheld.", *answer.withheld, _WITHHELD_ADVICE]

    orders = format_count(len(answer.orders), "order") if answer.orders else "no orders"
    lines = [
        f"After the bar of {answer.date}: {orders}.",
        f"The account has {answer.equity:,.2f}, of which {answer.cash:,.2f} is cash.",
    ]
    if answer.is_repeat and answer.orders:
        lines.append("This evening was run before. Do not send its orders twice.")
    waiting = join_names(f"{symbol} {shares_text(size)}" for symbol, size in answer.waiting.items())
    if waiting:
        lines.append(f"The orders allow for these, which are still to be filled: {waiting}.")
    return lines + [f"Accepted: {doubt}" for doubt in answer.accepted]


def evening_report(
    action: str, answer: EveningAnswer, notes: Sequence[str], settings: Settings
) -> Report:
    """Build the report of an evening's orders, for the `action` "open" or "update"."""
    market = answer.market
    shares = {"held": answer.holdings, "target": answer.target, "order": answer.orders}
    table = pd.DataFrame(shares | {"close": answer.closes}, market.symbols, dtype=float).fillna(0.0)
    if market.label:  # A portfolio lists only the symbols that it holds, wants or orders.
        table = table[table[list(shares)].any(axis=1)]
    orders = Orders(table.rename_axis("symbol"), {}, [])

    facts = {"date": answer.date, "cash": answer.cash, "equity": answer.equity}
    json_shares = {name: orders.shares(column) for name, column in _SAVED_COLUMNS.items()}
    status = {
        "withheld": answer.withheld,
        "accepted": answer.accepted,
        "repeated": answer.is_repeat,
        "waiting": answer.waiting,
        "differences": answer.differences,
    }
    return Report(
        command=f"journal {action}",
        title=f"Journal: {answer.name}",
        context=[f"{answer.file}: {market.describe()}"],
        verdict=_verdict(answer),
        notes=list(notes),
        passed=not answer.withheld,
        _tables=lambda: (
            {"summary": pd.DataFrame([facts])}
            | {name: orders.frame(column) for name, column in _SAVED_COLUMNS.items()}
        ),
        _sections=[
            Section("Orders", tables=[orders.display_table("")], in_terminal=not answer.withheld)
        ],
        _json=facts | json_shares | status,
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )


def entry_report(file: str, entry: Mapping[str, object], notes: Sequence[str]) -> Report:
    """Build the report that confirms a deposit, split or dividend that the user has recorded."""
    templates = {
        "deposit": "a deposit of {amount:,.2f}",
        "split": "a split of {symbol}, {amount:g} for 1,",
        "dividend": "a dividend of {amount:g} for each share of {symbol}",
    }
    description = templates[str(entry["kind"])].format_map(entry)
    return Report(
        command="journal record",
        title=f"Journal: {file}",
        context=[],
        verdict=[f"Recorded {description} on {entry['date']}. The next update allows for it."],
        notes=list(notes),
        _tables=lambda: {"summary": pd.DataFrame([entry])},
        _json=dict(entry),
        _record=Record(settings={}),
    )
