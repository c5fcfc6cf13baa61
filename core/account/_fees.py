"""The formulas for borrow fees and interest, which both engines and the journal use."""

from kalmanbt.numerics import Number, formula


@formula
def borrow_fee(shares: Number, price: Number, yearly_rate: float, days: Number) -> Number:
    """Return the fee for being short: short shares x price x yearly_rate x days / 365.

    `price` is the last close, and `days` are calendar days. A long position pays nothing.
    """
    short_shares: Number = -shares * (shares < 0)  # No `max`, so that it takes arrays too.
    return short_shares * price * yearly_rate * (days / 365.0)


@formula
def interest(cash: float, earned: float, paid: float) -> float:
    """Return one bar's interest: at the rate `earned` on cash, or at `paid` on a loan."""
    return cash * (earned if cash > 0 else paid)
