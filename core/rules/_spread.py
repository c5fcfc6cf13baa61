"""What is traded: the spread of a pair, or a price's gap to its estimate. Floats or arrays."""

from typing import Any

from kalmanbt._jit import formula


@formula
def leg_weights(gamma: Any) -> tuple[Any, Any]:
    """Gross exposure is 1 for any hedge ratio, a negative one too."""
    first = 1.0 / (1.0 + abs(gamma))
    return first, -gamma * first


@formula
def spread(y: Any, x: Any, mu: Any, gamma: Any) -> Any:
    return (y - gamma * x - mu) * leg_weights(gamma)[0]


@formula
def gap(price: float, estimate: float) -> float:
    """A difference that is only rounding is a tie; else flat prices would trade on noise."""
    difference = price - estimate
    return difference if abs(difference) > 1e-12 * abs(price) else 0.0
