"""The ways in which a filter's outputs become a value to score, and a weight for each leg.

A hedge's outputs are mu, a gamma for each leg after the first, the prediction error and its
variance. A trend's begin with the estimate. A reader's `step` gives the value, then the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanbt.numerics import Number, PerLeg, dispatched
from kalmanbt.rules._spread import gap, leg_weights, spread, value_ratios
from kalmanbt.settings import PAIR_RULE


class SpreadReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        gammas = outputs[1:-2]
        return (spread(seen, outputs[0], gammas),) + leg_weights(gammas)


class ErrorReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        standardised: Number = outputs[-2] / np.sqrt(outputs[-1])
        return (standardised,) + leg_weights(value_ratios(outputs[1:-2], seen))


class GapReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        whole = 1.0 + 0.0 * seen[0]  # In the shape of the prices.
        return gap(seen[0], outputs[0]), whole


Reader = SpreadReader | ErrorReader | GapReader


@dispatched
def read(reader: Reader, outputs: PerLeg, seen: PerLeg) -> PerLeg:
    return reader.step(outputs, seen)


@dataclass(frozen=True)
class Style:
    """`options` are those of `RuleSettings` that apply.

    With `on_logs` the filter sees log prices, and the value is a spread whose rolling z-score is
    traded. Otherwise it sees prices, and the value is the score itself.
    """

    reader: Reader
    options: tuple[str, ...]
    hedged: bool = True
    on_logs: bool = False
    rehedges: bool = False

    def weights(self, gammas: tuple[Number, ...], closes: tuple[Number, ...]) -> tuple[Number, ...]:
        """A hedge's weights, for callers that have its ratios and none of its other outputs."""
        return leg_weights(gammas if self.on_logs else value_ratios(gammas, closes))


LOG_SPREAD = Style(SpreadReader(), PAIR_RULE, on_logs=True)
# With no exit level, a trade lasts while the score is beyond the threshold.
PREDICTION_ERROR = Style(
    ErrorReader(),
    tuple(name for name in PAIR_RULE if name not in ("z_window", "exit_z", "rehedge")),
    rehedges=True,
)
PRICE_GAP = Style(GapReader(), ("long_only",), hedged=False)
STYLES = {"spread": LOG_SPREAD, "error": PREDICTION_ERROR, "gap": PRICE_GAP}
