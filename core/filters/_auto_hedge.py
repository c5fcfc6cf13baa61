"""`kalman-auto`: fifty models of y = level + e. The level follows the hedges, and e reverts.

y has no noise of its own, so once a bar is seen the level is y - e and needs no state. Each model
keeps only its gammas and e, and observes the change in y:

    dy = gamma . dx + (rho - 1) e + the level's noise + e's noise

The models lie side by side in one buffer, a row for each field, so that a loop over them
vectorises.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from kalmanbt.filters._bank import (
    LEAST_VARIANCE,
    SQRT_BARS_A_YEAR,
    assess_error,
    decay_factor,
    first_changes,
    mix_with_prior,
    next_variance,
)
from kalmanbt.filters._line import regress_changes
from kalmanbt.filters._stream import Fitted
from kalmanbt.filters._unrolled_update import standard_deviation
from kalmanbt.numerics import (
    Floats,
    PerLeg,
    aligned_zeros,
    column,
    formula,
    kernel,
    replaced,
    sum_of_products,
)
from kalmanbt.settings import BANK_START, BPS

_HALF_LIVES = (2, 4, 8, 16, 32, 64)
# The share of the noise that moves the level for good, and the variance of a gamma's steps.
_PERMANENT, _GAMMA_NOISE = (0, 0.25, 0.5, 0.75), (1e-6, 1e-4)
_REVERTING = len(_HALF_LIVES) * len(_PERMANENT) * len(_GAMMA_NOISE)
_MODELS = _REVERTING + len(_GAMMA_NOISE)
# Filled up to whole vectors, with models that have no weight.
_WIDTH = 52
_summed = sum_of_products(_WIDTH)
# The rows. _PULL is the share of e that goes on the bar after next. Two noises are shares of the
# variance v. From _STATE on come e and each gamma; the covariance of each with the bar's error;
# and the lower triangle of their own covariance.
_PRIOR, _RHO, _PULL, _LEVEL_NOISE, _E_NOISE, _Q, _WEIGHT = range(7)
_ERROR, _VARIANCE, _SURPRISE, _STATE = range(7, 11)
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
    return _STATE + 2 * legs + high * (high + 1) // 2 + min(i, j)


def _constants() -> Floats:
    half_life, s, q = np.array(list(product(_HALF_LIVES, _PERMANENT, _GAMMA_NOISE))).T
    rows, rho = np.zeros((_STATE, _WIDTH)), decay_factor(half_life)
    rows[_LEVEL_NOISE] = 1.0
    rows[[_RHO, _LEVEL_NOISE, _E_NOISE, _Q], :_REVERTING] = rho, s, (1 - s) * (1 + rho) / 2, q
    rows[_PULL] = rows[_RHO] * (1 - rows[_RHO])
    rows[_Q, _REVERTING:_MODELS] = _GAMMA_NOISE
    rows[[_PRIOR, _WEIGHT], :_REVERTING] = 0.5 / _REVERTING
    rows[[_PRIOR, _WEIGHT], _REVERTING:_MODELS] = 0.5 / len(_GAMMA_NOISE)
    return rows


_CONSTANTS = _constants()


@formula
def _predict(bank: Floats, k: int, changes: PerLeg, v: float) -> None:
    """Find model k's error, its variance, and each state's covariance with it."""
    legs, rho = len(changes), bank[_at(_RHO, k)]
    h, error, e_noise = replaced(changes, 0, rho - 1), changes[0], v * bank[_at(_E_NOISE, k)]
    variance = v * bank[_at(_LEVEL_NOISE, k)] + e_noise
    for i in range(1, legs):
        bank[_at(_covariance_row(legs, i, i), k)] += bank[_at(_Q, k)]
    for i in range(legs):
        link = bank[_at(_covariance_row(legs, i, 0), k)] * h[0]
        for j in range(1, legs):
            link += bank[_at(_covariance_row(legs, i, j), k)] * h[j]
        error, variance = error - h[i] * bank[_at(_STATE + i, k)], variance + h[i] * link
        bank[_at(_STATE + legs + i, k)] = rho * link + e_noise if i == 0 else link
    bank[_at(_ERROR, k)], bank[_at(_VARIANCE, k)] = error, variance


@formula
def _weigh(bank: Floats, k: int) -> None:
    standardised, likelihood, variance = assess_error(bank[_at(_ERROR, k)], bank[_at(_VARIANCE, k)])
    bank[_at(_SURPRISE, k)], bank[_at(_VARIANCE, k)] = (
        bank[_at(_WEIGHT, k)] * standardised,
        variance,
    )
    bank[_at(_WEIGHT, k)] *= likelihood


@formula
def _update(bank: Floats, k: int, changes: PerLeg, v: float) -> None:
    """Until now e was the last bar's, so it is first moved on."""
    legs = len(changes)
    rho, own = bank[_at(_RHO, k)], _at(_covariance_row(legs, 0, 0), k)
    bank[_at(_STATE, k)] *= rho
    bank[own] = rho * rho * bank[own] + v * bank[_at(_E_NOISE, k)]
    for i in range(1, legs):
        bank[_at(_covariance_row(legs, i, 0), k)] *= rho
    precision = 1 / bank[_at(_VARIANCE, k)]
    for i in range(legs):
        gain = bank[_at(_STATE + legs + i, k)] * precision
        bank[_at(_STATE + i, k)] += gain * bank[_at(_ERROR, k)]
        for j in range(i + 1):
            bank[_at(_covariance_row(legs, i, j), k)] -= gain * bank[_at(_STATE + legs + j, k)]


@formula
def _step(bank: Floats, width: int, changes: PerLeg, v: float) -> float:
    """Take all the models through one bar, and return its innovation."""
    for k in range(width):
        _predict(bank, k, changes, v)
    for k in range(width):
        _weigh(bank, k)
    scale = 1 / _summed(bank, (_WEIGHT,))
    for k in range(width):
        _update(bank, k, changes, v)
        bank[_at(_WEIGHT, k)] = mix_with_prior(bank[_at(_WEIGHT, k)] * scale, bank[_at(_PRIOR, k)])
    return _summed(bank, (_SURPRISE,))


def _score(sharpe: Floats, left: Floats, hurdle: float) -> Floats:
    """`left` is what the spread still has to earn."""
    return np.where(left > hurdle, sharpe * (1 - hurdle / np.maximum(left, 1e-300)), 0.0)


@formula
def _ratio_deviation(bank: Floats, legs: int, mean: float) -> float:
    own = _summed(bank, (_WEIGHT, _covariance_row(legs, 1, 1)))
    return standard_deviation(own + _summed(bank, (_WEIGHT, _STATE + 1, _STATE + 1)) - mean * mean)


@kernel
def _run_series(bank: Floats, carried: Floats, zeros: PerLeg, logs: Floats, out: Floats) -> None:
    """`carried` has rows for the last bar's logs, and for v and then that bar's mean gammas.

    `out` gets the outputs, but for the score: its two parts go in the first row and the last.
    """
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
        gross = reverting = 1.0
        for leg in range(1, legs):
            out[leg, bar] = carried[1, leg] = _summed(bank, (_WEIGHT, _STATE + leg))
            gross += abs(carried[1, leg])
        for k in range(_REVERTING, _MODELS):
            reverting -= bank[_at(_WEIGHT, k)]
        out[0, bar] = SQRT_BARS_A_YEAR * _summed(bank, (_WEIGHT, _PULL, _STATE)) / math.sqrt(v)
        out[legs, bar] = innovation
        out[legs + 3, bar] = abs(_summed(bank, (_WEIGHT, _RHO, _STATE))) / gross
        out[legs + 1, bar] = reverting
        out[legs + 2, bar] = _ratio_deviation(bank, legs, carried[1, 1])
    carried[1, 0] = v


class AutoHedgeBank:
    def __init__(self, logs: Floats, *, hurdle_bps: float) -> None:
        gammas, v, unscaled = regress_changes(first_changes(logs))
        self.fitted = Fitted(notes=(_NO_SPREAD,) if v < LEAST_VARIANCE else ())
        legs, v = len(logs), max(v, LEAST_VARIANCE)
        covariance = np.zeros((legs, legs))
        covariance[1:, 1:] = v * unscaled
        start = np.concatenate(
            [[0.0], gammas, np.zeros(legs), covariance[np.tri(legs, dtype=bool)]]
        )
        bank = aligned_zeros((_STATE + len(start)) * _WIDTH).reshape(-1, _WIDTH)
        bank[:_STATE], bank[_STATE:] = _CONSTANTS, start[:, np.newaxis]
        bank[_covariance_row(legs, 0, 0)] = v * bank[_E_NOISE] / (1 - bank[_RHO] ** 2)
        self._bank, self._hurdle = bank.ravel(), hurdle_bps * BPS
        self._carried = np.array([[np.nan] * legs, [v, *gammas]])

    def _unscored(self, seen: Floats) -> Floats:
        out, zeros = np.empty((len(seen) + 4, seen.shape[1])), (0.0,) * len(seen)
        _run_series(self._bank, self._carried, zeros, np.ascontiguousarray(seen), out)
        return out

    def run(self, seen: Floats) -> Floats:
        out = self._unscored(seen)
        out[0] = _score(out[0], out[-1], self._hurdle)
        return out[:-1]

    @classmethod
    def run_each(cls, logs: Floats, seen: Floats, each: Sequence[Mapping[str, float]]) -> Floats:
        """The score and ratios for each set of parameters. The hurdle does not touch the bank."""
        once = cls(logs, hurdle_bps=0.0)._unscored(seen)
        out = np.repeat(once[np.newaxis, : len(seen)], len(each), axis=0)
        for own, params in zip(out, each, strict=True):
            own[0] = _score(once[0], once[-1], params["hurdle_bps"] * BPS)
        return out
