"""Backtrader's broker, with our fills and fees, and a record of all it books."""

import math
from array import array

import backtrader as bt

from kalmanbt import InputError
from kalmanbt.account import Rates, booking_bars, borrow_fee, interest, starting_bar
from kalmanbt.engines.books import Entry, Placed
from kalmanbt.engines.event._feed import leg_of
from kalmanbt.engines.event._strategy_terms import override_fees
from kalmanbt.feeds import Market
from kalmanbt.settings import BPS, AccountSettings

_MANY_POSITIONS = 8


class AccountBroker(bt.brokers.BackBroker):
    """With `lends`, cash may dip below zero as in a margin account, so no leg is ever refused.

    The built-in strategies need that: they invest all equity and pay costs on top. `bar` is the
    market's current bar, which the Cerebro keeps up to date. `values` and `flows` are by bar:
    equity, and the cash paid in before and after that bar's fills.
    """

    def __init__(self, market: Market, account: AccountSettings, lends: bool) -> None:
        super().__init__()
        self.market, self.account, self.lends = market, account, lends
        self.bar, self.is_before_open = -1, False
        self.starting_bar, self.rates = starting_bar(account, market), Rates.of(account, market)
        self._booked = booking_bars(account, market)
        self.is_trading = False
        self.interest: dict[int, float] = {}
        self.entries: list[Entry] = []
        self.placed: list[Placed] = []
        self.refused: list[Placed] = []
        self.notes: list[str] = []
        self.values, self.last_valued = array("d", [math.nan]) * len(market), -1
        self.flows: dict[int, tuple[float, float]] = {}
        self.orders_by_ref: dict[int, Placed] = {}
        self.wanted_cash, self.wanted_coc = account.cash, account.fill == "close"
        self._overridden: dict[bt.CommInfoBase, bt.CommInfoBase] = {}
        self._interest_booked: dict[bt.DataBase, float] = {}
        self._last_moment: dict[bt.DataBase, float] = {}
        self._cash_after: float | None = None
        self._added = self._slipped = 0.0
        self._is_matching = self._is_plain = False
        self.set_cash(account.cash)
        self.set_checksubmit(not lends)
        self.set_coc(self.wanted_coc)
        self.setcommission(commission=account.cost_bps * BPS, percabs=True)
        self._usual_scheme = self.comminfo[None]
        # Without slip_out, slippage is capped at the bar's range, and vanishes on close-only bars.
        self.set_slippage_perc(account.slippage_bps * BPS, slip_open=True, slip_out=True)

    @property
    def fill(self) -> str:
        """How market orders fill now."""
        if "fill" in self.account.given or self.wanted_coc == (self.account.fill == "close"):
            return self.account.fill
        return "close" if self.wanted_coc else "next-open"

    def set_coc(self, coc: bool) -> None:
        self.wanted_coc = bool(coc)
        super().set_coc(self.fill == "close")

    def set_cash(self, cash: float) -> None:
        if self.bar < 0:
            self.wanted_cash = cash
            cash = self.account.cash if "cash" in self.account.given else cash
        super().set_cash(cash)

    setcash = set_cash

    def own_scheme(self, data: bt.DataBase) -> bt.CommInfoBase:
        return super().getcommissioninfo(data)

    def getcommissioninfo(self, data: bt.DataBase) -> bt.CommInfoBase:
        scheme = self.own_scheme(data)
        if scheme not in self._overridden:
            self._overridden[scheme] = override_fees(scheme, self.account)
        return self._overridden[scheme]

    def _slip_up(self, pmax: float, price: float, doslip: bool = True, lim: bool = False) -> object:
        return self._slip(price, 1, super()._slip_up(pmax, price, doslip, lim))

    def _slip_down(
        self, pmin: float, price: float, doslip: bool = True, lim: bool = False
    ) -> object:
        return self._slip(price, -1, super()._slip_down(pmin, price, doslip, lim))

    def _slip(self, quote: float, side: int, by_strategy: float | None) -> float | None:
        is_ours = "slippage_bps" in self.account.given
        price = quote * (1 + side * self.account.slippage_bps * BPS) if is_ours else by_strategy
        self._slipped = 0.0 if price is None else price - quote
        return price

    def _leg(self, data: bt.DataBase) -> int:
        if (leg := leg_of(data)) is None:
            raise InputError(
                "The strategy trades a feed that it added itself. Name that file as a symbol, so "
                "that the report can follow it."
            )
        self.market.require_positive(leg)
        return leg

    def _describe(self, order: bt.Order, kind: str = "") -> Placed:
        given, is_market = order.p, order.exectype == order.Market
        prices = (given.price, given.pricelimit, given.trailamount, given.trailpercent, order.valid)
        at_once = (
            self.p.coo and self.fill == "next-open" if is_market else order.exectype != order.Close
        )
        early = bool(self.is_before_open and at_once) or order.exectype == order.Historical
        leg, kind = self._leg(order.data), kind or order.getordername()
        return Placed(max(self.bar, 0), leg, order.created.size, kind, prices, early)

    def submit(self, order: bt.Order, check: bool = True) -> bt.Order:
        self.orders_by_ref[order.ref] = placed = self._describe(order)
        if self.bar < self.starting_bar and self.starting_bar:
            self.notes.append("the orders that it gave before --trade-from were cancelled.")
            order.cancel()
            self.notify(order)
            return order
        self.placed.append(placed)
        return super().submit(order, check)

    def cancel(self, order: bt.Order, bracket: bool = False) -> bool:
        if not self._is_matching and getattr(order, "ref", None) in self.orders_by_ref:
            self.placed.append(self._describe(order, "Cancel"))
        return bool(super().cancel(order, bracket))

    def notify(self, order: bt.Order) -> None:
        if order.status in (order.Margin, order.Rejected):
            self.refused.append(self.orders_by_ref[order.ref])
        super().notify(order)

    def forget_finished(self) -> None:
        """For strategies with no linked orders. The first order of each leg is kept."""
        waiting = [order.ref for order in (*self.pending, *self.submitted) if order]
        self.orders_by_ref = {ref: self.orders_by_ref[ref] for ref in waiting}
        self._ocos: dict[int, int] = {ref: ref for ref in waiting}
        self._ocol.clear()
        for ref in self._pchildren.keys() - set(waiting):
            del self._pchildren[ref]
        firsts: dict[int, Placed] = {}
        for order in self.placed:
            firsts.setdefault(order.leg, order)
        self.placed = list(firsts.values())

    def _is_current(self, order: bt.Order) -> bool:
        """Whether the order's feed had a bar at the time of the order."""
        placed_at = self.market.clock[self.orders_by_ref[order.ref].bar]
        return bool(order.created.dt >= placed_at - 1e-8)

    def _try_exec(self, order: bt.Order) -> None:
        # The stock broker tries a feed's old bar again when another feed moves, though the
        # strategy has seen that bar.
        self._slipped, data = 0.0, order.data
        at_last_close = order.exectype == order.Market and self.p.coc and self._is_current(order)
        if at_last_close or self._last_moment.get(data) != data.datetime[0]:
            super()._try_exec(order)

    def _try_exec_market(self, order: bt.Order, popen: float, phigh: float, plow: float) -> None:
        if self.p.coc and not self._is_current(order):  # That close is long gone; take this one.
            order.created.dt, order.created.pclose = order.data.datetime[0], order.data.close[0]
            self.orders_by_ref[order.ref] = self.orders_by_ref[order.ref]._replace(bar=self.bar)
        placed = self.orders_by_ref[order.ref]
        if (
            self.p.coo
            or not self.lends
            or self.bar >= self._booked[placed.leg % len(self._booked), placed.bar]
        ):
            price = order.data.close[0] if self.fill == "next-close" else popen
            super()._try_exec_market(order, price, phigh, plow)

    def _try_exec_close(self, order: bt.Order, pclose: float) -> None:
        slip = self._slip_up if order.isbuy() else self._slip_down
        super()._try_exec_close(order, slip(pclose, pclose) or pclose)

    def _execute(
        self, order: bt.Order, ago: int | None = None, price: float | None = None, **rest: object
    ) -> object:
        if ago is None or price is None:
            return super()._execute(order, ago, price, **rest)
        data, done = order.data, order.executed
        self._book_interest()
        bits, cost_price = len(done.exbits), self.positions[data].price
        loan = max(3 * abs(done.remsize) * price - self.cash, 0.0) if self.lends else 0.0
        self.cash += loan
        super()._execute(order, ago, price, **rest)
        self.cash -= loan
        if len(done.exbits) > bits:
            bit, size = done.exbits[-1], self.getcommissioninfo(data).p.mult
            # Backtrader adds the interest so far to the commission of a closing fill.
            accrued = self._interest_booked.pop(data, 0.0) if data not in self.d_credit else 0.0
            fees = bit.comm - accrued, bit.size * self._slipped * size, 0.0
            extra = bit.pnl + bit.closed * (price - cost_price) * size
            placed = self.orders_by_ref[order.ref]
            bar = placed.bar if rest.get("dtcoc") else self.bar + ago
            self.entries.append(Entry(bar, placed.leg, bit.size, price, *fees, size, extra))
        return None

    def _book_interest(self) -> None:
        """That of the strategy's own commission scheme."""
        for data, total in self.d_credit.items():
            if new := total - self._interest_booked.get(data, 0.0):
                self._interest_booked[data] = total
                self.entries.append(Entry(self.bar, self._leg(data), 0.0, 0.0, borrow=new))

    def _charge_borrow(self) -> None:
        # Backtrader's own interest counts whole days at the entry price: nothing, intraday.
        market, bar, rate = self.market, self.bar, self.account.borrow_bps * BPS
        for data, position in self.positions.items():
            if position.size < 0 and bar > 0 and bar != self.last_valued:
                leg, days = self._leg(data), market.day_numbers[bar] - market.day_numbers[bar - 1]
                value = market.close[leg, bar - 1] * self.getcommissioninfo(data).p.mult
                fee = float(borrow_fee(position.size, value, rate, days))
                self.cash -= fee
                self.entries.append(Entry(bar, leg, 0.0, 0.0, borrow=fee))

    def _pay_interest(self) -> None:
        """From the bar after the first on which the strategy could trade."""
        bar = self.bar
        if self.rates and (self.is_trading or self.placed) and bar != self.last_valued:
            self.interest[bar] = float(interest(self.cash, *(rate[bar] for rate in self.rates)))
            self.cash += self.interest[bar]

    def _get_value(self, datas: object = None, lever: bool = False) -> object:
        if self._is_matching and self._is_plain and not (datas or self._cash_addition):
            self._value = self._value_of_shares()
            return self._value
        self._added += sum(self._cash_addition) if self._is_matching else 0.0
        return super()._get_value(datas, lever)

    def next(self) -> None:
        self.is_before_open, self._is_matching, self._added = False, True, 0.0
        if self.p.coc != (self.fill == "close"):  # It was set directly.
            self.set_coc(self.p.coc)
        # Between two calls, only the strategy can have changed the cash.
        paid_in = 0.0 if self._cash_after is None else self.cash - self._cash_after
        # Whoever holds the position overnight pays: for fills at the last close, the new one.
        borrows = self.account.borrow_bps > 0
        if not self.p.coc:
            self._pay_interest()
        if borrows and not self.p.coc:
            self._charge_borrow()
        self._is_plain = (
            self.lends and len(self.comminfo) == 1 and self.comminfo[None] is self._usual_scheme
        )
        if self.pending or self.submitted or self._toactivate or not self._is_plain:
            super().next()
            self._book_interest()
            if self._is_plain and len(self.positions) > _MANY_POSITIONS:
                for data in [data for data, position in self.positions.items() if not position]:
                    del self.positions[data]  # The stock broker visits every one, on every bar.
        if self.p.coc:
            self._pay_interest()
        if borrows and self.p.coc:
            self._charge_borrow()
        self._get_value()
        if paid_in or self._added:
            before, after = self.flows.get(self.bar, (0.0, 0.0))
            self.flows[self.bar] = before + paid_in, after + self._added
        if not self.lends:
            self._last_moment = {data: data.datetime[0] for data in self.cerebro.datas if len(data)}
        self.values[self.bar], self.last_valued = self._value, self.bar
        self._cash_after, self._is_matching = self.cash, False

    def _value_of_shares(self) -> float:
        """Our strategies hold plain shares, which saves the stock broker's futures accounting."""
        value: float = self.cash
        for data, position in self.positions.items():
            if position.size:
                value += position.size * data.lines.close[0]
        return value

    def marks(self) -> list[float]:
        """Each leg's holding at its cost, plus the profit that equity shows on it."""
        marks = [0.0] * len(self.market.symbols)
        for data, position in list(self.positions.items()):
            if position.size:
                scheme, size, price = self.getcommissioninfo(data), position.size, position.price
                cost = scheme.getvaluesize if self.p.shortcash else scheme.getoperationcost
                outlay = cost(size, price) / (scheme.get_leverage() if cost(size, price) > 0 else 1)
                settled = scheme.cashadjust(size, price, data.close[0])
                profit = super()._get_value([data], lever=True) - outlay + settled
                marks[self._leg(data)] += size * price * scheme.p.mult + profit
        return marks

    def switch_cost(self, leg: int, shares: float, price: float) -> float:
        scheme = self.getcommissioninfo(self.cerebro.datas[leg])
        slip = self._slip_up(2 * price, price)
        slipped = abs(shares) * self._slipped * scheme.p.mult if slip else 0.0
        return float(scheme.getcommission(shares, price) + slipped)
