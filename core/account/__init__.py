"""What an account holds and pays: position sizes, fees and interest."""

from kalmanbt.account._fees import borrow_fee, interest
from kalmanbt.account._financing import (
    Rates,
    account_sizing,
    booking_bars,
    rate_notes,
    riskless_returns,
    starting_bar,
    years_between,
)
from kalmanbt.account._sizing import (
    VOLATILITY_BARS,
    Sizing,
    allocate_moments,
    order_sizes,
    position_size,
    position_stake,
    recent_moments,
    size_for_volatility,
    target_shares,
)
