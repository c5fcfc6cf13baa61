"""`KalmanFilter`, the public linear Kalman filter for a model of any size.

This file checks what the user gives, and keeps the state. `_kalman_steps.py` does the arithmetic.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError
from kalmanbt.filters._kalman_steps import filter_series, predict_step, state_noise, update_step
from kalmanbt.filters._matrix_checks import as_float_array, checked_stack, identity_stack
from kalmanbt.filters._running_filter import StateSpace
from kalmanbt.numerics import Floats

# The variance of each state at the start, unless P0 is given.
_WIDE_PRIOR = 1e6
_SINGULAR = (
    "The predicted observation has a singular covariance H P H' + R. "
    "Give R, Q or P0 a positive variance."
)


@dataclass(frozen=True)
class FilterResult:
    """The estimates from `KalmanFilter.filter`. Each array has a row for each observation.

    Attributes:
        prior: The state as predicted from earlier observations only.
        prior_covariance: The covariance of the prior.
        posterior: The state once that row's observation is seen.
        posterior_covariance: The covariance of the posterior.
        innovation: The observation less its prediction.
        innovation_covariance: The covariance of the innovation, H P H' + R.
        log_likelihood: The log-likelihood of the whole series.
    """

    prior: Floats
    prior_covariance: Floats
    posterior: Floats
    posterior_covariance: Floats
    innovation: Floats
    innovation_covariance: Floats
    log_likelihood: float


class KalmanFilter:
    """A Kalman filter for a linear model of any size, with its current state.

    The state x moves, and is observed as z, by

        x[t+1] = F x[t] + G w[t]     w has the covariance Q
        z[t]   = H x[t] + v[t]       v has the covariance R

    `x0` and `P0` are the prior for the first observation, so call `update` first and then
    `predict`; or call `filter` on a whole series. Give a matrix a first axis of time to make it
    vary. NaN marks a missing observation. Durbin and Koopman's Time Series Analysis by State Space
    Methods derives the steps.

    Example:
        level_and_slope = KalmanFilter(F=[[1, 1], [0, 1]], G=[0.5, 1], H=[1, 0], Q=1e-6, R=1)
        levels = level_and_slope.filter([10.0, 10.2, 10.1]).posterior[:, 0]

    Args:
        F: How the state moves on, (states, states).
        H: What is observed of the state, (observations, states).
        Q: The covariance of the noise that moves the state, (noises, noises).
        R: The covariance of the noise in the observations.
        G: How that first noise enters the state, (states, noises). Default: the identity.
        x0: The first state. Default: zero.
        P0: The first state's covariance. Default: a wide 1e6 I.

    Attributes:
        x: The current state.
        P: The current state's covariance.
        log_likelihood: The log-likelihood of the observations given to `update` so far.
    """

    def __init__(
        self,
        *,
        F: ArrayLike,
        H: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        G: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
    ) -> None:
        transition = as_float_array("F", F)
        states = transition.shape[-1] if transition.ndim else 1

        # Each matrix is kept as (time, rows, columns), with one time if it is constant.
        self._model: dict[str, Floats] = {}
        self._model["F"] = checked_stack("F", transition, states, states)
        self._model["H"] = checked_stack("H", H, None, states)
        if G is None:
            self._model["G"] = identity_stack(states)
        else:
            self._model["G"] = checked_stack("G", G, states, None)
        noises = self._model["G"].shape[2]
        self._observed = self._model["H"].shape[1]
        self._model["Q"] = checked_stack("Q", Q, noises, noises)
        self._model["R"] = checked_stack("R", R, self._observed, self._observed)

        start = np.zeros(states) if x0 is None else as_float_array("x0", x0).ravel()
        self._x0 = checked_stack("x0", start, 1, states)[0, 0]
        if P0 is None:
            self._P0 = (_WIDE_PRIOR * identity_stack(states))[0]
        else:
            self._P0 = checked_stack("P0", P0, states, states)[0]

        self._time = 0
        self.x: Floats = self._x0.copy()
        self.P: Floats = self._P0.copy()
        self.log_likelihood = 0.0

    def predict(
        self, *, F: ArrayLike | None = None, G: ArrayLike | None = None, Q: ArrayLike | None = None
    ) -> Floats:
        """Move the state on one step, and return it: the prior for the next observation.

            x = F x
            P = F P F' + G Q G'

        A matrix given here holds for this step only.
        """
        self.x, self.P = predict_step(self.x, self.P, *self._now(F=F, G=G, Q=Q))
        self._time += 1
        return self.x

    def update(
        self, z: ArrayLike, *, H: ArrayLike | None = None, R: ArrayLike | None = None
    ) -> Floats:
        """Correct the state with one observation z, and return it: the posterior.

            S = H P H' + R
            K = P H' S^-1
            x = x + K (z - H x)
            P = (I - K H) P (I - K H)' + K R K'

        A matrix given here holds for this step only.
        """
        observation = self._observations(as_float_array("z", z).reshape(1, -1))[0]
        x, P, _, _, log_likelihood = update_step(self.x, self.P, observation, *self._now(H=H, R=R))
        if np.isnan(log_likelihood):
            raise InputError(_SINGULAR)

        self.x = x
        self.P = P
        self.log_likelihood += log_likelihood
        return self.x

    def filter(self, z: ArrayLike) -> FilterResult:
        """Filter a whole series, starting from `x0` and `P0`. The current state is not changed."""
        series = self._observations(as_float_array("z", z))
        for name, matrices in self._model.items():
            if len(matrices) not in (1, len(series)):
                raise InputError(f"{name} has {len(matrices)} times, but z has {len(series)}.")

        F, G, Q, H, R = (self._model[name] for name in "FGQHR")
        result = FilterResult(*filter_series(self._x0, self._P0, series, F, G, Q, H, R))
        if np.isnan(result.log_likelihood):
            raise InputError(_SINGULAR)
        return result

    def steady_state_gain(self) -> Floats:
        """Compute the gain K that a filter with constant matrices settles to.

        K is (states, observations), as in posterior = prior + K (z - H prior).
        """
        from scipy.linalg import solve_discrete_are

        if any(len(matrices) > 1 for matrices in self._model.values()):
            raise InputError("A time-varying model has no steady state.")

        F, G, Q, H, R = (self._model[name][0] for name in "FGQHR")
        noise = G @ Q @ G.T
        try:
            P = solve_discrete_are(F.T, H.T, (noise + noise.T) / 2, R)
            return np.asarray(np.linalg.solve(H @ P @ H.T + R, H @ P).T, dtype=float)
        except (np.linalg.LinAlgError, ValueError):
            raise InputError(
                "This model has no steady state: every state that does not decay must be "
                "observed through H and stirred by Q."
            ) from None

    def _observations(self, z: Floats) -> Floats:
        """Check observations against the model, and return them as (time, observation)."""
        series = z[:, np.newaxis] if z.ndim == 1 else z
        if series.ndim != 2 or series.shape[1] != self._observed:
            raise InputError(
                f"z must have {self._observed} value(s) a step, as H has rows; got shape {z.shape}."
            )
        if np.isinf(series).any():
            raise InputError("z must be finite; use NaN for a missing observation.")
        return np.ascontiguousarray(series)

    def _now(self, **overrides: ArrayLike | None) -> list[Floats]:
        """Return each named matrix for the current step: the one passed in, or the model's."""
        current = []
        for name, override in overrides.items():
            matrices = self._model[name]
            if override is not None:
                matrices = checked_stack(name, override, matrices.shape[1], matrices.shape[2])
            if 1 < len(matrices) <= self._time:
                raise InputError(
                    f"{name} was given for {len(matrices)} steps, and they are used up."
                )
            current.append(matrices[self._time % len(matrices)])
        return current


def constant_state_space(model: KalmanFilter) -> StateSpace:
    """Take the matrices out of a user's filter, which must be constant and have one observation."""
    stacks = model._model
    for name, matrices in stacks.items():
        if len(matrices) > 1:
            remedy = "Return each bar's H from observe." if name == "H" else "Give one matrix."
            raise InputError(f"{name} may not vary with time: later bars are unknown. {remedy}")
    if model._observed != 1:
        raise InputError(f"H must have one row, for the one price observed; got {model._observed}.")

    return StateSpace(
        x=model._x0,
        P=model._P0,
        F=stacks["F"][0],
        noise=state_noise(stacks["G"][0], stacks["Q"][0]),
        h=stacks["H"][0, 0],
        r=stacks["R"].item(),
    )
