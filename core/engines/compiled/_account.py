"""The batch engine's account: one bar of fills, fees, marking and running metrics."""

from typing import NamedTuple

from kalmanbt.numerics import PerLeg, formula, stored_whole
from kalmanbt.rules import borrow_fee, interest, trading_cost


class Balance(NamedTuple):
    """What only trading and fees change. Rates are fractions."""

    cost: float
    slippage: float
    borrow: float
    cash: float
    trades: float = 0.0
    costs_paid: float = 0.0


class Valuation(NamedTuple):
    """What every close changes. Reciprocals of equity serve both returns and drawdown."""

    equity: float
    per_equity: float
    per_peak: float
    trough: float
    total: float
    squares: float


class Bar(NamedTuple):
    """What a balance needs of one bar, the same for every run.

    `days` is 0 if no run pays for borrowing. `earned` and `paid` are interest rates for the bar.
    """

    fills: PerLeg
    last_closes: PerLeg
    days: float
    earned: float
    paid: float
    filled_at_last_close: bool


@formula
def settled(balance: Balance, held: PerLeg, target: PerLeg, bar: Bar, alive: bool) -> Balance:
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
        fees += borrow_fee(
            target[leg] if late else held[leg], bar.last_closes[leg], borrow, bar.days
        )
    entered = alive & (target[0] != 0) & (target[0] * held[0] <= 0)
    trades, costs_paid = trades + (1.0 if entered else 0.0), costs_paid + (fees if alive else 0.0)
    return Balance(cost, slippage, borrow, cash - net - fees, trades, costs_paid)


@formula
def at_a_peak(equity: float, total: float, squares: float) -> Valuation:
    """With no drawdown so far. Marking it again at the same equity changes no bit."""
    per_equity = 1.0 / equity if equity > 0 else 0.0
    return Valuation(equity, per_equity, per_equity, min(equity * per_equity, 1.0), total, squares)


@formula
def marked(
    last: Valuation, cash: float, held: PerLeg, closes: PerLeg, riskless: float
) -> Valuation:
    """At the close. A ruined account keeps its equity."""
    equity = cash
    for leg in range(len(held)):
        equity += held[leg] * closes[leg]
    equity = equity if last.equity > 0 else last.equity
    change = (equity - last.equity) * last.per_equity - riskless
    per_equity = 1.0 / equity if equity > 0 else last.per_equity
    per_peak = per_equity if per_equity < last.per_peak else last.per_peak
    level = equity * per_peak
    trough = level if level < last.trough else last.trough
    total, squares = last.total + change, last.squares + change * change
    return Valuation(
        stored_whole(equity),
        per_equity,
        stored_whole(per_peak),
        stored_whole(trough),
        total,
        squares,
    )
