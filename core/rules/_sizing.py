"""From a signal to shares, and what a short costs to hold."""

import numpy as np

from kalmanbt._jit import formula
from kalmanbt._tuples import PerLeg, replaced


@formula
def target_shares(stake: float, weights: PerLeg, closes: PerLeg, whole: bool) -> PerLeg:
    """Shares of each leg for stake = signal x equity. Whole shares fill all legs or none."""
    shares, lacking = weights, False
    for leg in range(len(weights)):
        # The reciprocal is the same in every lane, so the batch engine takes it once a bar.
        size = stake * weights[leg] * (1.0 / closes[leg])
        if whole:
            # The nudge keeps an exact 100 from becoming 99.999... and then 99.
            size = np.trunc(size * (1 + 1e-12))
            lacking |= (size == 0) & (weights[leg] != 0)
        shares = replaced(shares, leg, size)
    for leg in range(len(weights)):
        shares = replaced(shares, leg, 0.0 if lacking else shares[leg])
    return shares


@formula
def borrow_fee(shares: float, price: float, yearly_rate: float, days: float) -> float:
    """On a short's market value at the last close, for calendar time."""
    return max(-shares, 0.0) * price * yearly_rate * (days / 365.0)
