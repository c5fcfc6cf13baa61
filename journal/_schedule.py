"""From a journal's records to what happens to its account on each bar.

A broker's word replaces what was assumed, and a later export an earlier one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.account import booking_bars
from kalmanbt.journal._chain import SAME_EVENT, shows_split
from kalmanbt.journal._facts import Adjustment, Export, Records, Shares, Trade
from kalmanbt.journal._quotes import Quotes, day_number
from kalmanbt.numerics import Bools, Floats
from kalmanbt.settings import AccountSettings

# An order may be carried out this many bars from when the terms say, and a deposit dated so.
NEAR_BARS = 5
# Days from an ex-date within which a broker's payment is for it.
_PAID_WITHIN = (-3, 90)


class Order(NamedTuple):
    """Given on `bar`, by the `evening` of that number, to fill at the price of the bar `priced`."""

    evening: int
    bar: int
    leg: int
    shares: float
    priced: int


class Execution(NamedTuple):
    """A broker's fill, which the `evening` of that number imported."""

    evening: int
    bar: int
    leg: int
    shares: float
    price: float
    fee: float


class Payment(NamedTuple):
    """A deposit, dividend, interest or fee, as the cash that came in."""

    bar: int
    kind: str
    symbol: str
    amount: float
    source: str


@dataclass(frozen=True)
class Schedule:
    """`splits` and `dividends` are (leg, bar). A dividend is for each share held the bar before.

    `orders` are those that are assumed to fill. `stated` has the user's holdings by bar, with the
    number of the evening. On the bars of `earns`, the account's own rates of interest apply.
    """

    orders: Sequence[Order]
    executions: Sequence[Execution]
    payments: Sequence[Payment]
    splits: Floats
    dividends: Floats
    stated: dict[int, tuple[int, Shares]]
    earns: Bools


def orders_of(
    answers: Sequence[tuple[int, int, Shares]], quotes: Quotes, account: AccountSettings
) -> list[Order]:
    """From each evening's number, bar and orders."""
    priced = booking_bars(account, quotes.market) - (account.fill == "close")
    return [
        Order(number, bar, leg, shares, int(priced[leg % len(priced), bar]))
        for number, bar, orders in answers
        for symbol, shares in orders.items()
        for leg in [quotes.legs[symbol]]
    ]


def _actions(records: Records, quotes: Quotes, kind: str, neutral: float) -> Floats:
    """The user's amount replaces the one that the prices showed, and takes its date."""
    amounts = np.full(quotes.close.shape, neutral)
    found, entered = (
        [each for each in source if each["kind"] == kind and each["symbol"] in quotes.legs]
        for source in (records.found, records.entered)
    )
    for entry in entered:
        day = day_number(entry["date"])
        same = [
            each
            for each in found
            if each["symbol"] == entry["symbol"]
            and abs(day_number(each["date"]) - day) <= SAME_EVENT.days
        ]
        found = [each for each in found if each not in same[:1]]
        found.append(entry | {"date": (same or [entry])[0]["date"]})
    for each in found:
        leg = quotes.legs[each["symbol"]]
        if quotes.first < (bar := quotes.bar_at(each["date"], leg)) <= quotes.last:
            amounts[leg, bar] = (
                amounts[leg, bar] * each["amount"]
                if neutral
                else amounts[leg, bar] + each["amount"]
            )
    return amounts


def split_factors(splits: Floats) -> Floats:
    """Shares for each one held at the start. The last column is for all bars after the last."""
    factors = splits.cumprod(axis=1)
    return np.hstack([factors, factors[:, -1:]])


def _execution(evening: int, trade: Trade, quotes: Quotes, splits: Floats) -> Execution:
    """In the shares of its bar. Adjusted prices alone do not show on which day a split fell."""
    leg = quotes.legs[trade["symbol"]]
    bar, price, ratio = quotes.bar_at(trade["date"]), trade["price"], 1.0
    near = splits[leg, max(bar - 4 * NEAR_BARS, 0) : bar + 1]
    for split in near[near != 1].tolist():
        ratio = (
            split if shows_split(quotes.close[leg, min(bar, quotes.last)] / price, split) else ratio
        )
    return Execution(evening, bar, leg, trade["shares"] * ratio, price / ratio, trade["fee"])


def _covers(export: Export, quotes: Quotes) -> range:
    first, last = pd.Timestamp(export["first"]).normalize(), pd.Timestamp(export["last"])
    is_whole_day = last == last.normalize()
    end = day_number(str(last)) + (1 - 1e-7 if is_whole_day else 1e-7)
    return range(quotes.bar_at(str(first)), int(quotes.market.clock.searchsorted(end, "right")))


def _replaced(
    orders: Sequence[Order], fills: Sequence[Execution], covered: range, factors: Floats
) -> Iterator[Order]:
    """The orders, all given before an export was read, for which its fills stand.

    Those are the ones assumed to fill on its dates. An order just outside them joins if that
    matches the fills better, since it may have been carried out a little late or early.
    """

    def size(each: Order | Execution) -> float:
        return float(each.shares / factors[each.leg, min(each.bar, factors.shape[1] - 1)])

    last = covered.stop - 1
    given_last = {(order.leg, order.shares > 0) for order in orders if order.bar == last}
    # With no sign of them, the last evening's orders may still have been carried out next day.
    is_whole = any(f.bar == last and (f.leg, f.shares > 0) in given_last for f in fills)
    near = [o for o in orders if o.priced >= covered.start - NEAR_BARS and o.bar <= last + 1]
    for leg in {order.leg for order in near}:
        own, done = [o for o in near if o.leg == leg], sum(size(f) for f in fills if f.leg == leg)
        start = sum(order.priced < covered.start for order in own)
        stop = sum(order.priced <= last and (order.bar < last or is_whole) for order in own)
        totals = np.r_[0.0, np.cumsum([size(order) for order in own])]
        has_fills, noise = any(fill.leg == leg for fill in fills), 1e-9 * np.abs(totals).max()
        choices = product(range(start, -1, -1), range(max(start, stop), len(own) + 1))
        misses = {(a, b): abs(totals[b] - totals[a] - done) for a, b in choices}
        least = min(misses.values()) + noise if has_fills else math.inf
        begin, end = next(choice for choice, miss in misses.items() if miss <= least)
        yield from own[begin:end]


def _broker_cash(exports: Sequence[Export]) -> list[Adjustment]:
    kept: list[Adjustment] = []
    for export in exports:
        kinds, first, last = {e["kind"] for e in export["cash"]}, export["first"], export["last"]
        kept = [
            each
            for each in kept
            if each["kind"] not in kinds or not first[:10] <= each["date"][:10] <= last[:10]
        ] + export["cash"]
    return kept


def _payments(records: Records, cash: Sequence[Adjustment], quotes: Quotes) -> list[Payment]:
    """A deposit that the user recorded and the broker lists counts once."""

    def payment(each: Adjustment, source: str) -> Payment:
        bar = max(quotes.bar_at(each["date"]), quotes.first)
        return Payment(bar, each["kind"], each["symbol"], each["amount"], source)

    own = [payment(each, "you") for each in records.entered if each["kind"] == "deposit"]
    payments, unmatched = list(own), own
    for listed in (payment(each, "broker") for each in cash):
        twins = [
            at
            for at, each in enumerate(unmatched)
            if listed.kind == "deposit"
            and abs(each.amount - listed.amount) < 0.005
            and abs(each.bar - listed.bar) <= NEAR_BARS
        ]
        unmatched = [each for at, each in enumerate(unmatched) if at not in twins[:1]]
        payments += [] if twins else [listed]
    return payments


def _drop_paid(dividends: Floats, cash: Sequence[Adjustment], quotes: Quotes) -> None:
    """A broker's payment stands for the last dividend before it."""
    paid = {(each["symbol"], each["date"][:10]) for each in cash if each["kind"] == "dividend"}
    known = dividends != 0
    for symbol, date in paid:
        days = day_number(date) - quotes.market.clock
        is_due = known[quotes.legs[symbol]] & (days >= _PAID_WITHIN[0]) & (days <= _PAID_WITHIN[1])
        dividends[quotes.legs[symbol], np.flatnonzero(is_due)[-1:]] = 0.0


def schedule_of(records: Records, quotes: Quotes, account: AccountSettings) -> Schedule:
    splits, dividends = (
        _actions(records, quotes, "split", 1.0),
        _actions(records, quotes, "dividend", 0.0),
    )
    answers = [(n, quotes.bars[each["date"]], each["orders"]) for n, each in records.in_force()]
    orders, factors = orders_of(answers, quotes, account), split_factors(splits)
    exports = {n: each["export"] for n, each in enumerate(records.evenings) if each["export"]}
    trades: list[tuple[str, Execution]] = []
    gone, earns = set[Order](), np.ones(len(quotes.market), bool)
    numbers, priced = (
        np.array([getattr(o, n) for o in orders], int) for n in ("evening", "priced")
    )
    for number, export in exports.items():
        covered, (first, last) = (
            _covers(export, quotes),
            (export["first"][:10], export["last"][:10]),
        )
        if any(each["kind"] == "interest" for each in export["cash"]):
            earns[covered.start : covered.stop] = False
        if export["lists_trades"]:
            fills = [_execution(number, trade, quotes, splits) for trade in export["fills"]]
            trades = [(day, fill) for day, fill in trades if not first <= day <= last]
            trades += zip((trade["date"][:10] for trade in export["fills"]), fills, strict=True)
            before = np.flatnonzero((numbers < number) & (priced >= covered.start - NEAR_BARS))
            gone.update(_replaced([orders[at] for at in before], fills, covered, factors))
    cash = _broker_cash(list(exports.values()))
    _drop_paid(dividends, cash, quotes)
    return Schedule(
        [order for order in orders if order not in gone],
        [fill for _, fill in trades],
        _payments(records, cash, quotes),
        splits,
        dividends,
        {
            quotes.bars[e["date"]]: (n, e["stated"])
            for n, e in enumerate(records.evenings)
            if e["stated"] is not None
        },
        earns,
    )
