"""From a signal to shares, and from shares to orders."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Floats, PerLeg, formula, kernel, replaced

VOLATILITY_BARS = 63


@formula
def target_shares(stake: float, weights: PerLeg, closes: PerLeg, whole: bool) -> PerLeg:
    """Shares of each leg for stake = signal x equity. Whole shares fill all legs or none."""
    shares, lacking = weights, False
    for leg in range(len(weights)):
        # The reciprocal is the same in every lane, so the compiled engine takes it once a bar.
        size = stake * weights[leg] * (1.0 / closes[leg])
        if whole:
            # The nudge keeps an exact 100 from becoming 99.999... and then 99.
            size = np.trunc(size * (1 + 1e-12))
            lacking |= (size == 0) & (weights[leg] != 0)
        shares = replaced(shares, leg, size)
    for leg in range(len(weights)):
        shares = replaced(shares, leg, 0.0 if lacking else shares[leg])
    return shares


def order_sizes(held: Sequence[float], targets: Sequence[float]) -> list[tuple[int, float]]:
    """Each order's leg and shares. Sales come first: they fund the purchases."""
    orders = []
    for leg, (old, new) in enumerate(zip(held, targets, strict=True)):
        # Close, then open: one reversing order of fractional size can leave dust unfilled.
        sizes = (-old, new) if old * new < 0 else (new - old,)
        orders += [(leg, float(size)) for size in sizes if size]
    return sorted(orders, key=lambda order: order[1] > 0)


class Sizing(NamedTuple):
    """`vol_target` is a standard deviation of one bar's return, or 0 for none."""

    leverage: float = 1.0
    vol_target: float = 0.0

    @classmethod
    def of(cls, leverage: float, vol_target: float | None, bars_a_year: float) -> "Sizing":
        return cls(float(leverage), (vol_target or 0.0) / math.sqrt(bars_a_year))


@kernel
def position_size(sizing: Sizing, weights: PerLeg, closes: Floats, first: int, bar: int) -> float:
    """The multiple of its equity that a sleeve takes. `closes` are (leg, bar), from `first` on."""
    start = max(bar - VOLATILITY_BARS, first)
    count, total, squares = bar - start, 0.0, 0.0
    if sizing.vol_target == 0:
        return sizing.leverage
    if count < 2:
        return min(sizing.leverage, 1.0)
    for at in range(start, bar):
        earned = 0.0
        for leg in range(len(weights)):
            earned += weights[leg] * (closes[leg, at + 1] / closes[leg, at] - 1)
        total, squares = total + earned, squares + earned * earned
    deviation = math.sqrt(max(squares - total * total / count, 0.0) / (count - 1))
    is_capped = sizing.leverage * deviation <= sizing.vol_target
    return sizing.leverage if is_capped else sizing.vol_target / deviation


def stake_of(
    sizing: Sizing, signal: float, equity: float, weights: PerLeg, closes: Callable[[], Floats]
) -> float:
    """The value of a sleeve's position. Its last `closes`, as (leg, bar), are fetched if needed."""
    if not (sizing.vol_target and signal):
        return signal * equity * sizing.leverage
    recent = np.ascontiguousarray(closes())
    last = recent.shape[1] - 1
    return signal * equity * position_size(sizing, tuple(map(float, weights)), recent, 0, last)
