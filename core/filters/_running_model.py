"""A linear model of any size with one observation, run on from bar to bar."""

import numpy as np

from kalmanbt.filters._general_steps import absorb, advance, departures
from kalmanbt.filters._scalar_update import deviation
from kalmanbt.numerics import Floats, PerLeg, formula, kernel


@formula
def _publish(x: Floats, P: Floats, out: Floats, bar: int) -> None:
    for state in range(len(out) - 3):
        out[state, bar] = x[state]
    if len(out) > 4:
        out[-1, bar] = deviation(P[1, 1])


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
        out[-3, bar], out[-2, bar] = absorb(x, P, h, r, observed[bar], work, n, joseph)
        if updated:
            _publish(x, P, out, bar)
        if len(out) == 4:
            out[-1, bar] = work[1, 0]
        advance(x, P, moves, noise, work, n)


class RunningModel:
    """In the symbols of `KalmanFilter`, with h for H's one row and `noise` for G Q G'.

    It takes over x, P and h. With `updated`, states are given after the bar is seen, and not
    before.
    """

    def __init__(
        self,
        x: Floats,
        P: Floats,
        F: Floats,
        noise: Floats,
        h: Floats,
        r: float,
        *,
        updated: bool,
        joseph: bool = False,
    ) -> None:
        self._running = x, P, h, np.empty((F.size + 1, len(x)))
        self._fixed = departures(F), noise, float(r), updated, joseph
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
