"""The report of `check`: does a strategy look ahead?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from kalmanbt.feeds import Market
from kalmanbt.reports._content import Record, market_record
from kalmanbt.reports._report import Report
from kalmanbt.settings import Settings
from kalmanbt.text import format_count


class Wraparound(NamedTuple):
    """A place where a strategy reads before its first bar, and so gets the last bar instead.

    `place` says where in the user's code. `is_only_lookahead` is true if no other look-ahead was
    found once that read was prevented.
    """

    place: str
    is_only_lookahead: bool


class Leak(NamedTuple):
    """An input that a strategy's orders depend on, and that foretells returns implausibly well.

    `source` names the input. `correlation` is the size of its rank correlation with the return of
    `symbol` over the next `bars` bars.
    """

    correlation: float
    source: str
    symbol: str
    bars: int


@dataclass(frozen=True)
class LookaheadCheck:
    """What a look-ahead check found by altering later bars and watching the earlier orders.

    Attributes:
        name: The strategy's name.
        orders: How many orders it placed on the real prices.
        cuts: The number of dates after which the bars were altered.
        differences: A row for each alteration that changed earlier orders, earliest first.
        wraparound: Its read from before the first bar, if it makes one.
        leaks: Its inputs that seem to hold the future already.
    """

    name: str
    market: Market
    orders: int
    cuts: int
    differences: pd.DataFrame
    wraparound: Wraparound | None
    notes: Sequence[str]
    leaks: Sequence[Leak]


def _leak_sentence(leak: Leak) -> str:
    """Say which input seems to hold the future, and how strongly it foretells returns."""
    return (
        f"Look-ahead found in the data: the orders depend on {leak.source}, which has a "
        f"correlation of {leak.correlation:.2f} with the return of {leak.symbol} over the next "
        f"{format_count(leak.bars, 'bar')}. Check that it was not made from later prices."
    )


def _difference_sentence(difference: pd.Series) -> str:
    """Say which order changed, and after what alteration, from one of a check's `differences`."""
    field = difference["field"]
    cut_date = difference["altered_after"]
    if difference["at_open"]:
        alteration = (
            f"the {field} changed from {cut_date} on. The order is filled within that bar, before "
            "this is known"
        )
    else:
        alteration = f"the {field} of bars after {cut_date} changed"
    return (
        f"The first order that differs is on {difference['date']} (bar {difference['bar']}): "
        f"{difference['original']} became {difference['altered']} when only {alteration}."
    )


def _alteration_findings(check: LookaheadCheck) -> list[str]:
    """Write the verdict's sentences on whether altering later bars changed earlier orders.

    The list is empty if no order changed but an input seems to hold future data.
    """
    if check.differences.empty:
        if check.leaks:
            return []
        return [
            f"No look-ahead found: {check.orders} orders, and none changed when the bars after "
            f"each of {check.cuts} dates were altered."
        ]

    first_difference = _difference_sentence(check.differences.iloc[0])
    if check.wraparound is None:
        return [f"Look-ahead found. {first_difference}"]

    wraparound = (
        f"{check.wraparound.place} reads before the first bar, as [-1] does on it, and that wraps "
        "round to the last bar. Return early while len(self) is too small."
    )
    if check.wraparound.is_only_lookahead:
        return [
            f"Look-ahead found, at the start only: {wraparound} Without that, no later order "
            "changed.",
            first_difference,
        ]
    return [f"Look-ahead found. {first_difference}", f"Also, {wraparound}"]


def check_report(check: LookaheadCheck, settings: Settings, notes: Sequence[str]) -> Report:
    """Make the report of `check`. It passes if no earlier order changed, and no input leaks."""
    market = check.market
    differences = check.differences
    passed = differences.empty and not check.leaks
    return Report(
        command="check",
        title=f"Look-ahead check: {check.name} on {market.name}",
        context=[market.describe()],
        verdict=[*_alteration_findings(check), *map(_leak_sentence, check.leaks)],
        notes=[*market.notes, *notes, *check.notes],
        _tables=lambda: {"summary": differences},
        passed=passed,
        _json={
            "passed": passed,
            "leaks": [leak._asdict() for leak in check.leaks],
            "first_difference": None if differences.empty else differences.iloc[0].to_dict(),
            "orders": check.orders,
            "cuts": check.cuts,
            "wraps_round": check.wraparound is not None,
        },
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )
