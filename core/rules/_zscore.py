"""The rolling z-score, in constant time for each bar."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from kalmanbt.numerics import Floats, dispatched, kernel, unmasked_store

# A window is flat, and scores 0, if its scatter is within rounding error of its sum of squares, or
# if its variance is all but zero.
_RELATIVE_ROUNDING = 1e-13
_MIN_VARIANCE = 1e-26


class RollingScore(NamedTuple):
    """The state of a rolling z-score: z = (value - mean) / deviation, over `z_window` values.

    The window includes the current value, and the variance divides by n - 1. `total` and `squares`
    sum the window's values and their squares, measured from `origin`. They are NaN, as is z, until
    the first window is full.

    The `fresh_` sums only ever add, and replace the others each time that they span a window. So
    rounding from the subtractions cannot build up.
    """

    z_window: float
    origin: float = 0.0
    total: float = math.nan
    squares: float = math.nan
    fresh_count: float = 0.0
    fresh_origin: float = 0.0
    fresh_total: float = 0.0
    fresh_squares: float = 0.0

    def step(self, value: float, leaving: float, at_edge: bool) -> tuple["RollingScore", float]:
        """Add `value` to the window and drop `leaving`. Return the next state and the z-score.

        `at_edge` must be true on the first and the last bar of the fresh sums. On other bars it
        may be false, which saves work.
        """
        n, origin, total, squares, fresh_count, fresh_origin, fresh_total, fresh_squares = self
        new = value - origin
        old = leaving - origin
        total += new - old
        squares += new * new - old * old

        if at_edge:
            fresh_origin = unmasked_store(value if fresh_count == 0 else fresh_origin)
        fresh_total += value - fresh_origin
        fresh_squares += (value - fresh_origin) ** 2
        fresh_count += 1
        if at_edge & (fresh_count == n):
            origin = fresh_origin
            total = fresh_total
            squares = fresh_squares
            fresh_count = fresh_total = fresh_squares = 0.0
        origin = unmasked_store(origin) if at_edge else origin

        # n times the deviation and n times the scatter: this leaves one root and one division.
        deviation = n * (value - origin) - total
        scatter = n * squares - total * total
        is_flat = scatter <= n * (_RELATIVE_ROUNDING * squares + _MIN_VARIANCE * n)
        z = 0.0 if is_flat else deviation * math.sqrt((n - 1) / (n * scatter))
        next_state = RollingScore(
            n, origin, total, squares, fresh_count, fresh_origin, fresh_total, fresh_squares
        )
        return next_state, z


class RawScore(NamedTuple):
    """A stand-in for `RollingScore` that passes each value on unchanged, as the score."""

    z_window: float = 1.0

    def step(self, value: float, leaving: float, at_edge: bool) -> tuple["RawScore", float]:
        return self, value


Score = TypeVar("Score", RollingScore, RawScore)


@dispatched
def score_step(state: Score, value: float, leaving: float, at_edge: bool) -> tuple[Score, float]:
    """Call a score's `step`. Compiled code cannot call the method directly."""
    return state.step(value, leaving, at_edge)


@kernel
def _run_series(state: RollingScore, ring: Floats, values: Floats, out: Floats) -> RollingScore:
    """Write each value's z-score to `out`, and return the last state. `ring` holds the window."""
    for bar in range(len(values)):
        slot = int(state.fresh_count)
        state, z = score_step(state, values[bar], ring[slot], True)
        ring[slot] = values[bar]
        out[bar] = z
    return state


class ScoreStream:
    """A rolling z-score that takes values in pieces, and carries on from where the last ended."""

    def __init__(self, window: int) -> None:
        self._state = RollingScore(float(window))
        self._ring = np.zeros(window)

    def run(self, values: Floats) -> Floats:
        """Return the z-score of each of these further values, or NaN until the window is full."""
        out = np.empty(len(values))
        self._state = _run_series(self._state, self._ring, values, out)
        return out
