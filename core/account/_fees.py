"""What holding and trading cost. Backtrader's broker and the compiled account both pay by these."""

from kalmanbt.numerics import Number, formula


@formula
def borrow_fee(shares: Number, price: Number, yearly_rate: float, days: Number) -> Number:
    """On a short's market value at the last close, for calendar time."""
    short: Number = -shares * (shares < 0)  # No `max`, so that it takes arrays too.
    return short * price * yearly_rate * (days / 365.0)


@formula
def interest(cash: float, earned: float, paid: float) -> float:
    return cash * (earned if cash > 0 else paid)
