"""Run a Kalman filter of any size, with one observation a bar, over a series of bars.

Baskets and users' matrices are filtered here. The outputs are an (output, bar) array with the rows:

    0 to -4     the first states: mu and the gammas of a hedge, or the estimate of a trend
    -3          the prediction error
    -2          its variance
    -1          the standard deviation of a hedge's first gamma, or the gain of a trend's estimate
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from kalmanbt.filters._kalman_steps import predict_in_place, sparse_transition, update_in_place
from kalmanbt.filters._unrolled_update import standard_deviation
from kalmanbt.numerics import Floats, Ints, PerLeg, compiled, formula, kernel

# The rows of the outputs that follow the states.
_ERROR = -3
_VARIANCE = -2
_SD_OR_GAIN = -1
_ROWS_AFTER_STATES = 3
# A trend outputs one state, and a hedge two or more.
_TREND_ROWS = 1 + _ROWS_AFTER_STATES


class StateSpace(NamedTuple):
    """A linear model with constant noise and one observation a bar, and its starting state.

    State, which starts at x with the covariance P:
        x[t+1] = F x[t] + w         w has the covariance `noise`, which is G Q G'

    Observation:
        z[t]   = h x[t] + v         v has the variance r
    """

    x: Floats
    P: Floats
    F: Floats
    noise: Floats
    h: Floats
    r: float


@formula
def _store_states(x: Floats, P: Floats, out: Floats, bar: int) -> None:
    """Copy the leading states of x into column `bar` of `out`.

    For a hedge, also store the standard deviation of the first hedge ratio.
    """
    for state in range(len(out) - _ROWS_AFTER_STATES):
        out[state, bar] = x[state]
    if len(out) > _TREND_ROWS:
        out[_SD_OR_GAIN, bar] = standard_deviation(P[1, 1])


@kernel
def _run_series(
    variables: tuple[Floats, Floats, Floats, Floats],
    constants: tuple[Floats, Floats, float, bool, bool],
    state_zeros: PerLeg,
    observed: Floats,
    h_by_bar: Floats,
    h_offset: int,
    out: Floats,
) -> None:
    """Update and predict on each bar of `observed`, changing `variables` and filling `out`.

    `state_zeros` has a zero for each state. A tuple's length is part of its type, so this is
    compiled apart for each size of state, with its loops unrolled.
    """
    x, P, h, work = variables
    transition, noise, r, posterior, joseph = constants
    n = len(state_zeros)
    for bar in range(len(observed)):
        for entry in range(len(h_by_bar)):
            h[h_offset + entry] = h_by_bar[entry, bar]

        _store_states(x, P, out, bar)
        error, variance = update_in_place(x, P, h, r, observed[bar], work, n, joseph)
        out[_ERROR, bar] = error
        out[_VARIANCE, bar] = variance
        if posterior:
            _store_states(x, P, out, bar)
        if len(out) == _TREND_ROWS:
            out[_SD_OR_GAIN, bar] = work[1, 0]  # The update left the gains in this row.

        predict_in_place(x, P, transition, noise, work, n)


class RunningFilter:
    """A Kalman filter for a `StateSpace`, which carries on from where its last call ended.

    With `posterior`, states are output after the bar is seen, and not before. With `joseph`, the
    covariance is updated in Joseph's form, which stays positive even from a very wide prior.
    """

    def __init__(self, model: StateSpace, *, posterior: bool, joseph: bool = False) -> None:
        x, P, F, noise, h, r = model
        work = np.empty((F.size + 1, len(x)))
        self._variables = (x.copy(), P.copy(), h.copy(), work)
        self._constants = (sparse_transition(F), noise, float(r), posterior, joseph)
        self._state_zeros = (0.0,) * len(x)

    def run(self, observed: Floats, h_by_bar: Floats, h_offset: int, states_out: int) -> Floats:
        """Filter further bars, and return the outputs as (output, bar).

        `h_by_bar` is (entry, bar), and has the entries of h that vary, from entry `h_offset` on.

        The rows are the first `states_out` states, the prediction error and its variance. A last
        row has the second state's standard deviation or, if only one state is output, its gain.
        """
        out = np.empty((states_out + _ROWS_AFTER_STATES, len(observed)))
        observed = np.ascontiguousarray(observed)
        h_by_bar = np.ascontiguousarray(h_by_bar)
        _run_series(
            self._variables, self._constants, self._state_zeros, observed, h_by_bar, h_offset, out
        )
        return out


@compiled
def is_sound(out: Floats) -> bool:
    """Whether a filter's states, errors and variances are all finite, and its variances above 0."""
    flaws = 0
    variance_row = len(out) + _VARIANCE
    for row in range(len(out) - 1):
        floor = 0.0 if row == variance_row else -math.inf
        for bar in range(out.shape[1]):
            # Written so that NaN fails too, and with no branch.
            flaws += (not out[row, bar] > floor) | (not out[row, bar] < math.inf)
    return flaws == 0


@compiled
def _run_batch(
    models: tuple[Floats, ...],
    state_zeros: PerLeg,
    seen: Floats,
    distinct_h: Floats,
    h_of_model: Ints,
    results: Floats,
) -> bool:
    """Filter `seen` with each model, into (model, output, bar) `results`. False if one is unsound.

    `models` has the fields of `StateSpace`, each with a first axis of models. Model m's h on each
    bar is `distinct_h[h_of_model[m]]`.
    """
    x, P, F, noise, h, r = models
    work = np.empty((len(state_zeros) ** 2 + 1, len(state_zeros)))
    out = np.empty((len(seen) + _ROWS_AFTER_STATES, seen.shape[1]))
    posterior = len(seen) == 1  # A trend's estimate includes the bar's own price.
    joseph = True
    for model in range(len(x)):
        variables = (x[model], P[model], h[model], work)
        constants = (sparse_transition(F[model]), noise[model], r[model], posterior, joseph)
        h_by_bar = distinct_h[h_of_model[model]]
        _run_series(variables, constants, state_zeros, seen[0], h_by_bar, 0, out)
        if not is_sound(out):
            return False
        for row in range(results.shape[1]):
            for bar in range(seen.shape[1]):
                results[model, row, bar] = out[row, bar]
    return True


def prepare_batch(
    models: Sequence[StateSpace], seen: Floats, h_by_bar: Sequence[Floats], outputs: int
) -> Callable[[], Floats | None]:
    """Make a call that filters the (leg, bar) prices `seen` with several models of one size.

    The call returns the first `outputs` rows of each, as (model, output, bar), or None if any is
    unsound. It is all compiled, so another thread can have the interpreter meanwhile.

    `h_by_bar` has an (entry, bar) array for each model. Fresh memory is slow, so a model shares
    that array with the one before it if they are the same.
    """
    is_new = [True, *(before.tobytes() != now.tobytes() for before, now in pairwise(h_by_bar))]
    distinct_h = np.array(list(compress(h_by_bar, is_new)))
    h_of_model = np.cumsum(is_new) - 1

    results = np.empty((len(models), outputs, seen.shape[1]))
    fields = tuple(map(np.array, zip(*models, strict=True)))
    state_zeros = (0.0,) * len(models[0].x)
    seen = np.ascontiguousarray(seen)

    def run() -> Floats | None:
        all_sound = _run_batch(fields, state_zeros, seen, distinct_h, h_of_model, results)
        return results if all_sound else None

    return run
