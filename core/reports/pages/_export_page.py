"""The report of `journal read`, which shows how a broker's export is understood."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from kalmanbt.brokers import Activity, Positions
from kalmanbt.reports._content import Record, Section
from kalmanbt.reports._format import Table, number
from kalmanbt.reports._orders import shares_text
from kalmanbt.reports._report import Report
from kalmanbt.text import format_count

_FILL_COLUMNS = ["date", "symbol", "shares", "price", "fee"]
_CASH_COLUMNS = ["date", "kind", "amount", "symbol"]


class _Part(NamedTuple):
    """What an export's holdings, or its activity, add to the report.

    `facts` go into --json, `saved` are the tables to save, and `shown` are those to display.
    """

    sentence: str
    facts: dict[str, object]
    saved: dict[str, pd.DataFrame]
    shown: list[Table]
    notes: Sequence[str]


def _holdings_part(positions: Positions) -> _Part:
    """Describe the shares and the cash that an export lists."""
    shares = positions.shares
    cash = "no cash" if positions.cash is None else f"{number(positions.cash)} of cash"
    rows = [
        [symbol, shares_text(size), "short" if size < 0 else ""] for symbol, size in shares.items()
    ]
    return _Part(
        sentence=f"For --holdings, it lists {format_count(len(shares), 'symbol')} and {cash}.",
        facts={"holdings": shares, "cash": positions.cash},
        saved={"holdings": pd.DataFrame(shares.items(), columns=["symbol", "shares"])},
        shown=[Table("Holdings", ["Symbol", "Shares", ""], rows)],
        notes=positions.notes,
    )


def _activity_part(activity: Activity) -> _Part:
    """Describe the fills and the other payments that an export lists."""
    fills = [(f"{fill.time:%Y-%m-%d}", *fill[1:]) for fill in activity.fills]
    payments = [(f"{payment.time:%Y-%m-%d}", *payment[1:]) for payment in activity.cash]

    dates = ""
    if activity.span is not None:
        first, last = activity.span
        dates = f", from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    sentence = (
        f"For --fills, it lists {format_count(len(fills), 'fill')} and "
        f"{format_count(len(payments), 'other payment')}{dates}."
    )

    facts: dict[str, object] = {
        "fills": [dict(zip(_FILL_COLUMNS, fill, strict=True)) for fill in fills],
        "other_cash": [
            {"date": date, "kind": kind, "amount": amount}
            for date, kind, amount, _ in payments
            if kind != "fee"
        ],
        "other_fees": [
            {"date": date, "amount": -amount} for date, kind, amount, _ in payments if kind == "fee"
        ],
    }
    saved = {
        "fills": pd.DataFrame(fills, columns=_FILL_COLUMNS),
        "other_cash": pd.DataFrame(payments, columns=_CASH_COLUMNS),
    }

    fill_rows = [
        [date, symbol, shares_text(shares), f"{price:.8g}", number(fee)]
        for date, symbol, shares, price, fee in fills
    ]
    payment_rows = [[date, kind, number(amount), symbol] for date, kind, amount, symbol in payments]
    shown = [
        Table("Fills", [name.title() for name in _FILL_COLUMNS], fill_rows),
        Table("Other cash", [name.title() for name in _CASH_COLUMNS], payment_rows),
    ]
    return _Part(sentence, facts, saved, shown, activity.notes)


def export_report(file: str, positions: Positions | None, activity: Activity | None) -> Report:
    """Build the report of what was read from a broker's export: holdings, activity or both."""
    parts = []
    if positions is not None:
        parts.append(_holdings_part(positions))
    if activity is not None:
        parts.append(_activity_part(activity))

    saved = {name: table for part in parts for name, table in part.saved.items()}
    shown = [table for part in parts for table in part.shown if table.rows]
    return Report(
        command="journal read",
        title=f"Broker's export: {file}",
        context=[],
        verdict=[part.sentence for part in parts],
        notes=[note for part in parts for note in part.notes],
        _tables=lambda: {"summary": next(iter(saved.values())), **saved},
        _sections=[Section("As read", tables=shown, in_terminal=True)],
        _json={name: fact for part in parts for name, fact in part.facts.items()},
        _record=Record(settings={}),
    )
