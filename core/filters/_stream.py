"""Streams: the one way in which every filter is run, a bar at a time or a whole series at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kalmanbt.numerics import Floats, PerLeg, State, column, dispatched, kernel, rebuild_state
from kalmanbt.rules import LOG_SPREAD, PRICE_GAP

# mu, gamma, the prediction error, its variance, and gamma's standard deviation.
PairOutputs = tuple[float, float, float, float, float]
MOST_LEGS = 8


@dataclass(frozen=True)
class Fitted:
    """What a filter's training found, for the report: fitted `values` by name, and any `notes`."""

    values: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def with_threshold(self, threshold: float) -> "Fitted":
        """Return a copy with the trading rule's fitted entry threshold added to `values`."""
        return Fitted({**self.values, "threshold": threshold}, self.notes)


class Stream(Protocol):
    """A running filter. It is given bars, one or many at a time, and carries on from the last."""

    fitted: Fitted

    def run(self, seen: Floats) -> Floats:
        """Filter further bars, and return the filter's outputs as an (output, bar) array.

        `seen` is (leg, bar). The method's `Style` says whether it holds prices or their logs, and
        names the outputs.
        """


class FilterState(State, Protocol):
    """A filter of one or two legs as a NamedTuple of floats, which compiled loops can step."""

    def step(self, memory: Floats, seen: PerLeg, /) -> tuple["FilterState", PerLeg]:
        """Take one bar's prices, and return the next state and the bar's outputs.

        `memory` is the filter's own array, in which it may keep a window of past values.
        """


@dispatched
def filter_step(state: FilterState, memory: Floats, seen: PerLeg) -> tuple[FilterState, PerLeg]:
    """Call a filter's `step`. Compiled code goes through this, since it cannot call the method."""
    return state.step(memory, seen)


@kernel
def _run_series(
    state: FilterState, memory: Floats, seen: Floats, leg_zeros: PerLeg, out: Floats
) -> FilterState:
    """Step a filter through (leg, bar) prices, fill (output, bar) `out`, and return its last state.

    `leg_zeros` has a zero for each leg, which tells the compiler how many there are.
    """
    for bar in range(seen.shape[1]):
        state, outputs = filter_step(state, memory, column(seen, bar, leg_zeros))
        for row in range(len(outputs)):
            out[row, bar] = outputs[row]
    return state


class CompiledStream:
    """A stream that steps a `FilterState` in a compiled loop, with `memory` floats for its window.

    For a sweep, the state's fields may be arrays with a value for each run. The compiled engine
    then takes `state` and steps it itself, without calling `run`.
    """

    def __init__(self, state: FilterState, memory: int = 0) -> None:
        self.state = rebuild_state(state, map(np.float64, state))
        self.memory = np.zeros(memory)
        self.fitted = Fitted()

    def run(self, seen: Floats) -> Floats:
        """Filter further (leg, bar) prices, and return the outputs as (output, bar)."""
        style = LOG_SPREAD if len(seen) > 1 else PRICE_GAP
        out = np.empty((len(style.outputs), seen.shape[1]))
        leg_zeros = (0.0,) * len(seen)
        seen = np.ascontiguousarray(seen)
        self.state = _run_series(self.state, self.memory, seen, leg_zeros, out)
        return out
