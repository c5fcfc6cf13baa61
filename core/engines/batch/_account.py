"""The batch engine's account: one bar of fills, fees, marking and running metrics."""

from typing import NamedTuple

from kalmanbt._jit import formula
from kalmanbt._tuples import PerLeg
from kalmanbt.rules._sizing import borrow_fee, trading_cost


class Account(NamedTuple):
    """Rates are fractions. Reciprocals of equity serve both returns and drawdown."""

    cost: float
    slippage: float
    borrow: float
    cash: float
    equity: float
    per_equity: float
    per_peak: float
    trough: float = 1.0
    total: float = 0.0
    squares: float = 0.0
    trades: float = 0.0
    costs_paid: float = 0.0


class Bar(NamedTuple):
    """What the account needs of one bar, the same for every run.

    `days` is 0 if no run pays for borrowing, and `charges` false if none pays for trading.
    """

    fills: PerLeg
    closes: PerLeg
    last_closes: PerLeg
    days: float
    riskless: float
    charges: bool
    filled_at_last_close: bool


@formula
def _outlay(account: Account, held: PerLeg, target: PerLeg, bar: Bar) -> tuple[float, float]:
    """The net value bought, and what the trading costs."""
    net = (target[0] - held[0]) * bar.fills[0]
    gross = abs(net)
    for leg in range(1, len(held)):
        bought = (target[leg] - held[leg]) * bar.fills[leg]
        net, gross = net + bought, gross + abs(bought)
    return net, trading_cost(account.cost, account.slippage, gross, net) if bar.charges else 0.0


@formula
def overnight_cash(account: Account, held: PerLeg, target: PerLeg, bar: Bar) -> float:
    net, paid = _outlay(account, held, target, bar)
    return account.cash - net - paid if bar.filled_at_last_close else account.cash


@formula
def account_step(account: Account, held: PerLeg, target: PerLeg, bar: Bar) -> Account:
    """Trade from `held` to `target`, and mark at the close. A ruined account keeps its equity."""
    alive = account.equity > 0
    net, paid = _outlay(account, held, target, bar)
    if bar.days:
        for leg in range(len(held)):
            overnight = target[leg] if bar.filled_at_last_close else held[leg]
            paid += borrow_fee(overnight, bar.last_closes[leg], account.borrow, bar.days)
    equity = cash = account.cash - net - paid
    for leg in range(len(held)):
        equity += target[leg] * bar.closes[leg]
    equity = equity if alive else account.equity
    change = (equity - account.equity) * account.per_equity - bar.riskless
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
        level if level < account.trough else account.trough,
        account.total + change,
        account.squares + change * change,
        account.trades + (1.0 if entered else 0.0),
        account.costs_paid + (paid if alive else 0.0),
    )


@formula
def at_a_new_peak(account: Account) -> Account:
    """With its earlier drawdowns forgotten."""
    cost, slippage, borrow, cash, equity, per_equity, _, _, total, squares, trades, paid = account
    return Account(
        cost,
        slippage,
        borrow,
        cash,
        equity,
        per_equity,
        per_equity,
        1.0,
        total,
        squares,
        trades,
        paid,
    )
