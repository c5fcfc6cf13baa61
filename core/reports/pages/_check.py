"""The report of `check`."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from kalmanbt.feeds._market import Market
from kalmanbt.reports._content import Record, market_record
from kalmanbt.reports._report import Report
from kalmanbt.settings._commands import Settings


@dataclass(frozen=True)
class Check:
    """`differences` has a row for each altered run whose earlier orders changed, earliest first."""

    name: str
    market: Market
    orders: int
    cuts: int
    differences: pd.DataFrame


def check_report(check: Check, settings: Settings, notes: Sequence[str]) -> Report:
    market, table = check.market, check.differences
    first = None if table.empty else table.iloc[0].to_dict()
    verdict = (
        f"Look-ahead found. The first order that differs is on {first['date']} "
        f"(bar {first['bar']}): {first['original']} became {first['altered']} when only bars "
        f"after {first['altered_after']} were changed."
        if first
        else f"No look-ahead found: {check.orders} orders, and none changed when the bars after "
        f"each of {check.cuts} dates were altered."
    )
    return Report(
        command="check",
        title=f"Look-ahead check: {check.name} on {market.name}",
        context=[market.describe()],
        verdict=[verdict],
        notes=[*market.notes, *notes],
        _tables=lambda: {"summary": table},
        passed=table.empty,
        _json={
            "passed": table.empty,
            "first_difference": first,
            "orders": check.orders,
            "cuts": check.cuts,
        },
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )
