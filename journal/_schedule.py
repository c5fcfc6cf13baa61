"""Turn a journal's records into a schedule of what happens to its account on each bar.

What a broker reports replaces what was assumed, and a later export replaces an earlier one.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.account import booking_bars
from kalmanbt.journal._chain import SAME_EVENT, shows_split
from kalmanbt.journal._facts import DAY_PART, Adjustment, Export, Records, Shares, Trade
from kalmanbt.journal._quotes import Quotes, day_number
from kalmanbt.numerics import Bools, Floats
from kalmanbt.settings import AccountSettings

# An order may be carried out this many bars from when the terms say, and a deposit dated so.
NEAR_BARS = 5
# A broker's payment is for a dividend if it comes this many days after the ex-date.
_EARLIEST_PAYMENT_DAYS = -3
_LATEST_PAYMENT_DAYS = 90
# A fill may be in the shares of before a split that is dated up to this many bars earlier.
_SPLIT_SEARCH_BARS = 4 * NEAR_BARS
# A margin for comparing day numbers, of about a hundredth of a second.
_INSTANT_DAYS = 1e-7
_HALF_CENT = 0.005


class Order(NamedTuple):
    """An order that the journal gave at the close of `bar`, to fill at the price of `fill_bar`.

    `evening` is the index of the evening that gave it. `shares` are as counted on `bar`.
    """

    evening: int
    bar: int
    leg: int
    shares: float
    fill_bar: int


class Execution(NamedTuple):
    """A broker's fill, placed on a bar. `evening` is the index of the evening that imported it."""

    evening: int
    bar: int
    leg: int
    shares: float
    price: float
    fee: float


class Payment(NamedTuple):
    """A deposit, dividend, interest payment or fee, placed on a bar.

    `amount` is the cash that came in, so a fee is negative. `source` says who reported it: "you",
    "broker", or "assumed" for a dividend that is worked out from the shares held.
    """

    bar: int
    kind: str
    symbol: str
    amount: float
    source: str


@dataclass(frozen=True)
class Schedule:
    """Everything that happens to a journal's account, placed on the bars for a `Cashbook`."""

    # The orders that are assumed to fill, because no broker's export speaks for them.
    orders: Sequence[Order]
    executions: Sequence[Execution]
    payments: Sequence[Payment]
    # As (leg, bar): new shares for one old, and the cash for each share held the bar before.
    splits: Floats
    dividends: Floats
    # By bar: the index of the evening on which the user stated holdings, and those holdings.
    stated_holdings: dict[int, tuple[int, Shares]]
    # The bars on which the settings' rates of interest apply, since the broker lists none.
    accrues_interest: Bools


def schedule_orders(
    evenings: Sequence[tuple[int, int, Shares]], quotes: Quotes, account: AccountSettings
) -> list[Order]:
    """List the evenings' orders, each with the bar whose price fills it on the account's terms.

    `evenings` has each one's index, its bar, and the shares that it ordered.
    """
    # As (leg, bar), or one row for all legs. A fill at the close is booked a bar after its price.
    fill_bars = booking_bars(account, quotes.market)
    if account.fill == "close":
        fill_bars = fill_bars - 1

    orders = []
    for number, bar, ordered in evenings:
        for symbol, shares in ordered.items():
            leg = quotes.legs[symbol]
            fill_bar = int(fill_bars[leg % len(fill_bars), bar])
            orders.append(Order(number, bar, leg, shares, fill_bar))
    return orders


def _corporate_actions(records: Records, quotes: Quotes, kind: str) -> Floats:
    """Lay out the splits or the dividends, as `kind` says, in a (leg, bar) array.

    A bar with no split has 1, and one with no dividend has 0. If the user recorded an action that
    the prices showed too, it counts once, with the user's amount and the prices' date.
    """

    def select_kind(adjustments: Sequence[Adjustment]) -> list[Adjustment]:
        return [
            action
            for action in adjustments
            if action["kind"] == kind and action["symbol"] in quotes.legs
        ]

    actions = select_kind(records.found_in_prices)
    for entry in select_kind(records.entries_in_force):
        day = day_number(entry["date"])
        matches = [
            action
            for action in actions
            if action["symbol"] == entry["symbol"]
            and abs(day_number(action["date"]) - day) <= SAME_EVENT.days
        ]
        if matches:
            actions = [action for action in actions if action != matches[0]]
            actions.append(entry | {"date": matches[0]["date"]})
        else:
            actions.append(entry)

    amounts = np.full(quotes.close.shape, 1.0 if kind == "split" else 0.0)
    for action in actions:
        leg = quotes.legs[action["symbol"]]
        bar = quotes.bar_at(action["date"], leg)
        if not quotes.first < bar <= quotes.last:
            continue
        if kind == "split":
            amounts[leg, bar] *= action["amount"]
        else:
            amounts[leg, bar] += action["amount"]
    return amounts


def cumulative_splits(splits: Floats) -> Floats:
    """Count the shares that one share held at the start has become, as (leg, bar).

    There is one more column than bars. It stands for all bars after the last.
    """
    factors = splits.cumprod(axis=1)
    return np.hstack([factors, factors[:, -1:]])


def _execution(evening: int, trade: Trade, quotes: Quotes, splits: Floats) -> Execution:
    """Place a broker's trade on its bar, with its shares and price as that bar counts them.

    Adjusted prices alone do not show on which day a split fell, so the journal may have dated one
    too early. A trade whose price is from before a recent split is converted.
    """
    leg = quotes.legs[trade["symbol"]]
    bar = quotes.bar_at(trade["date"])
    price = trade["price"]

    ratio = 1.0
    recent = splits[leg, max(bar - _SPLIT_SEARCH_BARS, 0) : bar + 1]
    for split in recent[recent != 1].tolist():
        if shows_split(quotes.close[leg, min(bar, quotes.last)] / price, split):
            ratio = split
    return Execution(evening, bar, leg, trade["shares"] * ratio, price / ratio, trade["fee"])


def _covered_bars(export: Export, quotes: Quotes) -> range:
    """Find the bars that an export covers. If it ends on a date with no time, that day is whole."""
    first = pd.Timestamp(export["first"]).normalize()
    last = pd.Timestamp(export["last"])
    is_whole_day = last == last.normalize()
    end = day_number(str(last)) + (1 - _INSTANT_DAYS if is_whole_day else _INSTANT_DAYS)
    return range(quotes.bar_at(str(first)), int(quotes.market.clock.searchsorted(end, "right")))


def _replaced_orders(
    orders: Sequence[Order], fills: Sequence[Execution], covered: range, split_factors: Floats
) -> Iterator[Order]:
    """Yield the orders whose assumed fills are replaced by the real `fills` of one export.

    Those are the orders that were assumed to fill on its `covered` bars. An order just outside them
    joins if that matches the fills better, since it may have been carried out a little late or
    early. All the `orders` were given before the export was read, and are oldest first.
    """

    def shares_before_splits(deal: Order | Execution) -> float:
        bar = min(deal.bar, split_factors.shape[1] - 1)
        return float(deal.shares / split_factors[deal.leg, bar])

    # With no sign of them, the last evening's orders may still have been carried out next day.
    last = covered.stop - 1
    last_sides = {(order.leg, order.shares > 0) for order in orders if order.bar == last}
    shows_last_orders = any(
        fill.bar == last and (fill.leg, fill.shares > 0) in last_sides for fill in fills
    )
    nearby = [
        order
        for order in orders
        if order.fill_bar >= covered.start - NEAR_BARS and order.bar <= last + 1
    ]

    for leg in {order.leg for order in nearby}:
        leg_orders = [order for order in nearby if order.leg == leg]
        filled = sum(shares_before_splits(fill) for fill in fills if fill.leg == leg)
        has_fills = any(fill.leg == leg for fill in fills)

        # The export certainly replaces leg_orders[start:stop].
        start = sum(order.fill_bar < covered.start for order in leg_orders)
        stop = sum(
            order.fill_bar <= last and (order.bar < last or shows_last_orders)
            for order in leg_orders
        )

        # Widen that slice at either end, and take the first whose total is closest to the fills'.
        totals = np.r_[0.0, np.cumsum([shares_before_splits(order) for order in leg_orders])]
        noise = 1e-9 * np.abs(totals).max()
        slices = product(range(start, -1, -1), range(max(start, stop), len(leg_orders) + 1))
        misses = {(begin, end): abs(totals[end] - totals[begin] - filled) for begin, end in slices}
        allowed_miss = min(misses.values()) + noise if has_fills else math.inf
        begin, end = next(bounds for bounds, miss in misses.items() if miss <= allowed_miss)
        yield from leg_orders[begin:end]


def _broker_cash(exports: Iterable[Export]) -> list[Adjustment]:
    """Merge the cash payments of exports, which are given oldest first.

    On its own dates, a later export replaces the earlier payments of each kind that it lists.
    """
    payments: list[Adjustment] = []
    for export in exports:
        listed_kinds = {payment["kind"] for payment in export["cash"]}
        first_day = export["first"][DAY_PART]
        last_day = export["last"][DAY_PART]
        payments = [
            payment
            for payment in payments
            if payment["kind"] not in listed_kinds
            or not first_day <= payment["date"][DAY_PART] <= last_day
        ]
        payments += export["cash"]
    return payments


def _payments(records: Records, broker_cash: Sequence[Adjustment], quotes: Quotes) -> list[Payment]:
    """List the user's deposits and the broker's payments. A deposit that both have counts once."""

    def place_on_bar(adjustment: Adjustment, source: str) -> Payment:
        bar = max(quotes.bar_at(adjustment["date"]), quotes.first)
        return Payment(bar, adjustment["kind"], adjustment["symbol"], adjustment["amount"], source)

    payments = [
        place_on_bar(entry, "you")
        for entry in records.entries_in_force
        if entry["kind"] == "deposit"
    ]
    unmatched_deposits = list(payments)
    for adjustment in broker_cash:
        listed = place_on_bar(adjustment, "broker")
        matches = [
            deposit
            for deposit in unmatched_deposits
            if listed.kind == "deposit"
            and abs(deposit.amount - listed.amount) < _HALF_CENT
            and abs(deposit.bar - listed.bar) <= NEAR_BARS
        ]
        if matches:
            unmatched_deposits.remove(matches[0])
        else:
            payments.append(listed)
    return payments


def _drop_paid_dividends(
    dividends: Floats, broker_cash: Sequence[Adjustment], quotes: Quotes
) -> None:
    """Zero, in place, each assumed dividend that the broker has paid, so that it counts once.

    A broker's payment stands for the symbol's last dividend before it.
    """
    paid = {
        (payment["symbol"], payment["date"][DAY_PART])
        for payment in broker_cash
        if payment["kind"] == "dividend"
    }
    is_ex_date = dividends != 0
    for symbol, date in paid:
        leg = quotes.legs[symbol]
        days_after = day_number(date) - quotes.market.clock
        is_in_time = (days_after >= _EARLIEST_PAYMENT_DAYS) & (days_after <= _LATEST_PAYMENT_DAYS)
        dividends[leg, np.flatnonzero(is_ex_date[leg] & is_in_time)[-1:]] = 0.0


def _reconcile_fills(
    orders: Sequence[Order], exports: Mapping[int, Export], quotes: Quotes, splits: Floats
) -> tuple[list[Order], list[Execution]]:
    """Return the orders that are still assumed to fill, and the broker's fills that count.

    `exports` are keyed by the index of the evening that imported them, oldest first.
    """
    split_factors = cumulative_splits(splits)
    order_evenings = np.array([order.evening for order in orders], int)
    fill_bars = np.array([order.fill_bar for order in orders], int)
    dated_fills: list[tuple[str, Execution]] = []
    replaced: set[Order] = set()

    for number, export in exports.items():
        if not export["lists_trades"]:
            continue
        fills = [_execution(number, trade, quotes, splits) for trade in export["fills"]]
        days = [trade["date"][DAY_PART] for trade in export["fills"]]
        first_day = export["first"][DAY_PART]
        last_day = export["last"][DAY_PART]
        dated_fills = [(day, fill) for day, fill in dated_fills if not first_day <= day <= last_day]
        dated_fills += zip(days, fills, strict=True)

        covered = _covered_bars(export, quotes)
        is_candidate = (order_evenings < number) & (fill_bars >= covered.start - NEAR_BARS)
        candidates = [orders[index] for index in np.flatnonzero(is_candidate).tolist()]
        replaced.update(_replaced_orders(candidates, fills, covered, split_factors))

    assumed = [order for order in orders if order not in replaced]
    return assumed, [fill for _, fill in dated_fills]


def _bars_with_assumed_interest(exports: Iterable[Export], quotes: Quotes) -> Bools:
    """Mark the bars whose interest is estimated, since no broker's export of them lists any."""
    is_assumed = np.ones(len(quotes.market), bool)
    for export in exports:
        if any(payment["kind"] == "interest" for payment in export["cash"]):
            covered = _covered_bars(export, quotes)
            is_assumed[covered.start : covered.stop] = False
    return is_assumed


def build_schedule(records: Records, quotes: Quotes, account: AccountSettings) -> Schedule:
    """Place all that a journal's records say on the bars, with each event counted once."""
    splits = _corporate_actions(records, quotes, "split")
    dividends = _corporate_actions(records, quotes, "dividend")

    evenings = [
        (number, quotes.bars[evening["date"]], evening["orders"])
        for number, evening in records.evenings_in_force()
    ]
    exports = {
        number: evening["export"]
        for number, evening in enumerate(records.evenings)
        if evening["export"]
    }
    orders = schedule_orders(evenings, quotes, account)
    assumed_orders, executions = _reconcile_fills(orders, exports, quotes, splits)

    broker_cash = _broker_cash(exports.values())
    _drop_paid_dividends(dividends, broker_cash, quotes)

    stated_holdings = {
        quotes.bars[evening["date"]]: (number, evening["stated"])
        for number, evening in enumerate(records.evenings)
        if evening["stated"] is not None
    }
    return Schedule(
        orders=assumed_orders,
        executions=executions,
        payments=_payments(records, broker_cash, quotes),
        splits=splits,
        dividends=dividends,
        stated_holdings=stated_holdings,
        accrues_interest=_bars_with_assumed_interest(exports.values(), quotes),
    )
