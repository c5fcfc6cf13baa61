"""A journal's account, bar by bar. It is worked out from the records each time, never stored."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from kalmanbt.account import Rates, borrow_fee, interest
from kalmanbt.engines.compiled import Balance, trading_cost
from kalmanbt.journal._facts import Shares
from kalmanbt.journal._quotes import Quotes
from kalmanbt.journal._schedule import Execution, Order, Payment, Schedule, cumulative_splits
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings

_Event = TypeVar("_Event", Order, Execution, Payment)

# Where a fill comes from: an order taken as filled, a broker's export, or holdings that differed.
ASSUMED = "assumed"
BROKER = "broker"
STATED = "holdings"

# A remainder below this fraction of the shares traded is rounding, and not a position.
_DUST = 1e-9


class Fill(NamedTuple):
    """A purchase or sale in the journal's account, at the price of `bar`.

    It first shows in the equity of the bar `booked`, which is the next one for an assumed fill at
    the close. `source` is `ASSUMED`, `BROKER` or `STATED`.
    """

    bar: int
    booked: int
    leg: int
    shares: float
    price: float
    fee: float
    source: str


def _group_by_bar(events: Iterable[_Event]) -> defaultdict[int, list[_Event]]:
    """Sort events into a list for each bar. A bar with no events gives an empty list."""
    by_bar = defaultdict(list)
    for event in events:
        by_bar[event.bar].append(event)
    return by_bar


class Cashbook:
    """A journal's account, replayed from its schedule between the opening and the latest bar.

    These arrays hold money by bar, as of the bar's close and before that evening's orders:

        equity      cash plus the value of the shares
        deposits    cash paid in, or taken out if negative
        gains       all other changes of equity
        fees        all costs but slippage
        income      dividends and interest

    `cash`, and the shares `held` of each leg, are those of the last bar. `waiting` has each leg's
    shares that are ordered but still to be filled. `fills` and `payments` list what was booked.
    """

    def __init__(self, schedule: Schedule, quotes: Quotes, account: AccountSettings) -> None:
        self._schedule = schedule
        self._quotes = quotes
        self._cost_rates = Balance.of(account)
        self._interest_rates = Rates.of(account, quotes.market)
        self._fill_timing = account.fill
        self._open_orders: list[Order] = []

        self.split_factors = cumulative_splits(schedule.splits)
        self.cash = account.cash
        self.held = np.zeros(len(quotes.legs))
        self.waiting = np.zeros(len(quotes.legs))
        self.equity = np.full(len(quotes.market), account.cash)
        self.deposits, self.fees, self.income = np.zeros((3, len(quotes.market)))
        self.fills: list[Fill] = []
        self.payments: list[Payment] = []

        self._replay()
        self.gains = np.diff(self.equity, prepend=account.cash) - self.deposits

    def _replay(self) -> None:
        """Book every bar's events in turn, and then count the shares that are still waiting."""
        schedule = self._schedule
        quotes = self._quotes
        orders = _group_by_bar(schedule.orders)
        executions = _group_by_bar(schedule.executions)
        payments = _group_by_bar(schedule.payments)

        for bar in range(quotes.first, quotes.last + 1):
            if bar > quotes.first:
                self._advance_to(bar)
            for real in executions[bar]:
                self._book_fill(Fill(bar, bar, real.leg, real.shares, real.price, real.fee, BROKER))
            for payment in payments[bar]:
                self._book_payment(payment)
            if bar in schedule.stated_holdings:
                evening, stated = schedule.stated_holdings[bar]
                imported_later = [real for real in executions[bar] if real.evening > evening]
                self._adopt_holdings(bar, stated, imported_later)
            self.equity[bar] = self.cash + self.held @ quotes.close[:, bar]
            self._open_orders += orders[bar]

        for order in self._open_orders:
            self.waiting[order.leg] += self._shares_on(order, quotes.last)
        for real in executions[quotes.last + 1]:  # The broker filled these after the last bar.
            self.waiting[real.leg] += real.shares

    def _shares_on(self, order: Order, bar: int) -> float:
        """Return an order's shares as they count on `bar`, after any splits since it was given."""
        factors = self.split_factors[order.leg]
        return float(order.shares * (factors[bar] / factors[order.bar]))

    def _book_fill(self, fill: Fill) -> None:
        """Pay for a fill and its fee, and change the shares held."""
        self.cash -= fill.shares * fill.price + fill.fee
        held = self.held[fill.leg] + fill.shares
        self.held[fill.leg] = held if abs(held) > _DUST * abs(fill.shares) else 0.0
        self.fees[fill.booked] += fill.fee
        self.fills.append(fill)

    def _book_payment(self, payment: Payment) -> None:
        """Add a payment to the cash, and count it among the fees, the deposits or the income."""
        self.cash += payment.amount
        if payment.kind == "fee":
            self.fees[payment.bar] -= payment.amount
        elif payment.kind == "deposit":
            self.deposits[payment.bar] += payment.amount
        else:
            self.income[payment.bar] += payment.amount
        self.payments.append(payment)

    def _assume_fills(self, bar: int, booked: int, prices: Floats) -> None:
        """Fill the open orders that are due by `bar`, at its `prices` and the settings' costs.

        As in a backtest, a leg's orders that fall due together are netted.
        """
        due = defaultdict[int, float](float)
        for order in self._open_orders:
            if order.fill_bar <= bar:
                due[order.leg] += self._shares_on(order, bar)
        self._open_orders = [order for order in self._open_orders if order.fill_bar > bar]

        rates = self._cost_rates
        for leg, shares in due.items():
            if not shares:
                continue
            quote = float(prices[leg, bar])
            gross = abs(shares) * quote
            net = shares * quote
            # Slippage goes into the price, and the remaining cost is the fee.
            slippage = trading_cost(0.0, rates.slippage, gross, net)
            fee = trading_cost(rates.cost, rates.slippage, gross, net) - slippage
            price = quote + slippage / shares
            self._book_fill(Fill(bar, booked, leg, shares, price, fee, ASSUMED))

    def _advance_to(self, bar: int) -> None:
        """Book the assumed fills, interest, borrow fees, dividends and splits since the last bar.

        Fills at the last close come first, since whoever holds a position overnight pays for it.
        """
        schedule = self._schedule
        quotes = self._quotes
        market = quotes.market
        if self._fill_timing == "close":
            self._assume_fills(bar - 1, bar, quotes.close)

        if self._interest_rates is not None and schedule.accrues_interest[bar]:
            earned = float(interest(self.cash, *(rate[bar] for rate in self._interest_rates)))
            self.cash += earned
            self.income[bar] = earned

        if borrow_rate := self._cost_rates.borrow:
            days = market.day_numbers[bar] - market.day_numbers[bar - 1]
            for leg in np.flatnonzero(self.held < 0):
                fee = borrow_fee(self.held[leg], quotes.close[leg, bar - 1], borrow_rate, days)
                self.cash -= fee
                self.fees[bar] += fee

        dividends = self.held * schedule.dividends[:, bar]
        for leg in dividends.nonzero()[0]:
            amount = float(dividends[leg])
            self._book_payment(Payment(bar, "dividend", market.symbols[leg], amount, ASSUMED))
        self.held *= schedule.splits[:, bar]

        if self._fill_timing != "close":
            prices = quotes.open if self._fill_timing == "next-open" else quotes.close
            self._assume_fills(bar, bar, prices)

    def _adopt_holdings(
        self, bar: int, stated: Shares, imported_later: Sequence[Execution]
    ) -> None:
        """Take the shares that the user `stated`. A difference is traded at the close, for no fee.

        That day's fills that were `imported_later` may have come after the holdings were stated.
        A difference that the last few of them explain is therefore left alone.
        """
        for symbol, shares in stated.items():
            leg = self._quotes.legs[symbol]
            difference = shares - float(self.held[leg])

            newest_first = [real.shares for real in reversed(imported_later) if real.leg == leg]
            filled_since = np.cumsum([0.0, *newest_first])
            rounding = _DUST * (abs(shares) + np.abs(filled_since).max())
            if np.abs(difference + filled_since).min() <= rounding:
                continue

            price = float(self._quotes.close[leg, bar])
            self._book_fill(Fill(bar, bar, leg, difference, price, 0.0, STATED))
            self.held[leg] = shares
            self._reduce_open_orders(bar, leg, difference)

    def _reduce_open_orders(self, bar: int, leg: int, shares: float) -> None:
        """Count `shares` that turned up in a leg's holdings as its open orders, filled early.

        Only orders in the same direction are reduced, oldest first.
        """
        for index, order in enumerate(self._open_orders):
            if order.leg != leg:
                continue
            ordered = self._shares_on(order, bar)
            fraction_filled = shares / ordered
            if fraction_filled > 0:
                shares -= min(fraction_filled, 1.0) * ordered
                remaining = order.shares * max(1 - fraction_filled, 0.0)
                self._open_orders[index] = order._replace(shares=remaining)
        self._open_orders = [order for order in self._open_orders if order.shares]
