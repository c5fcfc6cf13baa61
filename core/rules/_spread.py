"""The values that are traded: the spread of hedged legs, or a price's gap to its estimate.

`gammas` are the hedge ratios, one for each leg after the first. Each formula takes one bar's
floats, or arrays with a value for each bar.
"""

from kalmanbt.numerics import Number, formula, replace_item, zero_where

_ROUNDING_GAP = 1e-12


@formula
def _first_weight(gammas: tuple[Number, ...]) -> Number:
    """Return the first leg's weight, 1 / (1 + sum |gamma|)."""
    gross = 1.0 + abs(gammas[0])
    for leg in range(1, len(gammas)):
        gross = gross + abs(gammas[leg])
    return 1.0 / gross


@formula
def leg_weights(gammas: tuple[Number, ...]) -> tuple[Number, ...]:
    """Return each leg's share of a long position: (1, -gamma_1, ...) / (1 + sum |gamma|).

    Gross exposure is 1 for any hedge ratios, negative ones too.
    """
    first_weight = _first_weight(gammas)
    weights = (first_weight,) + gammas
    for leg in range(len(gammas)):
        weights = replace_item(weights, leg + 1, -gammas[leg] * first_weight)
    return weights


@formula
def value_ratios(gammas: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
    """Convert hedge ratios in shares to ratios in value: gamma x hedge's price / first price."""
    ratios = gammas
    for leg in range(len(gammas)):
        ratios = replace_item(ratios, leg, gammas[leg] * (prices[leg + 1] / prices[0]))
    return ratios


@formula
def spread(prices: tuple[Number, ...], mu: Number, gammas: tuple[Number, ...]) -> Number:
    """Return the spread per unit of gross exposure: (y - sum gamma x - mu) / (1 + sum |gamma|).

    `prices` are y and then each x, as the filter sees them: usually logs.
    """
    residual = prices[0]
    for leg in range(len(gammas)):
        residual = residual - gammas[leg] * prices[leg + 1]
    return (residual - mu) * _first_weight(gammas)


@formula
def gap(price: Number, estimate: Number) -> Number:
    """Return how far a price is above its trend estimate: (price - estimate) / |price|.

    A gap as small as rounding error counts as zero, or flat prices would trade on noise.
    """
    # Adding (price == 0) makes the divisor 1 for a price of zero, without a branch.
    relative_gap: Number = (price - estimate) * (1.0 / (abs(price) + (price == 0)))
    return zero_where(relative_gap, abs(relative_gap) <= _ROUNDING_GAP)
