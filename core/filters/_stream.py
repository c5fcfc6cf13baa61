"""The one way every filter is driven, a bar at a time or a whole series at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kalmanbt.numerics import Floats, PerLeg, State, column, dispatched, kernel, remade

# `error` is the one-step prediction error and `variance` its expected square.
TREND_OUTPUTS = ("estimate", "gain", "q", "r", "error", "variance")
PairOutputs = tuple[float, float, float, float]
MOST_LEGS = 8


def for_each_hedge(name: str, legs: int) -> tuple[str, ...]:
    """A name for each leg after the first: `name`, `name_2` and so on."""
    return (name, *(f"{name}_{number}" for number in range(2, legs)))


def ratio_names(legs: int) -> tuple[str, ...]:
    return for_each_hedge("hedge_ratio", legs)


def hedge_outputs(legs: int) -> tuple[str, ...]:
    return "mean", *ratio_names(legs), "error", "variance"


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
        """From a row for each leg to a row for each output, with a column for each bar."""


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
        names = TREND_OUTPUTS if len(seen) == 1 else hedge_outputs(len(seen))
        out, legs = np.empty((len(names), seen.shape[1])), (0.0,) * len(seen)
        self.state = _run_series(self.state, self.memory, np.ascontiguousarray(seen), legs, out)
        return out
