"""The report of `journal read`."""

import pandas as pd

from kalmanbt.brokers import Activity, Positions
from kalmanbt.reports._content import Record, Section
from kalmanbt.reports._format import Table, number
from kalmanbt.reports._orders import shares_text
from kalmanbt.reports._report import Report
from kalmanbt.text import counted

_FILL, _CASH = ["date", "symbol", "shares", "price", "fee"], ["date", "kind", "amount", "symbol"]


def export_report(file: str, positions: Positions | None, activity: Activity | None) -> Report:
    facts, tables = dict[str, object](), dict[str, pd.DataFrame]()
    verdict, shown, notes = list[str](), list[Table](), list[str]()
    if positions is not None:
        facts |= {"holdings": positions.shares, "cash": positions.cash}
        tables["holdings"] = pd.DataFrame(positions.shares.items(), columns=["symbol", "shares"])
        cash = "no cash" if positions.cash is None else f"{number(positions.cash)} of cash"
        verdict.append(
            f"For --holdings, it lists {counted(len(positions.shares), 'symbol')} and {cash}."
        )
        rows = [[s, shares_text(n), "short" if n < 0 else ""] for s, n in positions.shares.items()]
        shown.append(Table("Holdings", ["Symbol", "Shares", ""], rows))
        notes += positions.notes
    if activity is not None:
        fills = [(f"{fill.time:%Y-%m-%d}", *fill[1:]) for fill in activity.fills]
        cash_rows = [(f"{each.time:%Y-%m-%d}", *each[1:]) for each in activity.cash]
        tables |= {
            "fills": pd.DataFrame(fills, columns=_FILL),
            "other_cash": pd.DataFrame(cash_rows, columns=_CASH),
        }
        facts["fills"] = [dict(zip(_FILL, fill, strict=True)) for fill in fills]
        facts["other_cash"] = [
            dict(zip(_CASH[:3], row, strict=False)) for row in cash_rows if row[1] != "fee"
        ]
        facts["other_fees"] = [
            {"date": d, "amount": -paid} for d, kind, paid, _ in cash_rows if kind == "fee"
        ]
        span = (
            ""
            if activity.span is None
            else ", from {:%Y-%m-%d} to {:%Y-%m-%d}".format(*activity.span)
        )
        verdict.append(
            f"For --fills, it lists {counted(len(fills), 'fill')} and "
            f"{counted(len(cash_rows), 'other payment')}{span}."
        )
        rows = [
            [d, s, shares_text(n), f"{price:.8g}", number(fee)] for d, s, n, price, fee in fills
        ]
        shown.append(Table("Fills", [name.title() for name in _FILL], rows))
        rows = [[d, kind, number(amount), s] for d, kind, amount, s in cash_rows]
        shown.append(Table("Other cash", [name.title() for name in _CASH], rows))
        notes += activity.notes
    return Report(
        command="journal read",
        title=f"Broker's export: {file}",
        context=[],
        verdict=verdict,
        notes=notes,
        _tables=lambda: {"summary": next(iter(tables.values())), **tables},
        _sections=[Section("As read", tables=[t for t in shown if t.rows], in_terminal=True)],
        _json=facts,
        _record=Record(settings={}),
    )
