"""The rolling z-score, in constant time a bar."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from kalmanbt.numerics import Floats, dispatched, kernel, stored_whole


class RollingScore(NamedTuple):
    """Sums of the window's values about `origin`, NaN until the first window is full.

    A second set of sums only ever adds, and replaces the first each time it spans a window.
    So rounding from the subtractions cannot build up.
    """

    z_window: float
    origin: float = 0.0
    total: float = math.nan
    squares: float = math.nan
    fresh_count: float = 0.0
    fresh_origin: float = 0.0
    fresh_total: float = 0.0
    fresh_squares: float = 0.0

    def step(self, value: float, leaving: float, at_end: bool) -> tuple["RollingScore", float]:
        """`at_end` may be false unless this is the first or the last bar of the second sums."""
        n, origin, total, squares, count, fresh_origin, fresh_total, fresh_squares = self
        new, old = value - origin, leaving - origin
        total += new - old
        squares += new * new - old * old
        if at_end:
            fresh_origin = stored_whole(value if count == 0 else fresh_origin)
        fresh_total += value - fresh_origin
        fresh_squares += (value - fresh_origin) ** 2
        count += 1
        if at_end & (count == n):
            origin, total, squares = fresh_origin, fresh_total, fresh_squares
            count = fresh_total = fresh_squares = 0.0
        origin = stored_whole(origin) if at_end else origin
        # n times the deviation and n times the scatter: this leaves one root and one division.
        deviation = n * (value - origin) - total
        scatter = n * squares - total * total
        flat = scatter <= n * (1e-13 * squares + 1e-26 * n)
        z = 0.0 if flat else deviation * math.sqrt((n - 1) / (n * scatter))
        after = RollingScore(
            n, origin, total, squares, count, fresh_origin, fresh_total, fresh_squares
        )
        return after, z


class RawScore(NamedTuple):
    """For rules that read the value itself."""

    z_window: float = 1.0

    def step(self, value: float, leaving: float, at_end: bool) -> tuple["RawScore", float]:
        return self, value


Score = TypeVar("Score", RollingScore, RawScore)


@dispatched
def score_step(state: Score, value: float, leaving: float, at_end: bool) -> tuple[Score, float]:
    return state.step(value, leaving, at_end)


@kernel
def _run_series(state: RollingScore, ring: Floats, values: Floats, out: Floats) -> RollingScore:
    for bar in range(len(values)):
        slot = int(state.fresh_count)
        state, z = score_step(state, values[bar], ring[slot], True)
        ring[slot], out[bar] = values[bar], z
    return state


class ScoreStream:
    """Z-scores that carry on from where the last call ended."""

    def __init__(self, window: int) -> None:
        self._state = RollingScore(float(window))
        self._ring = np.zeros(window)

    def run(self, values: Floats) -> Floats:
        out = np.empty(len(values))
        self._state = _run_series(self._state, self._ring, values, out)
        return out
