"""The general linear Kalman filter.

    x_(t+1) = F_t x_t + G_t w_t,   w_t ~ N(0, Q_t)
    z_t     = H_t x_t + v_t,       v_t ~ N(0, R_t)

x is the state, P its covariance and z the observation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError
from kalmanbt.filters._kalman_steps import filter_series, predict_step, state_noise, update_step
from kalmanbt.filters._matrix_checks import as_float_array, checked_stack, identity_stack
from kalmanbt.filters._running_filter import StateSpace
from kalmanbt.numerics import Floats

_SINGULAR = (
    "The predicted observation has a singular covariance H P H' + R. "
    "Give R, Q or P0 a positive variance."
)


@dataclass(frozen=True)
class FilterResult:
    """What `KalmanFilter.filter` gives. Each array has a row for each observation.

    Attributes:
        prior: The state as predicted from earlier observations only.
        prior_covariance: Its covariance.
        posterior: The state once that row's observation is seen.
        posterior_covariance: Its covariance.
        innovation: The observation less its prediction.
        innovation_covariance: Its covariance, H P H' + R.
        log_likelihood: Of the whole series.
    """

    prior: Floats
    prior_covariance: Floats
    posterior: Floats
    posterior_covariance: Floats
    innovation: Floats
    innovation_covariance: Floats
    log_likelihood: float


class KalmanFilter:
    """A linear model of any size, and its current state.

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
        P0: Its covariance. Default: a wide 1e6 I.

    Attributes:
        x: The current state.
        P: Its covariance.
        log_likelihood: Of the observations given to `update` so far.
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
        moves = as_float_array("F", F)
        n = moves.shape[-1] if moves.ndim else 1
        self._model = {"F": checked_stack("F", moves, n, n), "H": checked_stack("H", H, None, n)}
        self._model["G"] = identity_stack(n) if G is None else checked_stack("G", G, n, None)
        noises, self._observed = self._model["G"].shape[2], self._model["H"].shape[1]
        self._model["Q"] = checked_stack("Q", Q, noises, noises)
        self._model["R"] = checked_stack("R", R, self._observed, self._observed)
        start = np.zeros(n) if x0 is None else as_float_array("x0", x0).ravel()
        self._x0 = checked_stack("x0", start, 1, n)[0, 0]
        self._P0 = (1e6 * identity_stack(n) if P0 is None else checked_stack("P0", P0, n, n))[0]
        self._time = 0
        self.x: Floats = self._x0.copy()
        self.P: Floats = self._P0.copy()
        self.log_likelihood = 0.0

    def predict(
        self, *, F: ArrayLike | None = None, G: ArrayLike | None = None, Q: ArrayLike | None = None
    ) -> Floats:
        """Move on one step and return the prior. A matrix given here holds for this step only."""
        self.x, self.P = predict_step(self.x, self.P, *self._now(F=F, G=G, Q=Q))
        self._time += 1
        return self.x

    def update(
        self, z: ArrayLike, *, H: ArrayLike | None = None, R: ArrayLike | None = None
    ) -> Floats:
        """Take in one observation and return the posterior."""
        observation = self._observations(as_float_array("z", z).reshape(1, -1))[0]
        x, P, _, _, likelihood = update_step(self.x, self.P, observation, *self._now(H=H, R=R))
        if np.isnan(likelihood):
            raise InputError(_SINGULAR)
        self.x, self.P = x, P
        self.log_likelihood += likelihood
        return self.x

    def filter(self, z: ArrayLike) -> FilterResult:
        """Run over a series from `x0` and `P0`. The current state is left as it is."""
        series = self._observations(as_float_array("z", z))
        for name, matrices in self._model.items():
            if len(matrices) not in (1, len(series)):
                raise InputError(f"{name} has {len(matrices)} times, but z has {len(series)}.")
        model = (self._model[name] for name in "FGQHR")
        result = FilterResult(*filter_series(self._x0, self._P0, series, *model))
        if np.isnan(result.log_likelihood):
            raise InputError(_SINGULAR)
        return result

    def steady_state_gain(self) -> Floats:
        """The gain K, in posterior = prior + K (z - H prior), that a constant model settles to."""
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
        series = z[:, np.newaxis] if z.ndim == 1 else z
        if series.ndim != 2 or series.shape[1] != self._observed:
            raise InputError(
                f"z must have {self._observed} value(s) a step, as H has rows; got shape {z.shape}."
            )
        if np.isinf(series).any():
            raise InputError("z must be finite; use NaN for a missing observation.")
        return np.ascontiguousarray(series)

    def _now(self, **overrides: ArrayLike | None) -> list[Floats]:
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
    """Of a model that has one observation and constant matrices."""
    own = model._model
    for name, matrices in own.items():
        if len(matrices) > 1:
            remedy = "Return each bar's H from observe." if name == "H" else "Give one matrix."
            raise InputError(f"{name} may not vary with time: later bars are unknown. {remedy}")
    if model._observed != 1:
        raise InputError(f"H must have one row, for the one price observed; got {model._observed}.")
    noise = state_noise(own["G"][0], own["Q"][0])
    return StateSpace(model._x0, model._P0, own["F"][0], noise, own["H"][0, 0], own["R"].item())
