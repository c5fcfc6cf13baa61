"""The compiled account: one bar of fills, fees, interest and marking to market.

A sweep's lanes give it a tuple of legs, and a portfolio an array of symbols. The only other account
is Backtrader's broker, and seeded tests hold the two together.
"""

from typing import NamedTuple

import numpy as np

from kalmanbt.account import Rates, Sizing, account_sizing, borrow_fee, interest
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Number, PerLeg, compiled, dispatched, formula, unmasked_store
from kalmanbt.settings import BPS, AccountSettings

# A number for each leg or symbol.
Legs = PerLeg | Floats


class AccountInputs(NamedTuple):
    """The prices, interest rates and order rules that every run of an account shares.

    Attributes:
        closes: The closes, as (leg, bar).
        fills: As (leg, bar), the prices of the orders that are booked on each bar, unless they are
            `filled_at_last_close`.
        days: For each bar, the days since the one before, or 0 if no run pays a borrow fee.
        earned: For each bar, the interest on cash, as a fraction.
        paid: For each bar, the interest on a loan, as a fraction.
        sizing: The leverage and the volatility target.
        delay: How many further bars an order waits.
        filled_at_last_close: Whether orders fill at the close that gave them.
        whole_shares: Whether positions are rounded to whole shares.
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
        """Lay out an account's settings and a market's prices for compiled code.

        Pass `borrows` if some lanes pay a borrow fee, though the account itself has none.
        """
        fills = closes = np.ascontiguousarray(market.close)
        if account.fill == "next-open":
            fills = np.ascontiguousarray(np.where(market.open > 0, market.open, closes))

        days = np.zeros(len(market))
        if borrows or account.borrow_bps:
            days[1:] = np.diff(market.day_numbers)
        rates = Rates.of(account, market) or Rates(*np.zeros((2, len(market))))
        return cls(
            closes=closes,
            fills=fills,
            days=days,
            earned=rates.earned,
            paid=rates.paid,
            sizing=account_sizing(account, market),
            delay=account.delay,
            filled_at_last_close=account.fill == "close",
            whole_shares=account.whole_shares,
        )


class Balance(NamedTuple):
    """A run's fee rates and cash, with the count of its `trades` and its `costs_paid` so far.

    `cost` (the commission) and `slippage` are fractions of the value traded, and `borrow` is a
    yearly fraction of the value of shorts. Only trading, fees and interest change a balance.
    """

    cost: float
    slippage: float
    borrow: float
    cash: float
    trades: float = 0.0
    costs_paid: float = 0.0

    @classmethod
    def of(cls, account: AccountSettings) -> "Balance":
        """Return an account's opening balance."""
        return cls(
            cost=account.cost_bps * BPS,
            slippage=account.slippage_bps * BPS,
            borrow=account.borrow_bps * BPS,
            cash=account.cash,
        )


# For one bar: the rate that cash earns, the rate that a loan pays, and whether fills are at the
# last close.
Overnight = tuple[float, float, bool]


class SharedFinancing(NamedTuple):
    """The financing of lanes that all take their interest and fills from the `AccountInputs`."""

    unused: float = 0.0

    def step(self, shared: Overnight, years: float) -> Overnight:
        return shared


class LaneFinancing(NamedTuple):
    """The financing of a lane whose interest or fills differ from the `AccountInputs`.

    `cash_rate` and `margin` are yearly fractions that it adds to the shared rates. `at_close` is 1
    if its orders fill at the close that gave them.
    """

    cash_rate: float = 0.0
    margin: float = 0.0
    at_close: float = 0.0

    def step(self, shared: Overnight, years: float) -> Overnight:
        """Add this lane's rates to the `shared` ones, for a bar that is `years` after the last."""
        earned = shared[0] + years * self.cash_rate
        paid = shared[1] + years * self.cash_rate + years * self.margin
        filled_at_last_close = shared[2] | (self.at_close != 0)
        return earned, paid, filled_at_last_close


@dispatched
def financing_step(
    financing: SharedFinancing | LaneFinancing, shared: Overnight, years: float
) -> Overnight:
    """Return one bar's interest rates and fill timing for a run, by calling `financing.step`.

    Compiled code cannot call the method directly.
    """
    return financing.step(shared, years)


class Valuation(NamedTuple):
    """A run's equity at the latest close, with the running sums from which it is measured.

    Attributes:
        equity: The cash plus the value of the holdings.
        per_equity: 1 / equity. This one division serves both returns and drawdown.
        per_peak: 1 / the highest equity so far.
        trough: The lowest ratio of equity to its peak, so that the worst drawdown is trough - 1.
        total: The sum of the bars' returns, each less the riskless return.
        squares: The sum of the squares of those returns.
    """

    equity: float
    per_equity: float
    per_peak: float
    trough: float
    total: float
    squares: float


class BarInputs(NamedTuple):
    """One bar of the `AccountInputs`: its fill prices, the closes before it, and its rates."""

    fills: Legs
    last_closes: Legs
    days: float
    earned: float
    paid: float
    filled_at_last_close: bool


@formula
def bar_inputs(account: AccountInputs, bar: int) -> BarInputs:
    """Pick one bar's prices and rates out of an account's inputs."""
    last_closes = account.closes[:, bar - 1]
    at_last_close = account.filled_at_last_close
    fills = last_closes if at_last_close else account.fills[:, bar]
    return BarInputs(
        fills, last_closes, account.days[bar], account.earned[bar], account.paid[bar], at_last_close
    )


@formula
def accrues(bar: BarInputs) -> bool:
    """Whether interest or a borrow fee can move the cash of an account that does not trade."""
    return (bar.days != 0) | (bar.earned != 0) | (bar.paid != 0)


@formula
def trading_cost(cost: float, slippage: float, gross: Number, net: Number) -> Number:
    """Return slippage plus commission: slippage x gross + cost x (gross + slippage x net).

    `gross` is the value bought plus the value sold, and `net` the value bought less the value sold,
    both at the quotes. Commission is on the slipped price, as a broker's is.
    """
    return slippage * gross + cost * (gross + slippage * net)


@formula
def enters(held: float, target: float) -> bool:
    """Whether going from `held` to `target` shares of a sleeve's first leg opens a trade."""
    return (target != 0) & (target * held <= 0)


@formula
def settle(
    balance: Balance, held: Legs, target: Legs, bar: BarInputs, new_trades: float, is_solvent: bool
) -> Balance:
    """Trade from `held` to `target` shares, book fees and interest, and return the new balance.

    `new_trades` is how many trades these orders open. A ruined run counts no more trades or costs.
    """
    cost, slippage, borrow, cash, trades, costs_paid = balance
    net = (target[0] - held[0]) * bar.fills[0]
    gross = abs(net)
    for leg in range(1, len(held)):
        bought = (target[leg] - held[leg]) * bar.fills[leg]
        net = net + bought
        gross = gross + abs(bought)
    fees = trading_cost(cost, slippage, gross, net)

    # Whoever holds the position overnight pays: for fills at the last close, the new one.
    at_last_close = bar.filled_at_last_close
    overnight_cash = cash - net - fees if at_last_close else cash
    cash += interest(overnight_cash, bar.earned, bar.paid)
    for leg in range(len(held)):
        overnight_shares = target[leg] if at_last_close else held[leg]
        fees += borrow_fee(overnight_shares, bar.last_closes[leg], borrow, bar.days)

    trades = trades + (new_trades if is_solvent else 0.0)
    costs_paid = costs_paid + (fees if is_solvent else 0.0)
    return Balance(cost, slippage, borrow, cash - net - fees, trades, costs_paid)


@compiled
def cash_balances(account: AccountInputs, cash: float, spent: Floats, first_bar: int) -> Floats:
    """Return the cash after each bar, given what was `spent` on each for fills and fees.

    Interest is added from the bar after `first_bar`.
    """
    balances = np.empty(len(spent))
    for bar in range(len(spent)):
        cash += interest(cash, account.earned[bar], account.paid[bar]) if bar > first_bar else 0.0
        cash = cash - spent[bar]
        balances[bar] = cash
    return balances


@formula
def valuation_at_peak(equity: float, total: float, squares: float) -> Valuation:
    """Return a `Valuation` whose peak is this equity, so that drawdown is measured from here.

    Marking it to market at the same equity leaves it exactly as it is, with no rounding error.
    """
    per_equity = 1.0 / equity if equity > 0 else 0.0
    trough = min(equity * per_equity, 1.0)
    return Valuation(equity, per_equity, per_equity, trough, total, squares)


@formula
def mark_to_market(
    last: Valuation, cash: float, held: Legs, closes: Legs, riskless: float
) -> Valuation:
    """Value an account at a bar's closes, and update its drawdown and its sums of returns.

    A ruined account keeps the equity at which it was ruined.
    """
    equity = cash
    for leg in range(len(held)):
        equity += held[leg] * closes[leg]
    equity = equity if last.equity > 0 else last.equity

    excess_return = (equity - last.equity) * last.per_equity - riskless
    per_equity = 1.0 / equity if equity > 0 else last.per_equity
    per_peak = min(last.per_peak, per_equity)
    trough = min(last.trough, equity * per_peak)
    total = last.total + excess_return
    squares = last.squares + excess_return * excess_return
    return Valuation(
        unmasked_store(equity), unmasked_store(per_equity), per_peak, trough, total, squares
    )
