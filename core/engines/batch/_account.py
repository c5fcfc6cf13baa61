"""The batch engine's account: one bar of fills, fees, marking and running metrics."""

from typing import NamedTuple

from kalmanbt._jit import formula
from kalmanbt.engines._execution import borrow_fee

Pair = tuple[float, float]


class Account(NamedTuple):
    """Rates are fractions. Reciprocals of equity serve both returns and drawdown."""

    cost: float
    slippage: float
    borrow: float
    cash: float
    equity: float
    per_equity: float
    per_peak: float
    first_shares: float = 0.0
    second_shares: float = 0.0
    trough: float = 1.0
    total: float = 0.0
    squares: float = 0.0
    trades: float = 0.0
    costs_paid: float = 0.0


class Bar(NamedTuple):
    """What the account needs of one bar, the same for every run. `days` is 0 if none borrows."""

    fills: Pair
    closes: Pair
    last_closes: Pair
    days: float
    filled_at_last_close: bool


@formula
def account_step(account: Account, target: Pair, bar: Bar) -> Account:
    """Trade to `target` and mark at the close. A ruined account keeps its last equity."""
    held = (account.first_shares, account.second_shares)
    alive = account.equity > 0
    first, second = (target[0] - held[0]) * bar.fills[0], (target[1] - held[1]) * bar.fills[1]
    net, gross = first + second, abs(first) + abs(second)
    # Commission is charged on the slipped price, as a broker does.
    paid = account.slippage * gross + account.cost * (gross + account.slippage * net)
    if bar.days:
        overnight = target if bar.filled_at_last_close else held
        paid += borrow_fee(overnight[0], bar.last_closes[0], account.borrow, bar.days)
        paid += borrow_fee(overnight[1], bar.last_closes[1], account.borrow, bar.days)
    cash = account.cash - net - paid
    equity = cash + target[0] * bar.closes[0] + target[1] * bar.closes[1]
    equity = equity if alive else account.equity
    change = (equity - account.equity) * account.per_equity
    per_equity = 1.0 / equity if equity > 0 else account.per_equity
    per_peak = per_equity if per_equity < account.per_peak else account.per_peak
    level = equity * per_peak
    entered = alive & (target[0] != 0) & (target[0] * held[0] <= 0)
    return Account(
        account.cost,
        account.slippage,
        account.borrow,
        cash,
        equity,
        per_equity,
        per_peak,
        target[0],
        target[1],
        level if level < account.trough else account.trough,
        account.total + change,
        account.squares + change * change,
        account.trades + (1.0 if entered else 0.0),
        account.costs_paid + (paid if alive else 0.0),
    )
