"""The ways in which a filter's outputs become a value to score, and a weight for each leg.

A reader's `step` takes the outputs that its style names, and gives the value, then the weights. A
hedge's outputs have one value before the gammas, and three after them.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kalmanbt.numerics import Number, PerLeg, dispatched
from kalmanbt.rules._spread import gap, leg_weights, spread, value_ratios
from kalmanbt.settings import PAIR_RULE, Z_THRESHOLD


class SpreadReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        gammas = outputs[1:-3]
        return (spread(seen, outputs[0], gammas),) + leg_weights(gammas)


class ErrorReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        standardised: Number = outputs[-3] / np.sqrt(outputs[-2])
        return (standardised,) + leg_weights(value_ratios(outputs[1:-3], seen))


class ReversionReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        return outputs[:1] + leg_weights(outputs[1:-3])


class DriftReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        return outputs[0], 1.0 + 0.0 * seen[0]


class GapReader(NamedTuple):
    def step(self, outputs: tuple[Number, ...], seen: tuple[Number, ...]) -> tuple[Number, ...]:
        whole = 1.0 + 0.0 * seen[0]  # In the shape of the prices.
        return gap(seen[0], outputs[0]), whole


Reader = SpreadReader | ErrorReader | ReversionReader | DriftReader | GapReader


@dispatched
def reader_step(reader: Reader, outputs: PerLeg, seen: PerLeg) -> PerLeg:
    return reader.step(outputs, seen)


def for_each_hedge(name: str, legs: int) -> tuple[str, ...]:
    """A name for each leg after the first: `name`, `name_2` and so on."""
    return (name, *(f"{name}_{number}" for number in range(2, legs)))


def ratio_names(legs: int) -> tuple[str, ...]:
    return for_each_hedge("hedge_ratio", legs)


@dataclass(frozen=True)
class Style:
    """`outputs` names what the filter gives for a pair or a trend, and `traded` the value read.

    Only a spread is z-scored; any other value is the score itself. `options` are those of
    `RuleSettings` that apply, and `threshold` is the default. With `on_logs` the filter sees logs.
    """

    reader: Reader
    outputs: tuple[str, ...]
    traded: Literal["spread", "innovation", "score", "gap"]
    options: tuple[str, ...]
    hedged: bool = True
    on_logs: bool = False
    rehedges: bool = False
    threshold: float = Z_THRESHOLD

    @property
    def z_scored(self) -> bool:
        return self.traded == "spread"

    def output_names(self, legs: int) -> tuple[str, ...]:
        return (*self.outputs[:2], *ratio_names(legs)[1:], *self.outputs[2:])

    def outputs_read(self, legs: int) -> int:
        """How many of the first outputs a trade depends on."""
        return legs + 2 if self.traded == "innovation" else legs

    def weights(self, gammas: tuple[Number, ...], closes: tuple[Number, ...]) -> tuple[Number, ...]:
        """A hedge's weights, for callers that have its ratios and none of its other outputs."""
        return leg_weights(gammas if self.on_logs else value_ratios(gammas, closes))


def _pair_rule_without(*names: str) -> tuple[str, ...]:
    return tuple(name for name in PAIR_RULE if name not in names)


# `error` is the one-step prediction error and `variance` its expected square. An output that a
# filter does not have is NaN.
_HEDGE = ("mean", "hedge_ratio", "error", "variance", "hedge_ratio_sd")
LOG_SPREAD = Style(SpreadReader(), _HEDGE, "spread", PAIR_RULE, on_logs=True)
# With no exit level, a trade lasts while the score is beyond the threshold.
_PREDICTION_ERROR = Style(
    ErrorReader(),
    _HEDGE,
    "innovation",
    _pair_rule_without("z_window", "exit_z", "rehedge"),
    rehedges=True,
)
_REVERSION = Style(
    ReversionReader(),
    ("score", "hedge_ratio", "innovation", "reverting", "hedge_ratio_sd"),
    "score",
    _pair_rule_without("z_window"),
    on_logs=True,
    threshold=0.5,
)
_LEVEL = ("estimate", "gain", "q", "r", "error", "variance")
PRICE_GAP = Style(GapReader(), _LEVEL, "gap", ("long_only",), hedged=False)
_DRIFT = Style(
    DriftReader(),
    ("score", "trending", "innovation"),
    "score",
    ("threshold", "long_only"),
    hedged=False,
    on_logs=True,
    threshold=0.25,
)
STYLES = {
    "spread": LOG_SPREAD,
    "error": _PREDICTION_ERROR,
    "reversion": _REVERSION,
    "gap": PRICE_GAP,
    "drift": _DRIFT,
}
