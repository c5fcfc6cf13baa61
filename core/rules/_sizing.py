"""From a signal to shares."""

import numpy as np

from kalmanbt._jit import formula


@formula
def target_shares(
    stake: float, weights: tuple[float, float], closes: tuple[float, float], whole: bool
) -> tuple[float, float]:
    """Shares of each leg for stake = signal x equity. One symbol is a pair weighted (1, 0)."""
    # The reciprocals are the same in every lane, so the batch engine takes them once a bar.
    first = stake * weights[0] * (1.0 / closes[0])
    second = stake * weights[1] * (1.0 / closes[1])
    if whole:
        # The nudge keeps an exact 100 from becoming 99.999... and then 99.
        first, second = np.trunc(first * (1 + 1e-12)), np.trunc(second * (1 + 1e-12))
        if (first == 0) | ((second == 0) & (weights[1] != 0)):  # Both legs or neither.
            first = second = 0.0
    return first, second
