"""The one way every filter is driven, a bar at a time or a whole series at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kalmanbt.numerics import Floats, PerLeg, State, column, dispatched, kernel, remade
from kalmanbt.rules import LOG_SPREAD, PRICE_GAP

PairOutputs = tuple[float, float, float, float, float]
MOST_LEGS = 8


@dataclass(frozen=True)
class Fitted:
    """What training found, for the report."""

    values: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def with_threshold(self, threshold: float) -> "Fitted":
        return Fitted({**self.values, "threshold": threshold}, self.notes)


class Stream(Protocol):
    """A filter that carries on from where its last call ended."""

    fitted: Fitted

    def run(self, seen: Floats) -> Floats:
        """From a row for each leg to one for each output of its style, with a column a bar."""


class FilterState(State, Protocol):
    def step(self, memory: Floats, seen: PerLeg, /) -> tuple["FilterState", PerLeg]: ...


@dispatched
def filter_step(state: FilterState, memory: Floats, seen: PerLeg) -> tuple[FilterState, PerLeg]:
    return state.step(memory, seen)


@kernel
def _run_series(
    state: FilterState, memory: Floats, seen: Floats, legs: PerLeg, out: Floats
) -> FilterState:
    for bar in range(seen.shape[1]):
        state, outputs = filter_step(state, memory, column(seen, bar, legs))
        for row in range(len(outputs)):
            out[row, bar] = outputs[row]
    return state


class CompiledStream:
    """A state of one or two legs, with the scratch memory that holds its window of past values.

    The compiled engine builds states whose fields are arrays, one value for each run, and drives
    them itself.
    """

    def __init__(self, state: FilterState, memory: int = 0) -> None:
        self.state = remade(state, map(np.float64, state))
        self.memory = np.zeros(memory)
        self.fitted = Fitted()

    def run(self, seen: Floats) -> Floats:
        style = LOG_SPREAD if len(seen) > 1 else PRICE_GAP
        out, legs = np.empty((len(style.outputs), seen.shape[1])), (0.0,) * len(seen)
        self.state = _run_series(self.state, self.memory, np.ascontiguousarray(seen), legs, out)
        return out
