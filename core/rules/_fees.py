"""What holding and trading cost. Backtrader's broker and the compiled account both pay by these."""

from kalmanbt.numerics import formula


@formula
def borrow_fee(shares: float, price: float, yearly_rate: float, days: float) -> float:
    """On a short's market value at the last close, for calendar time."""
    return max(-shares, 0.0) * price * yearly_rate * (days / 365.0)


@formula
def interest(cash: float, earned: float, paid: float) -> float:
    return cash * (earned if cash > 0 else paid)
