"""Position sizing: turn a signal into shares, and shares into orders."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Floats, PerLeg, formula, kernel, replace_item

# How many recent returns measure a position's volatility.
VOLATILITY_BARS = 63
# Keeps an exact 100 shares from becoming 99.999... and then 99.
_ROUNDING_NUDGE = 1 + 1e-12


@formula
def target_shares(stake: float, weights: PerLeg, closes: PerLeg, whole: bool) -> PerLeg:
    """Return the shares to hold of each leg: stake x weight / close.

    `stake` is the position's signed value. With `whole`, shares are rounded towards zero, and if
    that leaves a leg with none, no leg is held.
    """
    shares = weights
    lacks_a_leg = False
    for leg in range(len(weights)):
        # The reciprocal is the same in every lane, so the compiled engine takes it once a bar.
        size = stake * weights[leg] * (1.0 / closes[leg])
        if whole:
            size = np.trunc(size * _ROUNDING_NUDGE)
            lacks_a_leg |= (size == 0) & (weights[leg] != 0)
        shares = replace_item(shares, leg, size)

    for leg in range(len(weights)):
        shares = replace_item(shares, leg, 0.0 if lacks_a_leg else shares[leg])
    return shares


def order_sizes(held: Sequence[float], targets: Sequence[float]) -> list[tuple[int, float]]:
    """List the orders, as (leg, shares), that take the `held` shares to the `targets`.

    Sales come first, since they fund the purchases.
    """
    orders = []
    for leg, (old, new) in enumerate(zip(held, targets, strict=True)):
        # Close, then open: one reversing order of fractional size can leave dust unfilled.
        sizes = (-old, new) if old * new < 0 else (new - old,)
        orders += [(leg, float(size)) for size in sizes if size]
    return sorted(orders, key=lambda order: order[1] > 0)


class Sizing(NamedTuple):
    """How large a position is: `leverage` times its equity, or less to meet a `vol_target`.

    `vol_target` is a standard deviation of one bar's return, or 0 for no target.
    """

    leverage: float = 1.0
    vol_target: float = 0.0

    @classmethod
    def of(cls, leverage: float, vol_target: float | None, bars_a_year: float) -> "Sizing":
        """Make a `Sizing` from a yearly `vol_target`, which is divided by sqrt(bars_a_year)."""
        return cls(float(leverage), (vol_target or 0.0) / math.sqrt(bars_a_year))


def allocate_moments(legs: int) -> Floats:
    """Allocate the (legs + 1, legs) array that `recent_moments` fills."""
    return np.zeros((legs + 1, legs))


@kernel
def recent_moments(like: PerLeg, closes: Floats, first: int, bar: int, out: Floats) -> int:
    """Sum the legs' recent simple returns and their products into `out`, and count those returns.

    They are the last VOLATILITY_BARS up to `bar`, of the (leg, bar) `closes` from `first` on. The
    last row of `out` gets each leg's sum, and `out[i, j]` for j <= i the sum of r_i x r_j. `like`
    is any tuple with an item for each leg.
    """
    start = max(bar - VOLATILITY_BARS, first)
    legs = len(like)
    for i in range(legs + 1):
        for j in range(legs):
            out[i, j] = 0.0

    for earlier in range(start, bar):
        returns = like
        for leg in range(legs):
            returns = replace_item(
                returns, leg, closes[leg, earlier + 1] / closes[leg, earlier] - 1
            )
        for i in range(legs):
            out[legs, i] += returns[i]
            for j in range(i + 1):
                out[i, j] += returns[i] * returns[j]
    return bar - start


@formula
def size_for_volatility(sizing: Sizing, weights: PerLeg, moments: Floats, count: int) -> float:
    """Return the multiple of equity that meets the target: min(leverage, vol_target / deviation).

    The deviation is that of the weighted legs' returns, whose `moments` and `count` are from
    `recent_moments`. With fewer than two returns, the size is min(leverage, 1).
    """
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i] * moments[len(weights), i]
        for j in range(i + 1):
            # Each product below the diagonal stands for its mirror image too.
            squares += (1.0 if i == j else 2.0) * weights[i] * weights[j] * moments[i, j]
    scatter = max(squares - total * total / max(count, 1), 0.0)
    deviation = math.sqrt(scatter / max(count - 1, 1))

    is_capped = sizing.leverage * deviation <= sizing.vol_target
    size = sizing.leverage if is_capped else sizing.vol_target / deviation
    return size if count > 1 else min(sizing.leverage, 1.0)


@kernel
def position_size(
    sizing: Sizing, weights: PerLeg, closes: Floats, first: int, bar: int, moments: Floats
) -> float:
    """Return the multiple of its equity that a sleeve invests at `bar`, for a signal of 1.

    `closes` are (leg, bar), and are read from `first` on. `moments` is scratch space.
    """
    if sizing.vol_target == 0:
        return sizing.leverage
    count = recent_moments(weights, closes, first, bar, moments)
    return size_for_volatility(sizing, weights, moments, count)


def position_stake(
    sizing: Sizing, signal: float, equity: float, weights: PerLeg, closes: Callable[[], Floats]
) -> float:
    """Return the signed value of a sleeve's position: signal x equity x size.

    `closes()` gives its recent closes as (leg, bar). It is called only for a volatility target.
    """
    if not (sizing.vol_target and signal):
        return signal * equity * sizing.leverage

    recent = np.ascontiguousarray(closes())
    last_bar = recent.shape[1] - 1
    moments = allocate_moments(len(weights))
    size = position_size(sizing, tuple(map(float, weights)), recent, 0, last_bar, moments)
    return signal * equity * size
