"""The Kalman hedge model for any number of legs, and the filter that runs it for a basket.

It extends the pair filters of `_kalman_pair.py`: y is the first leg, and each other leg x_j has a
hedge ratio gamma_j of its own.

    State:          mu and each gamma_j are random walks, unless `ExtraStates` adds more
    Observation:    y[t] = mu[t] + sum(gamma_j[t] x_j[t]) + noise of variance r
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from kalmanbt.filters._running_filter import RunningFilter, StateSpace
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats


class ExtraStates(IntEnum):
    """Which states a hedge model has after mu and the gammas."""

    NONE = 0
    VELOCITIES = 1  # One for each gamma, and added to it on every bar.
    RESIDUAL = 2  # One that is added to y, and decays by rho.


@dataclass(frozen=True)
class HedgeModel:
    """The starting values and noise variances of a Kalman hedge filter, for a pair or a basket.

    Attributes:
        state: The starting mu, gammas and extra states, in that order.
        p: The starting variance of each state: the diagonal of P.
        q: The variance of each state's own noise: the diagonal of Q. In a sweep, an entry may be
            an array with a value for each run.
        r: The variance of the observation's noise.
        origin: What is subtracted from each leg before the filter sees it.
        extra: Which states follow the gammas.
        rho: The share of the residual that is left after a bar, if the model has that state.
        posterior: Whether mu and the gammas are output after the bar is seen, and not before.
    """

    state: tuple[float, ...]
    p: tuple[float, ...]
    q: tuple[float, ...]
    r: float
    origin: tuple[float, ...]
    extra: ExtraStates = ExtraStates.NONE
    rho: float = 1.0
    posterior: bool = False


class BasketKalman:
    """A stream that runs a `HedgeModel` of any number of legs, by turning it into matrices."""

    def __init__(self, model: HedgeModel) -> None:
        self.fitted = Fitted()
        legs = len(model.origin)
        states = len(model.state)

        # H is [1, x_1, x_2, ...]. The prices are filled in on each bar.
        F = np.eye(states)
        h = np.eye(states)[0]
        if model.extra == ExtraStates.VELOCITIES:
            F[1:legs, legs:] = np.eye(legs - 1)
        elif model.extra == ExtraStates.RESIDUAL:
            F[legs, legs] = model.rho
            h[legs] = 1.0

        x = np.array(model.state, float)
        P = np.diag(np.array(model.p, float))
        Q = np.diag(np.array(model.q, float))
        self._filter = RunningFilter(StateSpace(x, P, F, Q, h, model.r), posterior=model.posterior)
        self._origin = np.array(model.origin) if any(model.origin) else None

    def run(self, seen: Floats) -> Floats:
        """Filter further (leg, bar) prices, and return a hedge's outputs as (output, bar)."""
        origin = self._origin
        legs = len(seen)
        centred = seen if origin is None else seen - origin[:, np.newaxis]
        out = self._filter.run(centred[0], centred[1:], h_offset=1, states_out=legs)
        if origin is not None:  # Give mu for the prices as they were before centring.
            out[0] += origin[0] - np.einsum("j,jt->t", origin[1:], out[1:legs])
        return out
