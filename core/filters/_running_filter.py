"""A linear model of any size with one observation, run on from bar to bar."""

import math
from collections.abc import Callable, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from kalmanbt.filters._kalman_steps import predict_in_place, sparse_transition, update_in_place
from kalmanbt.filters._unrolled_update import standard_deviation
from kalmanbt.numerics import Floats, Ints, PerLeg, compiled, formula, kernel


class StateSpace(NamedTuple):
    """In the symbols of `KalmanFilter`, with h for H's one row and `noise` for G Q G'."""

    x: Floats
    P: Floats
    F: Floats
    noise: Floats
    h: Floats
    r: float


@formula
def _publish(x: Floats, P: Floats, out: Floats, bar: int) -> None:
    for state in range(len(out) - 3):
        out[state, bar] = x[state]
    if len(out) > 4:
        out[-1, bar] = standard_deviation(P[1, 1])


@kernel
def _run_series(
    running: tuple[Floats, Floats, Floats, Floats],
    fixed: tuple[Floats, Floats, float, bool, bool],
    states: PerLeg,
    observed: Floats,
    rows: Floats,
    first: int,
    out: Floats,
) -> None:
    """It is compiled apart for each length of `states`."""
    (x, P, h, work), (moves, noise, r, updated, joseph), n = running, fixed, len(states)
    for bar in range(len(observed)):
        for row in range(len(rows)):
            h[first + row] = rows[row, bar]
        _publish(x, P, out, bar)
        out[-3, bar], out[-2, bar] = update_in_place(x, P, h, r, observed[bar], work, n, joseph)
        if updated:
            _publish(x, P, out, bar)
        if len(out) == 4:
            out[-1, bar] = work[1, 0]
        predict_in_place(x, P, moves, noise, work, n)


class RunningFilter:
    """With `updated`, states are given after the bar is seen, and not before."""

    def __init__(self, model: StateSpace, *, updated: bool, joseph: bool = False) -> None:
        x, P, F, noise, h, r = model
        self._running = x.copy(), P.copy(), h.copy(), np.empty((F.size + 1, len(x)))
        self._fixed = sparse_transition(F), noise, float(r), updated, joseph
        self._states = (0.0,) * len(x)

    def run(self, observed: Floats, rows: Floats, first: int, shown: int) -> Floats:
        """`rows` has each bar's values of h, from its entry `first` on.

        Gives rows for the first `shown` states, the prediction error and its variance. A last row
        has the deviation of the second state or, where only one is shown, that one's gain.
        """
        out = np.empty((shown + 3, len(observed)))
        observed, rows = np.ascontiguousarray(observed), np.ascontiguousarray(rows)
        _run_series(self._running, self._fixed, self._states, observed, rows, first, out)
        return out


@compiled
def is_sound(out: Floats) -> bool:
    """Whether a model's outputs are finite and its variances positive."""
    flaws = 0
    for row in range(len(out) - 1):
        least = 0.0 if row == len(out) - 2 else -math.inf
        for bar in range(out.shape[1]):
            flaws += (not out[row, bar] > least) | (not out[row, bar] < math.inf)
    return flaws == 0


@compiled
def _run_each(
    models: tuple[Floats, ...],
    states: PerLeg,
    seen: Floats,
    rows: Floats,
    row_of: Ints,
    kept: Floats,
) -> bool:
    (x, P, F, noise, h, r), work = models, np.empty((len(states) ** 2 + 1, len(states)))
    out = np.empty((len(seen) + 3, seen.shape[1]))
    for at in range(len(x)):
        running, fixed = (
            (x[at], P[at], h[at], work),
            (sparse_transition(F[at]), noise[at], r[at], len(seen) == 1, True),
        )
        _run_series(running, fixed, states, seen[0], rows[row_of[at]], 0, out)
        if not is_sound(out):
            return False
        for row in range(kept.shape[1]):
            for bar in range(seen.shape[1]):
                kept[at, row, bar] = out[row, bar]
    return True


def prepare_batch(
    models: Sequence[StateSpace], seen: Floats, rows: Sequence[Floats], outputs: int
) -> Callable[[], Floats | None]:
    """A call that gives the first `outputs` of models of one size, or None if any is unsound.

    It is all compiled, so another thread can have the interpreter meanwhile. Fresh memory is slow,
    so a model shares its `rows` of H with the one before if they are the same.
    """
    is_new = [True, *(before.tobytes() != now.tobytes() for before, now in pairwise(rows))]
    distinct, kept = (
        np.array(list(compress(rows, is_new))),
        np.empty((len(models), outputs, seen.shape[1])),
    )
    stacked, states = tuple(map(np.array, zip(*models, strict=True))), (0.0,) * len(models[0].x)
    given = np.ascontiguousarray(seen), distinct, np.cumsum(is_new) - 1, kept
    return lambda: kept if _run_each(stacked, states, *given) else None
