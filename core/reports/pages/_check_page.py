"""The report of `check`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from kalmanbt.feeds import Market
from kalmanbt.reports._content import Record, market_record
from kalmanbt.reports._report import Report
from kalmanbt.settings import Settings
from kalmanbt.text import counted


class Wraparound(NamedTuple):
    """Where the strategy reads before its first bar, and whether that is its only peek."""

    place: str
    is_all: bool


class Leak(NamedTuple):
    """An input that the strategy uses, and its correlation with a return so many `bars` ahead."""

    correlation: float
    source: str
    symbol: str
    bars: int


@dataclass(frozen=True)
class Check:
    """`differences` has a row for each alteration that changed earlier orders, earliest first."""

    name: str
    market: Market
    orders: int
    cuts: int
    differences: pd.DataFrame
    wraparound: Wraparound | None
    notes: Sequence[str]
    leaks: Sequence[Leak]


def _leak_findings(check: Check) -> list[str]:
    return [
        f"Look-ahead found in the data: the orders depend on {leak.source}, which has a "
        f"correlation of {leak.correlation:.2f} with the return of {leak.symbol} over the next "
        f"{counted(leak.bars, 'bar')}. Check that it was not made from later prices."
        for leak in check.leaks
    ]


def _findings(check: Check) -> list[str]:
    if check.differences.empty:
        return (
            []
            if check.leaks
            else [
                f"No look-ahead found: {check.orders} orders, and none changed when the bars after "
                f"each of {check.cuts} dates were altered."
            ]
        )
    first, wraps = check.differences.iloc[0], check.wraparound
    altered = (
        f"the {first['field']} changed from {first['altered_after']} on. The order is filled "
        "within that bar, before this is known"
        if first["at_open"]
        else f"the {first['field']} of bars after {first['altered_after']} changed"
    )
    found = (
        f"The first order that differs is on {first['date']} (bar {first['bar']}): "
        f"{first['original']} became {first['altered']} when only {altered}."
    )
    if wraps is None:
        return [f"Look-ahead found. {found}"]
    wrapping = (
        f"{wraps.place} reads before the first bar, as [-1] does on it, and that wraps round to "
        "the last bar. Return early while len(self) is too small."
    )
    if wraps.is_all:
        return [
            f"Look-ahead found, at the start only: {wrapping} Without that, no later order "
            "changed.",
            found,
        ]
    return [f"Look-ahead found. {found}", f"Also, {wrapping}"]


def check_report(check: Check, settings: Settings, notes: Sequence[str]) -> Report:
    market, table = check.market, check.differences
    passed = table.empty and not check.leaks
    first = None if table.empty else table.iloc[0].to_dict()
    return Report(
        command="check",
        title=f"Look-ahead check: {check.name} on {market.name}",
        context=[market.describe()],
        verdict=_findings(check) + _leak_findings(check),
        notes=[*market.notes, *notes, *check.notes],
        _tables=lambda: {"summary": table},
        passed=passed,
        _json={
            "passed": passed,
            "leaks": [leak._asdict() for leak in check.leaks],
            "first_difference": first,
            "orders": check.orders,
            "cuts": check.cuts,
            "wraps_round": check.wraparound is not None,
        },
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )
