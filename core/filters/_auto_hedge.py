"""`kalman-auto`: fifty models of y = level + e. The level follows the hedges, and e reverts.

y has no noise of its own, so once a bar is seen the level is y - e and needs no state. Each model
keeps only its gammas and e, and observes the change in y:

    dy = gamma . dx + (rho - 1) e + the level's noise + e's noise

The models lie side by side in one buffer, a row for each field, so that a loop over them
vectorises.
"""

import math
from itertools import product

import numpy as np

from kalmanbt.filters._bank import (
    LEAST_VARIANCE,
    ROOT_YEAR,
    decay,
    first_changes,
    next_variance,
    reweighed,
    surprise,
)
from kalmanbt.filters._line import fit_changes
from kalmanbt.filters._scalar_update import deviation
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, PerLeg, column, formula, kernel, replaced
from kalmanbt.settings import BANK_START, BPS

_HALF_LIVES = (2, 4, 8, 16, 32, 64)
# The share of the noise that moves the level for good, and the variance of a gamma's steps.
_PERMANENT, _GAMMA_NOISE = (0, 0.25, 0.5, 0.75), (1e-6, 1e-4)
_REVERTING = len(_HALF_LIVES) * len(_PERMANENT) * len(_GAMMA_NOISE)
_MODELS = _REVERTING + len(_GAMMA_NOISE)
# Filled up to whole vectors, with models that have no weight.
_WIDTH = 52
# The rows. Two noises are shares of the variance v. From _STATE on come e and each gamma, and then
# the lower triangle of their covariance.
_PRIOR, _RHO, _LEVEL_NOISE, _E_NOISE, _Q, _WEIGHT, _SURPRISE, _STATE = range(8)
_NO_SPREAD = (
    f"its first {BANK_START} bars have no spread: the first leg is flat there, or a copy of its "
    "hedge. The filter takes about as many bars of real moves to find their size."
)


@formula
def _at(row: int, model: int) -> int:
    return row * _WIDTH + model


@formula
def _covariance_row(legs: int, i: int, j: int) -> int:
    high = max(i, j)
    return _STATE + legs + high * (high + 1) // 2 + min(i, j)


def _constants() -> Floats:
    half_life, s, q = np.array(list(product(_HALF_LIVES, _PERMANENT, _GAMMA_NOISE))).T
    rows, rho = np.zeros((_STATE, _WIDTH)), decay(half_life)
    rows[_LEVEL_NOISE] = 1.0
    rows[[_RHO, _LEVEL_NOISE, _E_NOISE, _Q], :_REVERTING] = rho, s, (1 - s) * (1 + rho) / 2, q
    rows[_Q, _REVERTING:_MODELS] = _GAMMA_NOISE
    rows[[_PRIOR, _WEIGHT], :_REVERTING] = 0.5 / _REVERTING
    rows[[_PRIOR, _WEIGHT], _REVERTING:_MODELS] = 0.5 / len(_GAMMA_NOISE)
    return rows


_CONSTANTS = _constants()


@formula
def _learn(bank: Floats, k: int, changes: PerLeg, v: float) -> None:
    """Predict model k, weigh it by its error, and update it."""
    legs, rho, e = len(changes), bank[_at(_RHO, k)], bank[_at(_STATE, k)]
    h, error = replaced(changes, 0, rho - 1), changes[0]
    for i in range(1, legs):
        bank[_at(_covariance_row(legs, i, i), k)] += bank[_at(_Q, k)]
    e_noise, links = v * bank[_at(_E_NOISE, k)], h
    variance = v * bank[_at(_LEVEL_NOISE, k)] + e_noise
    for i in range(legs):
        link = 0.0
        for j in range(legs):
            link += bank[_at(_covariance_row(legs, i, j), k)] * h[j]
        links = replaced(links, i, link)
        error, variance = error - h[i] * bank[_at(_STATE + i, k)], variance + h[i] * link
    # `links` are each state's covariance with the error. So far e was yesterday's: move it on.
    links, own = replaced(links, 0, rho * links[0] + e_noise), _at(_covariance_row(legs, 0, 0), k)
    bank[_at(_STATE, k)], bank[own] = rho * e, rho * rho * bank[own] + e_noise
    for i in range(1, legs):
        bank[_at(_covariance_row(legs, i, 0), k)] *= rho
    standardised, likelihood, variance = surprise(error, variance)
    bank[_at(_SURPRISE, k)] = bank[_at(_WEIGHT, k)] * standardised
    bank[_at(_WEIGHT, k)] *= likelihood
    for i in range(legs):
        gain = links[i] * (1 / variance)
        bank[_at(_STATE + i, k)] += gain * error
        for j in range(i + 1):
            bank[_at(_covariance_row(legs, i, j), k)] -= gain * links[j]


@formula
def _step(bank: Floats, width: int, changes: PerLeg, v: float) -> float:
    """Take all the models through one bar, and return its innovation."""
    for k in range(width):
        _learn(bank, k, changes, v)
    total = innovation = 0.0
    for k in range(_MODELS):
        total, innovation = total + bank[_at(_WEIGHT, k)], innovation + bank[_at(_SURPRISE, k)]
    for k in range(width):
        bank[_at(_WEIGHT, k)] = reweighed(bank[_at(_WEIGHT, k)] * (1 / total), bank[_at(_PRIOR, k)])
    return innovation


@formula
def _mixture(bank: Floats, like: PerLeg) -> tuple[PerLeg, float, float]:
    """Weighted means of rho e and each gamma, of e's next step, and of the first gamma squared."""
    legs, means, step, square = len(like), like, 0.0, 0.0
    for k in range(_MODELS):
        weight, rho = bank[_at(_WEIGHT, k)], bank[_at(_RHO, k)]
        for i in range(legs):
            value = bank[_at(_STATE + i, k)] * (rho if i == 0 else 1.0)
            means = replaced(means, i, means[i] + weight * value)
        step += weight * (rho * (1 - rho) * bank[_at(_STATE, k)])
        square += weight * (
            bank[_at(_STATE + 1, k)] ** 2 + bank[_at(_covariance_row(legs, 1, 1), k)]
        )
    return means, step, square


@kernel
def _run_series(
    bank: Floats, carried: Floats, hurdle: float, zeros: PerLeg, logs: Floats, out: Floats
) -> None:
    """`carried` has rows for the last bar's logs, and for v and then that bar's mean gammas."""
    legs, v = len(zeros), carried[1, 0]
    # Not a constant, or the loop over the models would be unrolled into scalar code.
    width = min(len(bank) // _covariance_row(legs, legs, 0), _WIDTH)
    for bar in range(logs.shape[1]):
        changes, innovation = column(logs, bar, zeros), 0.0
        for leg in range(legs):
            changes = replaced(changes, leg, changes[leg] - carried[0, leg])
            carried[0, leg] = logs[leg, bar]
        if not math.isnan(changes[0]):
            innovation, move = _step(bank, width, changes, v), changes[0]
            for leg in range(1, legs):
                move -= carried[1, leg] * changes[leg]
            v = next_variance(v, move)
        (means, step, square), gross, reverting = _mixture(bank, zeros), 1.0, 1.0
        for leg in range(1, legs):
            out[leg, bar] = carried[1, leg] = means[leg]
            gross += abs(means[leg])
        for k in range(_REVERTING, _MODELS):
            reverting -= bank[_at(_WEIGHT, k)]
        left = abs(means[0]) / gross
        out[0, bar] = (
            ROOT_YEAR * step / math.sqrt(v) * (1 - hurdle / left) if left > hurdle else 0.0
        )
        out[legs, bar], out[legs + 1, bar] = innovation, reverting
        out[legs + 2, bar] = deviation(square - means[1] * means[1])
    carried[1, 0] = v


class AutoHedgeBank:
    def __init__(self, logs: Floats, *, hurdle_bps: float) -> None:
        gammas, v, unscaled = fit_changes(first_changes(logs))
        self.fitted = Fitted(notes=(_NO_SPREAD,) if v < LEAST_VARIANCE else ())
        legs, v = len(logs), max(v, LEAST_VARIANCE)
        covariance = np.zeros((legs, legs))
        covariance[1:, 1:] = v * unscaled
        start = np.concatenate([[0.0], gammas, covariance[np.tri(legs, dtype=bool)]])
        bank = np.concatenate([_CONSTANTS, start.repeat(_WIDTH).reshape(-1, _WIDTH)])
        bank[_covariance_row(legs, 0, 0)] = v * bank[_E_NOISE] / (1 - bank[_RHO] ** 2)
        self._bank, self._hurdle = bank.ravel(), hurdle_bps * BPS
        self._carried = np.array([[np.nan] * legs, [v, *gammas]])

    def run(self, seen: Floats) -> Floats:
        out, zeros = np.empty((len(seen) + 3, seen.shape[1])), (0.0,) * len(seen)
        _run_series(self._bank, self._carried, self._hurdle, zeros, np.ascontiguousarray(seen), out)
        return out
