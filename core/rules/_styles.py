"""The ways in which a filter's outputs become a value to score, and a weight for each leg.

A reader's `step` takes the outputs that its style names, and the prices as the filter saw them. It
returns one tuple: the traded value, and then each leg's weight. A hedge filter's outputs have one
value before the hedge ratios (gammas) and three after them, so `outputs[1:-3]` are the gammas.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kalmanbt.numerics import Number, PerLeg, dispatched
from kalmanbt.rules._spread import gap, leg_weights, spread, value_ratios
from kalmanbt.settings import PAIR_RULE, Z_THRESHOLD


class SpreadReader(NamedTuple):
    """Reads a hedge filter's mean and hedge ratios as a spread of log prices."""

    def step(self, outputs: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
        gammas = outputs[1:-3]
        return (spread(prices, outputs[0], gammas),) + leg_weights(gammas)


class ErrorReader(NamedTuple):
    """Reads a hedge filter's standardised prediction error, error / sqrt(variance).

    The filter works on prices and not logs, so its hedge ratios are in shares.
    """

    def step(self, outputs: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
        standardised: Number = outputs[-3] / np.sqrt(outputs[-2])
        return (standardised,) + leg_weights(value_ratios(outputs[1:-3], prices))


class ReversionReader(NamedTuple):
    """Reads the score that a self-tuning hedge filter gives as its first output."""

    def step(self, outputs: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
        return outputs[:1] + leg_weights(outputs[1:-3])


class DriftReader(NamedTuple):
    """Reads the score that a self-tuning trend filter gives as its first output."""

    def step(self, outputs: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
        weight = 1.0 + 0.0 * prices[0]  # 1, in the shape of the prices.
        return outputs[0], weight


class GapReader(NamedTuple):
    """Reads the gap between a price and a trend filter's estimate of it."""

    def step(self, outputs: tuple[Number, ...], prices: tuple[Number, ...]) -> tuple[Number, ...]:
        weight = 1.0 + 0.0 * prices[0]  # 1, in the shape of the prices.
        return gap(prices[0], outputs[0]), weight


Reader = SpreadReader | ErrorReader | ReversionReader | DriftReader | GapReader


@dispatched
def reader_step(reader: Reader, outputs: PerLeg, prices: PerLeg) -> PerLeg:
    """Call a reader's `step`. Compiled code cannot call the method directly."""
    return reader.step(outputs, prices)


def names_per_hedge(name: str, legs: int) -> tuple[str, ...]:
    """Return a name for each leg after the first: `name`, `name_2` and so on."""
    return (name, *(f"{name}_{number}" for number in range(2, legs)))


def ratio_names(legs: int) -> tuple[str, ...]:
    """Name the lines of the hedge ratios: `hedge_ratio`, `hedge_ratio_2` and so on."""
    return names_per_hedge("hedge_ratio", legs)


@dataclass(frozen=True)
class Style:
    """What a family of filters outputs, and how those outputs are traded.

    Attributes:
        reader: Turns the outputs into the traded value and the legs' weights.
        outputs: The names of what the filter gives for a pair or a trend.
        traded: The value that the reader gives. Only a spread is z-scored; any other value is the
            score itself.
        options: The options of `RuleSettings` that apply.
        hedged: Whether it trades two or more legs against each other, and not one leg's trend.
        on_logs: Whether the filter sees log prices.
        rehedges: Whether the legs are reset to the current weights on every bar of a trade.
        threshold: The default entry threshold.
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
        """Whether the rule sees the traded value's rolling z-score, and not the value itself."""
        return self.traded == "spread"

    def output_names(self, legs: int) -> tuple[str, ...]:
        """Name the filter's outputs on this many legs. A basket has further hedge ratios."""
        return (*self.outputs[:2], *ratio_names(legs)[1:], *self.outputs[2:])

    def outputs_read(self, legs: int) -> int:
        """Count the filter's leading outputs that trades depend on. The others are for reports."""
        return legs + 2 if self.traded == "innovation" else legs

    def weights(self, gammas: tuple[Number, ...], closes: tuple[Number, ...]) -> tuple[Number, ...]:
        """Return each leg's share of a long position, from the hedge ratios `gammas`.

        Ratios from a filter on prices, and not logs, are in shares, so `closes` convert them to
        values.
        """
        return leg_weights(gammas if self.on_logs else value_ratios(gammas, closes))


def _pair_options_without(*names: str) -> tuple[str, ...]:
    return tuple(name for name in PAIR_RULE if name not in names)


# `error` is the one-step prediction error and `variance` its expected square. An output that a
# filter does not have is NaN.
_HEDGE_OUTPUTS = ("mean", "hedge_ratio", "error", "variance", "hedge_ratio_sd")
_TREND_OUTPUTS = ("estimate", "gain", "q", "r", "error", "variance")

LOG_SPREAD = Style(
    SpreadReader(),
    outputs=_HEDGE_OUTPUTS,
    traded="spread",
    options=PAIR_RULE,
    on_logs=True,
)
# With no exit level, a trade lasts while the score is beyond the threshold.
_PREDICTION_ERROR = Style(
    ErrorReader(),
    outputs=_HEDGE_OUTPUTS,
    traded="innovation",
    options=_pair_options_without("z_window", "exit_z", "rehedge"),
    rehedges=True,
)
_REVERSION = Style(
    ReversionReader(),
    outputs=("score", "hedge_ratio", "innovation", "reverting", "hedge_ratio_sd"),
    traded="score",
    options=_pair_options_without("z_window"),
    on_logs=True,
    threshold=0.5,
)
PRICE_GAP = Style(
    GapReader(),
    outputs=_TREND_OUTPUTS,
    traded="gap",
    options=("long_only",),
    hedged=False,
)
_DRIFT = Style(
    DriftReader(),
    outputs=("score", "trending", "innovation"),
    traded="score",
    options=("threshold", "long_only"),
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
