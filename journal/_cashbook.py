"""A journal's account, bar by bar. It is worked out from the records each time, never stored."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from kalmanbt.account import Rates, borrow_fee, interest
from kalmanbt.engines.compiled import Balance, trading_cost
from kalmanbt.journal._facts import Shares
from kalmanbt.journal._quotes import Quotes
from kalmanbt.journal._schedule import Execution, Order, Payment, Schedule, split_factors
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings

_Event = TypeVar("_Event", Execution, Payment)
ASSUMED, BROKER, STATED = "assumed", "broker", "holdings"
# What is left of a position that fractions of shares have closed.
_DUST = 1e-9


class Fill(NamedTuple):
    """At the price of `bar`. It first shows in the equity of `booked`."""

    bar: int
    booked: int
    leg: int
    shares: float
    price: float
    fee: float
    source: str


def _by_bar(events: Iterable[_Event]) -> defaultdict[int, list[_Event]]:
    by_bar = defaultdict(list)
    for event in events:
        by_bar[event.bar].append(event)
    return by_bar


class Cashbook:
    """Arrays by bar hold what was so at its close, before that evening's orders.

    `flows` are deposits, and `gains` all other changes of equity. `fees` are all costs but
    slippage, and `income` is dividends and interest. `cash` and `held` are those of the last
    bar, and `waiting` the shares still to be filled.
    """

    def __init__(self, schedule: Schedule, quotes: Quotes, account: AccountSettings) -> None:
        self._schedule, self._quotes, self._terms = schedule, quotes, Balance.of(account)
        self._rates, self._fill = Rates.of(account, quotes.market), account.fill
        self.factors = split_factors(schedule.splits)
        self.cash, self.held = account.cash, np.zeros(len(quotes.legs))
        self.equity = np.full(len(quotes.market), account.cash)
        self.flows, self.fees, self.income = np.zeros((3, len(quotes.market)))
        self.fills: list[Fill] = []
        self.payments: list[Payment] = []
        self._open: list[Order] = []
        given, executions = defaultdict[int, list[Order]](list), _by_bar(schedule.executions)
        for order in schedule.orders:
            given[order.bar].append(order)
        payments = _by_bar(schedule.payments)
        for bar in range(quotes.first, quotes.last + 1):
            if bar > quotes.first:
                self._overnight(bar)
            for each in executions[bar]:
                self._book(Fill(bar, bar, *each[2:], BROKER))
            for payment in payments[bar]:
                self._pay(payment)
            if bar in schedule.stated:
                evening, stated = schedule.stated[bar]
                self._restate(bar, stated, [e for e in executions[bar] if e.evening > evening])
            self.equity[bar] = self.cash + self.held @ quotes.close[:, bar]
            self._open += given[bar]
        self.gains = np.diff(self.equity, prepend=account.cash) - self.flows
        self.waiting = np.zeros(len(self.held))
        for order in self._open:
            self.waiting[order.leg] += self._shares_on(order, quotes.last)
        for each in executions[quotes.last + 1]:
            self.waiting[each.leg] += each.shares

    def _shares_on(self, order: Order, bar: int) -> float:
        factors = self.factors[order.leg]
        return float(order.shares * (factors[bar] / factors[order.bar]))

    def _book(self, fill: Fill) -> None:
        self.cash -= fill.shares * fill.price + fill.fee
        held = self.held[fill.leg] + fill.shares
        self.held[fill.leg] = held if abs(held) > _DUST * abs(fill.shares) else 0.0
        self.fees[fill.booked] += fill.fee
        self.fills.append(fill)

    def _pay(self, payment: Payment) -> None:
        self.cash += payment.amount
        if payment.kind == "fee":
            self.fees[payment.bar] -= payment.amount
        else:
            (self.flows if payment.kind == "deposit" else self.income)[payment.bar] += (
                payment.amount
            )
        self.payments.append(payment)

    def _assume_fills(self, bar: int, booked: int, quotes: Floats) -> None:
        """As in a backtest, orders that fall due together are netted."""
        due = defaultdict[int, float](float)
        for order in (order for order in self._open if order.priced <= bar):
            due[order.leg] += self._shares_on(order, bar)
        self._open = [order for order in self._open if order.priced > bar]
        for leg, shares in ((leg, shares) for leg, shares in due.items() if shares):
            quote = float(quotes[leg, bar])
            value, (cost, slippage, *_) = (abs(shares) * quote, shares * quote), self._terms
            slipped = trading_cost(0.0, slippage, *value)
            fee = trading_cost(cost, slippage, *value) - slipped
            self._book(Fill(bar, booked, leg, shares, quote + slipped / shares, fee, ASSUMED))

    def _overnight(self, bar: int) -> None:
        schedule, quotes, market = self._schedule, self._quotes, self._quotes.market
        if self._fill == "close":
            self._assume_fills(bar - 1, bar, quotes.close)
        if self._rates is not None and schedule.earns[bar]:
            earned = float(interest(self.cash, *(rate[bar] for rate in self._rates)))
            self.cash, self.income[bar] = self.cash + earned, earned
        days = market.day_numbers[bar] - market.day_numbers[bar - 1]
        for leg in np.flatnonzero(self.held < 0) if self._terms.borrow else ():
            fee = borrow_fee(self.held[leg], quotes.close[leg, bar - 1], self._terms.borrow, days)
            self.cash, self.fees[bar] = self.cash - fee, self.fees[bar] + fee
        paid = self.held * schedule.dividends[:, bar]
        for leg in paid.nonzero()[0]:
            self._pay(Payment(bar, "dividend", market.symbols[leg], float(paid[leg]), ASSUMED))
        self.held *= schedule.splits[:, bar]
        if self._fill != "close":
            self._assume_fills(bar, bar, quotes.open if self._fill == "next-open" else quotes.close)

    def _restate(self, bar: int, stated: Shares, later: Sequence[Execution]) -> None:
        """A difference is dealt at the close, for nothing. It may be an order done early.

        That day's fills that were imported `later` may have come after the holdings were stated.
        """
        for symbol, shares in stated.items():
            leg = self._quotes.legs[symbol]
            difference = shares - float(self.held[leg])
            since = np.cumsum([0.0, *(each.shares for each in reversed(later) if each.leg == leg)])
            if np.abs(difference + since).min() <= _DUST * (abs(shares) + np.abs(since).max()):
                continue
            price = float(self._quotes.close[leg, bar])
            self._book(Fill(bar, bar, leg, difference, price, 0.0, STATED))
            self.held[leg] = shares
            for at, order in enumerate(self._open):
                if order.leg == leg and (part := difference / self._shares_on(order, bar)) > 0:
                    difference -= min(part, 1.0) * self._shares_on(order, bar)
                    self._open[at] = order._replace(shares=order.shares * max(1 - part, 0.0))
            self._open = [order for order in self._open if order.shares]
