"""The self-tuning hedge filter `kalman-auto`: a bank of 50 Kalman filters of y = level + e.

The level follows the hedges x, and may wander for good. The residual e reverts, and is all that a
position can earn. dx is a bar's changes in the hedges, and v the running variance of hedged moves.

State:
    gamma[t] = gamma[t-1] + noise                       of variance q, for each hedge
    level[t] = level[t-1] + gamma[t] . dx + noise       of variance s v
    e[t]     = rho e[t-1] + noise                       of variance (1 - s) v (1 + rho) / 2

Observation:
    y[t]     = level[t] + e[t]

y has no noise of its own, so once a bar is seen the level is y - e and needs no state. Each model
keeps only e and its gammas, and observes the change in y:

    dy = (rho - 1) e[t-1] + gamma[t] . dx + the level's noise + e's noise

48 models differ in rho, s and q. Two more have s = 1 and so no e: they say that there is nothing to
trade. `_bank.py` weights them all. docs/methods.md describes the design, which draws on Clegg and
Krauss's partial cointegration.

The models lie side by side in one flat buffer, with a row for each field, so that a loop over them
vectorises. `_step` takes them through one bar.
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
from kalmanbt.filters._hedge_regression import regress_changes
from kalmanbt.filters._stream import Fitted
from kalmanbt.filters._unrolled_update import standard_deviation
from kalmanbt.numerics import (
    Floats,
    PerLeg,
    aligned_zeros,
    column,
    formula,
    kernel,
    replace_item,
    sum_of_products,
)
from kalmanbt.settings import BANK_START, BPS

_HALF_LIVES = (2, 4, 8, 16, 32, 64)
# s: the share of the noise that moves the level for good.
_PERMANENT_SHARES = (0, 0.25, 0.5, 0.75)
# q: the variance of a hedge ratio's change from one bar to the next.
_GAMMA_NOISES = (1e-6, 1e-4)

_REVERTING_MODELS = len(_HALF_LIVES) * len(_PERMANENT_SHARES) * len(_GAMMA_NOISES)
_ALL_MODELS = _REVERTING_MODELS + len(_GAMMA_NOISES)
# The length of a row. It is filled up to whole vectors, with models that have no weight.
_WIDTH = 52
# Multiplies some rows of the bank together, and sums over the models.
_sum_over_models = sum_of_products(_WIDTH)

# The rows of the bank.
_PRIOR = 0  # The starting weight.
_RHO = 1
_REVERSION = 2  # rho (1 - rho): the share of e that goes on the bar after next.
_LEVEL_NOISE = 3  # The variance of the level's noise, as a share of v.
_E_NOISE = 4  # The variance of e's noise, as a share of v.
_Q = 5
_WEIGHT = 6
_ERROR = 7  # This bar's prediction error.
_VARIANCE = 8  # That error's variance.
_INNOVATION = 9  # The standardised error, times the weight from before the bar.
# From here on come three blocks. There are as many states as legs.
#   _STATE + i                      state i: e, and then each gamma
#   _STATE + legs + i               the covariance of state i with this bar's error
#   _covariance_row(legs, i, j)     the lower triangle of the states' covariance P
_STATE = 10

_NO_SPREAD_NOTE = (
    f"its first {BANK_START} bars have no spread: the first leg is flat there, or a copy of its "
    "hedge. The filter takes about as many bars of real moves to find their size."
)


@formula
def _cell(row: int, model: int) -> int:
    """Find the index, in the flat bank, of one model's value in one row."""
    return row * _WIDTH + model


@formula
def _covariance_row(legs: int, i: int, j: int) -> int:
    """Find the row of the bank that holds P[i, j], the covariance of states i and j."""
    high = max(i, j)
    return _STATE + 2 * legs + high * (high + 1) // 2 + min(i, j)


def _starting_rows() -> Floats:
    """Build each model's constants and starting weight, as a (row, model) array.

    These are the bank's rows before `_STATE`, which do not depend on the prices.
    """
    half_life, s, q = np.array(list(product(_HALF_LIVES, _PERMANENT_SHARES, _GAMMA_NOISES))).T
    rho = decay_factor(half_life)
    reverting = slice(_REVERTING_MODELS)
    wandering = slice(_REVERTING_MODELS, _ALL_MODELS)

    rows = np.zeros((_STATE, _WIDTH))
    rows[_RHO, reverting] = rho
    rows[_REVERSION] = rows[_RHO] * (1 - rows[_RHO])
    rows[_LEVEL_NOISE] = 1.0
    rows[_LEVEL_NOISE, reverting] = s
    rows[_E_NOISE, reverting] = (1 - s) * (1 + rho) / 2
    rows[_Q, reverting] = q
    rows[_Q, wandering] = _GAMMA_NOISES

    # Each kind of model has half of the weight.
    rows[_PRIOR, reverting] = 0.5 / _REVERTING_MODELS
    rows[_PRIOR, wandering] = 0.5 / len(_GAMMA_NOISES)
    rows[_WEIGHT] = rows[_PRIOR]
    return rows


_STARTING_ROWS = _starting_rows()


@formula
def _predict(bank: Floats, k: int, changes: PerLeg, v: float) -> None:
    """Predict dy with model k. Store the error, its variance, and the states' covariances with it.

    `changes` is (dy, dx...). The state is (last bar's e, gammas...), so h is (rho - 1, dx...):

        error    = dy - h . state
        variance = h P h' + the variances of the level's noise and e's noise
    """
    legs = len(changes)
    rho = bank[_cell(_RHO, k)]
    h = replace_item(changes, 0, rho - 1)
    error = changes[0]
    e_noise = v * bank[_cell(_E_NOISE, k)]
    variance = v * bank[_cell(_LEVEL_NOISE, k)] + e_noise

    # The gammas are random walks, so only their variances change.
    for i in range(1, legs):
        bank[_cell(_covariance_row(legs, i, i), k)] += bank[_cell(_Q, k)]

    for i in range(legs):
        ph = bank[_cell(_covariance_row(legs, i, 0), k)] * h[0]  # Entry i of P h'.
        for j in range(1, legs):
            ph += bank[_cell(_covariance_row(legs, i, j), k)] * h[j]
        error = error - h[i] * bank[_cell(_STATE + i, k)]
        variance = variance + h[i] * ph
        # It is this bar's e that will be updated, and its noise is part of the error.
        bank[_cell(_STATE + legs + i, k)] = rho * ph + e_noise if i == 0 else ph

    bank[_cell(_ERROR, k)] = error
    bank[_cell(_VARIANCE, k)] = variance


@formula
def _weigh(bank: Floats, k: int) -> None:
    """Multiply model k's weight by the likelihood of its prediction error.

    If the error is large enough to be a jump, its variance is widened, which softens the update.
    """
    error = bank[_cell(_ERROR, k)]
    standardised, likelihood, update_variance = assess_error(error, bank[_cell(_VARIANCE, k)])
    bank[_cell(_INNOVATION, k)] = bank[_cell(_WEIGHT, k)] * standardised
    bank[_cell(_VARIANCE, k)] = update_variance
    bank[_cell(_WEIGHT, k)] *= likelihood


@formula
def _update(bank: Floats, k: int, changes: PerLeg, v: float) -> None:
    """Move model k's e on to this bar, and then do the Kalman update of its state and P.

    With c each state's covariance with the error, as `_predict` stored it:

        gain  = c / variance
        state = state + gain error
        P     = P - gain c'
    """
    legs = len(changes)
    rho = bank[_cell(_RHO, k)]

    # Until now e was the last bar's.
    e_variance_cell = _cell(_covariance_row(legs, 0, 0), k)
    bank[_cell(_STATE, k)] *= rho
    bank[e_variance_cell] = rho * rho * bank[e_variance_cell] + v * bank[_cell(_E_NOISE, k)]
    for i in range(1, legs):
        bank[_cell(_covariance_row(legs, i, 0), k)] *= rho

    precision = 1 / bank[_cell(_VARIANCE, k)]
    for i in range(legs):
        gain = bank[_cell(_STATE + legs + i, k)] * precision
        bank[_cell(_STATE + i, k)] += gain * bank[_cell(_ERROR, k)]
        for j in range(i + 1):
            bank[_cell(_covariance_row(legs, i, j), k)] -= gain * bank[_cell(_STATE + legs + j, k)]


@formula
def _step(bank: Floats, width: int, changes: PerLeg, v: float) -> float:
    """Take all the models through one bar, and return the mean of their standardised errors."""
    for k in range(width):
        _predict(bank, k, changes, v)

    for k in range(width):
        _weigh(bank, k)
    normaliser = 1 / _sum_over_models(bank, (_WEIGHT,))

    for k in range(width):
        _update(bank, k, changes, v)
        weight = bank[_cell(_WEIGHT, k)] * normaliser
        bank[_cell(_WEIGHT, k)] = mix_with_prior(weight, bank[_cell(_PRIOR, k)])
    return _sum_over_models(bank, (_INNOVATION,))


def _score(sharpe: Floats, gap: Floats, hurdle: float) -> Floats:
    """Shrink each bar's expected Sharpe ratio for costs: sharpe x max(0, 1 - hurdle / gap).

    `gap` is what the spread still has to earn, and `hurdle` what a round trip costs. Both are
    shares of the gross position.
    """
    return np.where(gap > hurdle, sharpe * (1 - hurdle / np.maximum(gap, 1e-300)), 0.0)


@formula
def _hedge_ratio_sd(bank: Floats, legs: int, mean_gamma: float) -> float:
    """Compute the first hedge ratio's standard deviation over the weighted mix of models.

    It combines each model's own uncertainty with the disagreement between the models.
    """
    mean_variance = _sum_over_models(bank, (_WEIGHT, _covariance_row(legs, 1, 1)))
    mean_square = _sum_over_models(bank, (_WEIGHT, _STATE + 1, _STATE + 1))
    return standard_deviation(mean_variance + mean_square - mean_gamma * mean_gamma)


@kernel
def _run_series(
    bank: Floats, carried: Floats, leg_zeros: PerLeg, logs: Floats, out: Floats
) -> None:
    """Step the bank through (leg, bar) log prices, and fill `out` with a column for each bar.

    `out` has rows for the expected Sharpe ratio, each mean gamma, the innovation, the weight of the
    reverting models, the first gamma's deviation, and the gap. `_score` joins the first and last.

    `carried` lasts from one call to the next. Its first row has the last bar's logs, or NaN at
    first. Its second has v, and then that bar's mean gammas. `leg_zeros` has a zero for each leg,
    so that this is compiled apart for each number of legs.
    """
    legs = len(leg_zeros)
    v = carried[1, 0]
    # This is _WIDTH. As a constant, it would have the loop over models unrolled into scalar code.
    width = min(len(bank) // _covariance_row(legs, legs, 0), _WIDTH)

    for bar in range(logs.shape[1]):
        changes = column(logs, bar, leg_zeros)
        for leg in range(legs):
            changes = replace_item(changes, leg, changes[leg] - carried[0, leg])
            carried[0, leg] = logs[leg, bar]

        innovation = 0.0
        if not math.isnan(changes[0]):  # The very first bar has no change.
            innovation = _step(bank, width, changes, v)
            hedged_move = changes[0]
            for leg in range(1, legs):
                hedged_move -= carried[1, leg] * changes[leg]
            v = next_variance(v, hedged_move)

        gross = 1.0  # 1 + sum(|gamma|)
        for leg in range(1, legs):
            mean_gamma = _sum_over_models(bank, (_WEIGHT, _STATE + leg))
            out[leg, bar] = mean_gamma
            carried[1, leg] = mean_gamma
            gross += abs(carried[1, leg])

        reverting = 1.0
        for k in range(_REVERTING_MODELS, _ALL_MODELS):
            reverting -= bank[_cell(_WEIGHT, k)]

        expected_reversion = _sum_over_models(bank, (_WEIGHT, _REVERSION, _STATE))
        out[0, bar] = SQRT_BARS_A_YEAR * expected_reversion / math.sqrt(v)
        out[legs, bar] = innovation
        next_e = _sum_over_models(bank, (_WEIGHT, _RHO, _STATE))
        out[legs + 3, bar] = abs(next_e) / gross
        out[legs + 1, bar] = reverting
        out[legs + 2, bar] = _hedge_ratio_sd(bank, legs, carried[1, 1])

    carried[1, 0] = v


class AutoHedgeBank:
    """The stream of the hedge filter `kalman-auto`.

    It starts from a regression of y's first changes on the hedges', which gives the gammas, their
    covariance and v. e starts at 0, with its long-run variance.
    """

    def __init__(self, logs: Floats, *, hurdle_bps: float) -> None:
        legs = len(logs)
        gammas, v, unscaled_covariance = regress_changes(first_changes(logs))
        self.fitted = Fitted(notes=(_NO_SPREAD_NOTE,) if v < LEAST_VARIANCE else ())
        v = max(v, LEAST_VARIANCE)

        covariance = np.zeros((legs, legs))
        covariance[1:, 1:] = v * unscaled_covariance
        lower_triangle = covariance[np.tri(legs, dtype=bool)]
        state_blocks = np.concatenate([[0.0], gammas, np.zeros(legs), lower_triangle])

        bank = aligned_zeros((_STATE + len(state_blocks)) * _WIDTH).reshape(-1, _WIDTH)
        bank[:_STATE] = _STARTING_ROWS
        bank[_STATE:] = state_blocks[:, np.newaxis]
        bank[_covariance_row(legs, 0, 0)] = v * bank[_E_NOISE] / (1 - bank[_RHO] ** 2)

        self._bank = bank.ravel()
        self._hurdle = hurdle_bps * BPS
        self._carried = np.array([[np.nan] * legs, [v, *gammas]])

    def _run_unscored(self, seen: Floats) -> Floats:
        """Filter further bars, and return the raw outputs, before `_score` allows for costs.

        The first row is the expected Sharpe ratio, and the last is what the spread still has to
        earn.
        """
        out = np.empty((len(seen) + 4, seen.shape[1]))
        leg_zeros = (0.0,) * len(seen)
        _run_series(self._bank, self._carried, leg_zeros, np.ascontiguousarray(seen), out)
        return out

    def run(self, seen: Floats) -> Floats:
        """Filter further (leg, bar) log prices, and return the outputs as (output, bar).

        The rows are the score, each hedge ratio, the innovation, the weight of the reverting
        models, and the first ratio's standard deviation. All include the bar's own prices.
        """
        out = self._run_unscored(seen)
        out[0] = _score(sharpe=out[0], gap=out[-1], hurdle=self._hurdle)
        return out[:-1]

    @classmethod
    def run_each(
        cls, logs: Floats, seen: Floats, param_sets: Sequence[Mapping[str, float]]
    ) -> Floats:
        """Give the score and hedge ratios for each set of parameters, as (set, output, bar).

        The only parameter is the hurdle, which does not affect the models, so the bank runs once.
        """
        unscored = cls(logs, hurdle_bps=0.0)._run_unscored(seen)
        out = np.repeat(unscored[np.newaxis, : len(seen)], len(param_sets), axis=0)
        for outputs, params in zip(out, param_sets, strict=True):
            hurdle = params["hurdle_bps"] * BPS
            outputs[0] = _score(sharpe=unscored[0], gap=unscored[-1], hurdle=hurdle)
        return out
