"""The one way every filter is driven, a bar at a time or a whole series at once."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._jit import dispatched, kernel

# What a step gives. `error` is the one-step prediction error and `variance` its expected square.
HEDGE_OUTPUTS = ("mean", "hedge_ratio", "error", "variance")
TREND_OUTPUTS = ("estimate", "gain", "q", "r", "error", "variance")


@dataclass(frozen=True)
class Fitted:
    """What training found, for the report."""

    values: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Stream(Protocol):
    """A filter that carries on from where its last call ended."""

    fitted: Fitted

    def run(self, y: Floats, x: Floats) -> Floats:
        """One row for each output and one column for each bar. Trend filters ignore `x`."""


@dispatched
def filter_step(state: Any, memory: Floats, y: float, x: float) -> Any:
    return state.step(memory, y, x)


@kernel
def _run_series(state: Any, memory: Floats, y: Floats, x: Floats, out: Floats) -> Any:
    for bar in range(len(y)):
        state, outputs = filter_step(state, memory, y[bar], x[bar])
        for row in range(len(outputs)):
            out[row, bar] = outputs[row]
    return state


class CompiledStream:
    """A filter state, with the scratch memory that holds its window of past values.

    The batch engine builds states whose fields are arrays, one value for each run, and drives
    them itself.
    """

    def __init__(
        self, state: Any, outputs: tuple[str, ...], memory: int = 0, fitted: Fitted | None = None
    ) -> None:
        self.state = state._make(v if isinstance(v, np.ndarray) else float(v) for v in state)
        self.memory = np.zeros(memory)
        self.fitted = fitted or Fitted()
        self._rows = len(outputs)

    def run(self, y: Floats, x: Floats) -> Floats:
        out = np.empty((self._rows, len(y)))
        self.state = _run_series(self.state, self.memory, y, x, out)
        return out
