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


def allocate_moments(legs: int) -> Floats:
    return np.zeros((legs + 1, legs))


@kernel
def recent_moments(like: PerLeg, closes: Floats, first: int, bar: int, out: Floats) -> int:
    """Sum the legs' returns into the last row of `out`, and their products into a triangle above.

    `closes` are (leg, bar), from `first` on. It returns how many returns there were.
    """
    start, legs = max(bar - VOLATILITY_BARS, first), len(like)
    for i in range(legs + 1):
        for j in range(legs):
            out[i, j] = 0.0
    for at in range(start, bar):
        returns = like
        for leg in range(legs):
            returns = replaced(returns, leg, closes[leg, at + 1] / closes[leg, at] - 1)
        for i in range(legs):
            out[legs, i] += returns[i]
            for j in range(i + 1):
                out[i, j] += returns[i] * returns[j]
    return bar - start


@formula
def size_for_volatility(sizing: Sizing, weights: PerLeg, moments: Floats, count: int) -> float:
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i] * moments[len(weights), i]
        for j in range(i + 1):
            squares += (1.0 if i == j else 2.0) * weights[i] * weights[j] * moments[i, j]
    deviation = math.sqrt(max(squares - total * total / max(count, 1), 0.0) / max(count - 1, 1))
    is_capped = sizing.leverage * deviation <= sizing.vol_target
    size = sizing.leverage if is_capped else sizing.vol_target / deviation
    return size if count > 1 else min(sizing.leverage, 1.0)


@kernel
def position_size(
    sizing: Sizing, weights: PerLeg, closes: Floats, first: int, bar: int, moments: Floats
) -> float:
    """The multiple of its equity that a sleeve takes. `moments` is scratch space."""
    if sizing.vol_target == 0:
        return sizing.leverage
    count = recent_moments(weights, closes, first, bar, moments)
    return size_for_volatility(sizing, weights, moments, count)


def stake_of(
    sizing: Sizing, signal: float, equity: float, weights: PerLeg, closes: Callable[[], Floats]
) -> float:
    """The value of a sleeve's position. Its last `closes`, as (leg, bar), are fetched if needed."""
    if not (sizing.vol_target and signal):
        return signal * equity * sizing.leverage
    recent = np.ascontiguousarray(closes())
    last, moments = recent.shape[1] - 1, allocate_moments(len(weights))
    size = position_size(sizing, tuple(map(float, weights)), recent, 0, last, moments)
    return signal * equity * size
