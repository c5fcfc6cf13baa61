"""Backtrader's broker, with our fills and fees, and a record of all that it books.

Backtrader's terms: `coc` (cheat-on-close) fills a market order at the close that gave it, `coo`
(cheat-on-open) lets a strategy order just before the open, and a "scheme" is a `CommInfoBase`.
"""

import math
from array import array

import backtrader as bt

from kalmanbt import InputError
from kalmanbt.account import Rates, booking_bars, borrow_fee, interest, starting_bar
from kalmanbt.engines.books import Entry, PlacedOrder
from kalmanbt.engines.event._feed import leg_of
from kalmanbt.engines.event._strategy_terms import override_fees
from kalmanbt.feeds import Market
from kalmanbt.settings import BPS, AccountSettings

# In days. Backtrader's times are floats, good to about ten microseconds.
TIME_TOLERANCE = 1e-8
# With more positions than this, the empty ones are dropped.
_MANY_POSITIONS = 8
# While an order fills, a broker that lends tops up the cash to this multiple of its value.
_LOAN_MULTIPLE = 3


class AccountBroker(bt.brokers.BackBroker):
    """A Backtrader broker that applies an account's settings, and records every order and fill.

    Attributes:
        lends: Whether cash may dip below zero as in a margin account, so that no leg is ever
            refused. The built-in strategies need that: they invest all equity and pay costs on top.
        bar: The market's current bar, or -1 before the first. The Cerebro keeps it up to date.
        is_before_open: Whether that bar's fills are still to come.
        is_trading: Whether the strategy has reached its first tradable bar.
        values: The equity on each bar, as far as the bar `last_valued`.
        flows: By bar, the cash paid in before and after that bar's fills.
        interest: By bar, the interest on cash.
        entries: Every fill and fee, in the order of booking.
        placed: Every order that was given or withdrawn.
        refused: The orders that were rejected, such as for lack of cash.
        orders_by_ref: The record of each order, by Backtrader's number for it.
        wanted_cash: The starting cash that the strategy asked for, or else the account's.
        wanted_coc: Likewise, whether orders are to fill at the close.
    """

    def __init__(self, market: Market, account: AccountSettings, lends: bool) -> None:
        super().__init__()
        self.market = market
        self.account = account
        self.lends = lends
        self.starting_bar = starting_bar(account, market)
        self.rates = Rates.of(account, market)
        self._booking_bars = booking_bars(account, market)
        self.wanted_cash = account.cash
        self.wanted_coc = account.fill == "close"

        self.bar = -1
        self.is_before_open = False
        self.is_trading = False

        self.interest: dict[int, float] = {}
        self.entries: list[Entry] = []
        self.placed: list[PlacedOrder] = []
        self.refused: list[PlacedOrder] = []
        self.notes: list[str] = []
        self.values = array("d", [math.nan]) * len(market)
        self.last_valued = -1
        self.flows: dict[int, tuple[float, float]] = {}
        self.orders_by_ref: dict[int, PlacedOrder] = {}

        self._overridden_schemes: dict[bt.CommInfoBase, bt.CommInfoBase] = {}
        self._interest_booked: dict[bt.DataBase, float] = {}
        self._last_feed_times: dict[bt.DataBase, float] = {}
        self._cash_after_last_bar: float | None = None
        self._cash_added = 0.0  # Through `add_cash`, on this bar.
        self._slippage_per_unit = 0.0  # Of the fill in hand.
        self._is_matching = False  # True while `next` runs, and false while the strategy does.
        self._has_plain_shares = False

        self.set_cash(account.cash)
        self.set_checksubmit(not lends)
        self.set_coc(self.wanted_coc)
        self.setcommission(commission=account.cost_bps * BPS, percabs=True)
        self._default_scheme = self.comminfo[None]
        # Without slip_out, slippage is capped at the bar's range, and vanishes on close-only bars.
        self.set_slippage_perc(account.slippage_bps * BPS, slip_open=True, slip_out=True)

    @property
    def fill(self) -> str:
        """The price at which market orders now fill: "close", "next-open" or "next-close"."""
        if "fill" in self.account.given or self.wanted_coc == (self.account.fill == "close"):
            return self.account.fill
        return "close" if self.wanted_coc else "next-open"

    def set_coc(self, coc: bool) -> None:
        """Choose whether orders fill at the close that gave them, unless the user gave --fill."""
        self.wanted_coc = bool(coc)
        super().set_coc(self.fill == "close")

    def set_cash(self, cash: float) -> None:
        """Set the cash. Before the first bar, a --cash that the user gave wins."""
        if self.bar < 0:
            self.wanted_cash = cash
            if "cash" in self.account.given:
                cash = self.account.cash
        super().set_cash(cash)

    setcash = set_cash

    def own_scheme(self, data: bt.DataBase) -> bt.CommInfoBase:
        """Return a feed's commission scheme as it was set, before the user's fees replace any."""
        return super().getcommissioninfo(data)

    def getcommissioninfo(self, data: bt.DataBase) -> bt.CommInfoBase:
        """Return the commission scheme that applies to a feed, with any fees that the user gave."""
        scheme = self.own_scheme(data)
        if scheme not in self._overridden_schemes:
            self._overridden_schemes[scheme] = override_fees(scheme, self.account)
        return self._overridden_schemes[scheme]

    def _slip_up(self, pmax: float, price: float, doslip: bool = True, lim: bool = False) -> object:
        """Return the price of a purchase after slippage, or None if it cannot fill."""
        return self._slip(price, 1, super()._slip_up(pmax, price, doslip, lim))

    def _slip_down(
        self, pmin: float, price: float, doslip: bool = True, lim: bool = False
    ) -> object:
        """Return the price of a sale after slippage, or None if it cannot fill."""
        return self._slip(price, -1, super()._slip_down(pmin, price, doslip, lim))

    def _slip(self, quote: float, side: int, strategy_price: float | None) -> float | None:
        """Slip a quote by --slippage-bps if given, or else take the strategy's own slipped price.

        `side` is 1 to buy and -1 to sell. The slippage is remembered for the fill's entry.
        """
        price = strategy_price
        if "slippage_bps" in self.account.given:
            price = quote * (1 + side * self.account.slippage_bps * BPS)
        self._slippage_per_unit = 0.0 if price is None else price - quote
        return price

    def _leg(self, data: bt.DataBase) -> int:
        """Find a feed's row in the market, and refuse a feed that cannot be traded."""
        leg = leg_of(data)
        if leg is None:
            raise InputError(
                "The strategy trades a feed that it added itself. Name that file as a symbol, so "
                "that the report can follow it."
            )
        self.market.require_positive(leg)
        return leg

    def _describe(self, order: bt.Order, order_type: str = "") -> PlacedOrder:
        """Make our record of an order, as of the current bar. `order_type` replaces its own."""
        params = order.p
        prices = (
            params.price,
            params.pricelimit,
            params.trailamount,
            params.trailpercent,
            order.valid,
        )
        if order.exectype == order.Market:
            fills_at_once = self.p.coo and self.fill == "next-open"
        else:
            fills_at_once = order.exectype != order.Close
        is_early = bool(self.is_before_open and fills_at_once) or order.exectype == order.Historical

        leg = self._leg(order.data)
        order_type = order_type or order.getordername()
        return PlacedOrder(max(self.bar, 0), leg, order.created.size, order_type, prices, is_early)

    def submit(self, order: bt.Order, check: bool = True) -> bt.Order:
        """Record and submit an order, or cancel it if it comes before --trade-from."""
        placed = self._describe(order)
        self.orders_by_ref[order.ref] = placed
        if self.bar < self.starting_bar and self.starting_bar:
            self.notes.append("the orders given before --trade-from were cancelled.")
            order.cancel()
            self.notify(order)
            return order

        self.placed.append(placed)
        return super().submit(order, check)

    def cancel(self, order: bt.Order, bracket: bool = False) -> bool:
        """Cancel an order. Record the cancellation only if the strategy asked for it."""
        if not self._is_matching and getattr(order, "ref", None) in self.orders_by_ref:
            self.placed.append(self._describe(order, "Cancel"))
        return bool(super().cancel(order, bracket))

    def notify(self, order: bt.Order) -> None:
        """Tell the strategy of an order's new status, and record the order if it was refused."""
        if order.status in (order.Margin, order.Rejected):
            self.refused.append(self.orders_by_ref[order.ref])
        super().notify(order)

    def forget_finished(self) -> None:
        """Save memory by dropping the records of finished orders. `placed` keeps each leg's first.

        Links between orders, such as brackets, are dropped too, so the strategy must use none.
        """
        waiting = [order.ref for order in (*self.pending, *self.submitted) if order]
        self.orders_by_ref = {ref: self.orders_by_ref[ref] for ref in waiting}

        # These are Backtrader's tables of one-cancels-other groups and of bracket orders.
        self._ocos: dict[int, int] = {ref: ref for ref in waiting}
        self._ocol.clear()
        for ref in self._pchildren.keys() - set(waiting):
            del self._pchildren[ref]

        first_by_leg: dict[int, PlacedOrder] = {}
        for order in self.placed:
            first_by_leg.setdefault(order.leg, order)
        self.placed = list(first_by_leg.values())

    def _is_current(self, order: bt.Order) -> bool:
        """Whether the order's feed had a bar at the time of the order."""
        placed_at = self.market.clock[self.orders_by_ref[order.ref].bar]
        return bool(order.created.dt >= placed_at - TIME_TOLERANCE)

    def _try_exec(self, order: bt.Order) -> None:
        """Try to fill an order, if its feed has a new bar or it is to fill at the last close.

        Backtrader's broker tries a feed's old bar again when another feed moves, though the
        strategy has seen that bar.
        """
        self._slippage_per_unit = 0.0
        data = order.data
        at_last_close = order.exectype == order.Market and self.p.coc and self._is_current(order)
        if at_last_close or self._last_feed_times.get(data) != data.datetime[0]:
            super()._try_exec(order)

    def _try_exec_market(self, order: bt.Order, popen: float, phigh: float, plow: float) -> None:
        """Fill a market order at the price that `fill` names, once any delay has passed."""
        if self.p.coc and not self._is_current(order):  # That close is long gone; take this one.
            order.created.dt = order.data.datetime[0]
            order.created.pclose = order.data.close[0]
            self.orders_by_ref[order.ref] = self.orders_by_ref[order.ref]._replace(bar=self.bar)

        placed = self.orders_by_ref[order.ref]
        due_bars = self._booking_bars  # It has a row for each leg, or one for all.
        # Only the orders of built-in strategies are held back until they are due.
        fills_at_once = self.p.coo or not self.lends
        if fills_at_once or self.bar >= due_bars[placed.leg % len(due_bars), placed.bar]:
            price = order.data.close[0] if self.fill == "next-close" else popen
            super()._try_exec_market(order, price, phigh, plow)

    def _try_exec_close(self, order: bt.Order, pclose: float) -> None:
        """Fill an order at the session's close, with the slippage that Backtrader leaves out."""
        slip = self._slip_up if order.isbuy() else self._slip_down
        super()._try_exec_close(order, slip(pclose, pclose) or pclose)

    def _execute(
        self, order: bt.Order, ago: int | None = None, price: float | None = None, **rest: object
    ) -> object:
        """Let Backtrader fill an order at `price`, and record the fill as an entry.

        Without `ago` or `price` nothing fills, as when Backtrader only checks that the cash is
        enough.
        """
        if ago is None or price is None:
            return super()._execute(order, ago, price, **rest)

        data = order.data
        executed = order.executed
        self._book_interest()
        fills_before = len(executed.exbits)
        entry_price = self.positions[data].price

        # Lend for the length of the fill, so that Backtrader does not refuse it for lack of cash.
        loan = 0.0
        if self.lends:
            loan = max(_LOAN_MULTIPLE * abs(executed.remsize) * price - self.cash, 0.0)
        self.cash += loan
        super()._execute(order, ago, price, **rest)
        self.cash -= loan

        if len(executed.exbits) > fills_before:
            fill = executed.exbits[-1]
            multiplier = self.getcommissioninfo(data).p.mult
            # Backtrader adds the interest so far to the commission of a closing fill.
            accrued = self._interest_booked.pop(data, 0.0) if data not in self.d_credit else 0.0
            commission = fill.comm - accrued
            slippage = fill.size * self._slippage_per_unit * multiplier
            extra = fill.pnl + fill.closed * (price - entry_price) * multiplier

            placed = self.orders_by_ref[order.ref]
            # A fill at the last close is dated on the bar of its order.
            bar = placed.bar if rest.get("dtcoc") else self.bar + ago
            self.entries.append(
                Entry(
                    bar, placed.leg, fill.size, price, commission, slippage, 0.0, multiplier, extra
                )
            )
        return None

    def _book_interest(self) -> None:
        """Record any new interest that the strategy's own commission scheme has charged."""
        for data, total in self.d_credit.items():
            if unbooked := total - self._interest_booked.get(data, 0.0):
                self._interest_booked[data] = total
                self.entries.append(Entry(self.bar, self._leg(data), 0.0, 0.0, borrow=unbooked))

    def _charge_borrow(self) -> None:
        """Charge --borrow-bps on each short position, for the time since the bar before.

        Backtrader's own interest counts whole days at the entry price, and so nothing intraday.
        """
        market = self.market
        bar = self.bar
        rate = self.account.borrow_bps * BPS
        for data, position in self.positions.items():
            if position.size < 0 and bar > 0 and bar != self.last_valued:
                leg = self._leg(data)
                days = market.day_numbers[bar] - market.day_numbers[bar - 1]
                unit_value = market.close[leg, bar - 1] * self.getcommissioninfo(data).p.mult
                fee = float(borrow_fee(position.size, unit_value, rate, days))
                self.cash -= fee
                self.entries.append(Entry(bar, leg, 0.0, 0.0, borrow=fee))

    def _pay_interest(self) -> None:
        """Add this bar's interest to the cash, from the bar after the first tradable one."""
        bar = self.bar
        if self.rates and (self.is_trading or self.placed) and bar != self.last_valued:
            earned, paid = self.rates
            self.interest[bar] = float(interest(self.cash, earned[bar], paid[bar]))
            self.cash += self.interest[bar]

    def _get_value(self, datas: object = None, lever: bool = False) -> object:
        """Value the account, by a short cut for plain shares, and note what `add_cash` paid in."""
        if self._is_matching and self._has_plain_shares and not (datas or self._cash_addition):
            self._value = self._value_of_shares()
            return self._value
        self._cash_added += sum(self._cash_addition) if self._is_matching else 0.0
        return super()._get_value(datas, lever)

    def next(self) -> None:
        """Process one bar: pay interest and borrow fees, fill orders, and record the equity."""
        self.is_before_open = False
        self._is_matching = True
        self._cash_added = 0.0
        if self.p.coc != (self.fill == "close"):  # The strategy set the parameter directly.
            self.set_coc(self.p.coc)
        # Between two calls, only the strategy can have changed the cash.
        last_cash = self._cash_after_last_bar
        paid_in = 0.0 if last_cash is None else self.cash - last_cash

        # Whoever holds the position overnight pays: for fills at the last close, the new one.
        has_borrow_fee = self.account.borrow_bps > 0
        if not self.p.coc:
            self._pay_interest()
            if has_borrow_fee:
                self._charge_borrow()

        # Plain shares need nothing from Backtrader on a bar with no orders.
        self._has_plain_shares = (
            self.lends and len(self.comminfo) == 1 and self.comminfo[None] is self._default_scheme
        )
        if self.pending or self.submitted or self._toactivate or not self._has_plain_shares:
            super().next()
            self._book_interest()
            if self._has_plain_shares and len(self.positions) > _MANY_POSITIONS:
                empty = [data for data, position in self.positions.items() if not position]
                for data in empty:
                    del self.positions[data]  # Backtrader visits every one, on every bar.

        if self.p.coc:
            self._pay_interest()
            if has_borrow_fee:
                self._charge_borrow()

        self._get_value()
        if paid_in or self._cash_added:
            before, after = self.flows.get(self.bar, (0.0, 0.0))
            self.flows[self.bar] = before + paid_in, after + self._cash_added
        if not self.lends:
            self._last_feed_times = {
                data: data.datetime[0] for data in self.cerebro.datas if len(data)
            }
        self.values[self.bar] = self._value
        self.last_valued = self.bar
        self._cash_after_last_bar = self.cash
        self._is_matching = False

    def _value_of_shares(self) -> float:
        """Add each position at its close to the cash, without Backtrader's futures accounting."""
        value: float = self.cash
        for data, position in self.positions.items():
            if position.size:
                value += position.size * data.lines.close[0]
        return value

    def marks(self) -> list[float]:
        """Value each leg's holding: its cost, plus the profit that the equity shows on it."""
        marks = [0.0] * len(self.market.symbols)
        for data, position in list(self.positions.items()):
            if not position.size:
                continue
            scheme = self.getcommissioninfo(data)
            size = position.size
            price = position.price

            cost = scheme.getvaluesize if self.p.shortcash else scheme.getoperationcost
            leverage = scheme.get_leverage() if cost(size, price) > 0 else 1
            outlay = cost(size, price) / leverage
            settled_in_cash = scheme.cashadjust(size, price, data.close[0])  # As futures are.
            profit = super()._get_value([data], lever=True) - outlay + settled_in_cash
            marks[self._leg(data)] += size * price * scheme.p.mult + profit
        return marks

    def switch_cost(self, leg: int, shares: float, price: float) -> float:
        """Return the commission and slippage that a fill would cost, without making it."""
        scheme = self.getcommissioninfo(self.cerebro.datas[leg])
        # This sets `_slippage_per_unit`. A high of twice the price leaves room for it.
        slipped_price = self._slip_up(2 * price, price)
        slippage = abs(shares) * self._slippage_per_unit * scheme.p.mult if slipped_price else 0.0
        return float(scheme.getcommission(shares, price) + slippage)
