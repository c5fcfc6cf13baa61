"""The compiled account: one bar of fills, fees, interest and marking.

A sweep's lanes give it a tuple of legs, and a portfolio an array of symbols. The only other account
is Backtrader's broker, and seeded tests hold the two together.
"""

from typing import NamedTuple

import numpy as np

from kalmanbt.account import Rates, Sizing, borrow_fee, interest, sizing_of
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Number, PerLeg, compiled, dispatched, formula, stored_whole
from kalmanbt.settings import BPS, AccountSettings

Legs = PerLeg | Floats


class AccountInputs(NamedTuple):
    """What every run of an account shares. Prices are (leg, bar), and the other arrays by bar.

    `fills` price the orders booked on each bar, unless those are `filled_at_last_close`.
    `days` are those since the bar before, or 0 if no run pays for borrowing. `earned` and `paid`
    are interest rates for the bar.
    """

    closes: Floats
    fills: Floats
    days: Floats
    earned: Floats
    paid: Floats
    sizing: Sizing
    delay: int
    filled_at_last_close: bool
    whole_shares: bool

    @classmethod
    def of(cls, account: AccountSettings, market: Market, borrows: bool = False) -> "AccountInputs":
        """`borrows` is for lanes that pay a borrow fee which the account itself does not."""
        fills = closes = np.ascontiguousarray(market.close)
        if account.fill == "next-open":
            fills = np.ascontiguousarray(np.where(market.open > 0, market.open, closes))
        days = np.zeros(len(market))
        if borrows or account.borrow_bps:
            days[1:] = np.diff(market.day_numbers)
        rates = Rates.of(account, market) or Rates(*np.zeros((2, len(market))))
        flags = account.fill == "close", account.whole_shares
        return cls(closes, fills, days, *rates, sizing_of(account, market), account.delay, *flags)


class Balance(NamedTuple):
    """What only trading and fees change. Rates are fractions."""

    cost: float
    slippage: float
    borrow: float
    cash: float
    trades: float = 0.0
    costs_paid: float = 0.0

    @classmethod
    def of(cls, account: AccountSettings) -> "Balance":
        fees = account.cost_bps, account.slippage_bps, account.borrow_bps
        return cls(fees[0] * BPS, fees[1] * BPS, fees[2] * BPS, account.cash)


# What cash earns and a loan costs on a bar, and whether its fills are at the last close.
Overnight = tuple[float, float, bool]


class SharedFinancing(NamedTuple):
    """For lanes that all have the `Terms`' interest and fills."""

    unused: float = 0.0

    def step(self, shared: Overnight, years: float) -> Overnight:
        return shared


class LaneFinancing(NamedTuple):
    """Yearly fractions that a lane adds to the `Terms`' interest, and 1 if it fills `at_close`."""

    cash_rate: float = 0.0
    margin: float = 0.0
    at_close: float = 0.0

    def step(self, shared: Overnight, years: float) -> Overnight:
        earned, paid = shared[0] + years * self.cash_rate, shared[1] + years * self.cash_rate
        return earned, paid + years * self.margin, shared[2] | (self.at_close != 0)


@dispatched
def financing_step(
    own: SharedFinancing | LaneFinancing, shared: Overnight, years: float
) -> Overnight:
    return own.step(shared, years)


class Valuation(NamedTuple):
    """What every close changes. Reciprocals of equity serve both returns and drawdown."""

    equity: float
    per_equity: float
    per_peak: float
    trough: float
    total: float
    squares: float


class BarInputs(NamedTuple):
    """One bar of the `Terms`."""

    fills: Legs
    last_closes: Legs
    days: float
    earned: float
    paid: float
    filled_at_last_close: bool


@formula
def bar_inputs(terms: AccountInputs, bar: int) -> BarInputs:
    last_closes, is_late = terms.closes[:, bar - 1], terms.filled_at_last_close
    fills = last_closes if is_late else terms.fills[:, bar]
    return BarInputs(
        fills, last_closes, terms.days[bar], terms.earned[bar], terms.paid[bar], is_late
    )


@formula
def accrues(bar: BarInputs) -> bool:
    """Whether interest or a borrow fee can move the cash of an account that does not trade."""
    return (bar.days != 0) | (bar.earned != 0) | (bar.paid != 0)


@formula
def trading_cost(cost: float, slippage: float, gross: Number, net: Number) -> Number:
    """For the values bought and sold. Commission is on the slipped price, as a broker's is."""
    return slippage * gross + cost * (gross + slippage * net)


@formula
def enters(held: float, target: float) -> bool:
    """Whether a sleeve opens a trade, by the shares of its first leg."""
    return (target != 0) & (target * held <= 0)


@formula
def settle(
    balance: Balance, held: Legs, target: Legs, bar: BarInputs, entries: float, alive: bool
) -> Balance:
    """After trading from `held` to `target`, and the night's interest and borrow fees."""
    cost, slippage, borrow, cash, trades, costs_paid = balance
    net = (target[0] - held[0]) * bar.fills[0]
    gross = abs(net)
    for leg in range(1, len(held)):
        bought = (target[leg] - held[leg]) * bar.fills[leg]
        net, gross = net + bought, gross + abs(bought)
    fees = trading_cost(cost, slippage, gross, net)
    # Whoever holds the position overnight pays: for fills at the last close, the new one.
    late = bar.filled_at_last_close
    cash += interest(cash - net - fees if late else cash, bar.earned, bar.paid)
    for leg in range(len(held)):
        overnight = target[leg] if late else held[leg]
        fees += borrow_fee(overnight, bar.last_closes[leg], borrow, bar.days)
    trades, costs_paid = trades + (entries if alive else 0.0), costs_paid + (fees if alive else 0.0)
    return Balance(cost, slippage, borrow, cash - net - fees, trades, costs_paid)


@compiled
def cash_balances(terms: AccountInputs, cash: float, spent: Floats, first_bar: int) -> Floats:
    """After each bar, for fills and fees that are priced already."""
    balances = np.empty(len(spent))
    for bar in range(len(spent)):
        cash += interest(cash, terms.earned[bar], terms.paid[bar]) if bar > first_bar else 0.0
        balances[bar] = cash = cash - spent[bar]
    return balances


@formula
def valuation_at_peak(equity: float, total: float, squares: float) -> Valuation:
    """With no drawdown so far. Marking it again at the same equity changes no bit."""
    per_equity = 1.0 / equity if equity > 0 else 0.0
    return Valuation(equity, per_equity, per_equity, min(equity * per_equity, 1.0), total, squares)


@formula
def mark_to_market(
    last: Valuation, cash: float, held: Legs, closes: Legs, riskless: float
) -> Valuation:
    """At the close. A ruined account keeps its equity."""
    equity = cash
    for leg in range(len(held)):
        equity += held[leg] * closes[leg]
    equity = equity if last.equity > 0 else last.equity
    change = (equity - last.equity) * last.per_equity - riskless
    per_equity = 1.0 / equity if equity > 0 else last.per_equity
    per_peak = min(last.per_peak, per_equity)
    trough = min(last.trough, equity * per_peak)
    total, squares = last.total + change, last.squares + change * change
    return Valuation(
        stored_whole(equity), stored_whole(per_equity), per_peak, trough, total, squares
    )
