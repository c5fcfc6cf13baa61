"""Backtrader's broker, with our fills and fees, and a record of all it books."""

from bisect import bisect_left
from typing import NamedTuple

import backtrader as bt

from kalmanbt.rules._sizing import borrow_fee
from kalmanbt.settings._groups import BPS, AccountSettings


class Entry(NamedTuple):
    """A fill at the price of `bar`, or with no shares, a borrow fee. `price` includes slippage."""

    bar: int
    leg: int
    shares: float
    price: float
    commission: float = 0.0
    slippage: float = 0.0
    borrow: float = 0.0


class Placed(NamedTuple):
    """An order as a strategy gave it."""

    bar: int
    leg: int
    shares: float
    kind: str
    prices: tuple[float | None, float | None]


def _bar_of(order: bt.Order) -> int:
    return bisect_left(order.data.lines.datetime.array, order.created.dt)


class AccountBroker(bt.brokers.BackBroker):
    """With `lends`, cash may dip below zero as in a margin account, so no leg is ever refused.

    The built-in strategies need that: they invest all equity and pay costs on top.
    """

    def __init__(self, account: AccountSettings, lends: bool) -> None:
        super().__init__()
        self.account, self.lends = account, lends
        self.entries: list[Entry] = []
        self.placed: list[Placed] = []
        self.refused: list[Placed] = []
        self.notes: list[str] = []
        self._at_last_close = account.fill == "close"
        self.set_cash(account.cash)
        self.set_checksubmit(not lends)
        self.set_coc(self._at_last_close)
        self.setcommission(commission=account.cost_bps * BPS, percabs=True)
        # Without slip_out, slippage is capped at the bar's range, and vanishes on close-only bars.
        self.set_slippage_perc(account.slippage_bps * BPS, slip_open=True, slip_out=True)

    def _describe(self, order: bt.Order) -> Placed:
        prices = (order.p.price, order.p.pricelimit)
        leg = order.data.p.leg
        return Placed(_bar_of(order), leg, order.created.size, order.getordername(), prices)

    def submit(self, order: bt.Order, check: bool = True) -> bt.Order:
        self.placed.append(self._describe(order))
        return super().submit(order, check)

    def notify(self, order: bt.Order) -> None:
        if order.status in (order.Margin, order.Rejected):
            self.refused.append(self._describe(order))
        super().notify(order)

    def _try_exec_market(self, order: bt.Order, popen: float, phigh: float, plow: float) -> None:
        if len(order.data) - 1 - _bar_of(order) > self.account.delay or self.p.coo:
            price = order.data.close[0] if self.account.fill == "next-close" else popen
            super()._try_exec_market(order, price, phigh, plow)

    def _try_exec_close(self, order: bt.Order, pclose: float) -> None:
        slip = self._slip_up if order.isbuy() else self._slip_down
        super()._try_exec_close(order, slip(pclose, pclose))

    def _execute(
        self, order: bt.Order, ago: int | None = None, price: float | None = None, **rest: object
    ) -> object:
        if ago is None or price is None:
            return super()._execute(order, ago, price, **rest)
        done, loan = order.executed, 0.0
        shares, commission = done.size, done.comm
        if self.lends:
            loan = max(3 * abs(done.remsize) * price - self.cash, 0.0)
        self.cash += loan
        super()._execute(order, ago, price, **rest)
        self.cash -= loan
        if shares := done.size - shares:
            slip = self.p.slip_perc if order.exectype in _SLIPPING else 0.0
            quote = price / (1 + slip if shares > 0 else 1 - slip)
            bar = _bar_of(order) if rest.get("dtcoc") else len(order.data) - 1 + ago
            fees = done.comm - commission, shares * (price - quote)
            self.entries.append(Entry(bar, order.data.p.leg, shares, price, *fees))
        return None

    def _charge_borrow(self) -> None:
        # Backtrader's own interest counts whole days at the entry price: nothing, intraday.
        for data, position in self.positions.items():
            if position.size < 0 and len(data) > 1:
                days, rate = data.datetime[0] - data.datetime[-1], self.account.borrow_bps * BPS
                fee = borrow_fee(position.size, data.close[-1], rate, days)
                self.cash -= fee
                self.entries.append(Entry(len(data) - 1, data.p.leg, 0.0, 0.0, borrow=fee))

    def next(self) -> None:
        # Whoever holds the position overnight pays: for fills at the last close, the new one.
        borrows = self.account.borrow_bps > 0
        if borrows and not self._at_last_close:
            self._charge_borrow()
        if self.pending or self.submitted or self._toactivate or not self.lends:
            super().next()
        if borrows and self._at_last_close:
            self._charge_borrow()
        if not self.lends:
            self._get_value()
            return
        # Our strategies hold plain shares, which saves the stock broker's futures accounting.
        value = self.cash
        for data, position in self.positions.items():
            if position.size:
                value += position.size * data.lines.close[0]
        self._value = value


_SLIPPING = (bt.Order.Market, bt.Order.Close, bt.Order.Stop, bt.Order.StopTrail)
