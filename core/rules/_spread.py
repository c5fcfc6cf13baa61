"""What is traded: the spread of hedged legs, or a price's gap to its estimate."""

from kalmanbt.numerics import Number, formula, replaced, zero_where


@formula
def _first_weight(gammas: tuple[Number, ...]) -> Number:
    gross = 1.0 + abs(gammas[0])
    for leg in range(1, len(gammas)):
        gross = gross + abs(gammas[leg])
    return 1.0 / gross


@formula
def leg_weights(gammas: tuple[Number, ...]) -> tuple[Number, ...]:
    """Gross exposure is 1 for any hedge ratios, negative ones too."""
    first = _first_weight(gammas)
    weights = (first,) + gammas
    for leg in range(len(gammas)):
        weights = replaced(weights, leg + 1, -gammas[leg] * first)
    return weights


@formula
def value_ratios(gammas: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
    """From shares of each hedge for a share of the first leg, to value for value."""
    ratios = gammas
    for leg in range(len(gammas)):
        ratios = replaced(ratios, leg, gammas[leg] * (prices[leg + 1] / prices[0]))
    return ratios


@formula
def spread(seen: tuple[Number, ...], mu: Number, gammas: tuple[Number, ...]) -> Number:
    residual = seen[0]
    for leg in range(len(gammas)):
        residual = residual - gammas[leg] * seen[leg + 1]
    return (residual - mu) * _first_weight(gammas)


@formula
def gap(price: Number, estimate: Number) -> Number:
    """As a share of the price. Mere rounding is a tie, or flat prices would trade on noise."""
    share: Number = (price - estimate) * (1.0 / (abs(price) + (price == 0)))
    return zero_where(share, abs(share) <= 1e-12)
