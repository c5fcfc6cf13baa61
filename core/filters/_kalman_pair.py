"""The Kalman hedge filters for a pair: `kalman`, `kalman-momentum` and `kalman-partial`.

They follow D. P. Palomar, Portfolio Optimization: Theory and Application (2025), section 15.6.
docs/methods.md gives their starting values and noise variances. y and x are the legs' log prices,
mu is the intercept, and gamma the hedge ratio.

Each filter is a tuple of floats, so that a sweep can step many side by side in vector lanes. It
holds the prediction for the next bar. These fields are common to all three:

    mu, gamma       the first two states
    p00, p01, ...   the entries of the states' covariance P
    q_mu, ...       the variance of each state's own noise: the diagonal of Q
    r               the variance of the observation's noise
    y0, x0          what is subtracted from y and x: their training means with `center`, or else 0

`step` takes one bar's (y, x), updates, and then predicts. It returns the filter for the next bar,
and this bar's outputs: mu, gamma, the prediction error, its variance, and gamma's standard
deviation. mu and gamma are those from before the bar was seen. These filters need no `memory`.
"""

from typing import NamedTuple

from kalmanbt.filters._stream import PairOutputs
from kalmanbt.filters._unrolled_update import kalman_update, standard_deviation
from kalmanbt.numerics import Floats, PerLeg


class BasicKalman(NamedTuple):
    """The `kalman` filter for a pair, in which the intercept and the hedge ratio are random walks.

    State:
        mu[t+1]    = mu[t] + noise                      of variance q_mu
        gamma[t+1] = gamma[t] + noise                   of variance q_gamma

    Observation:
        y[t]       = mu[t] + gamma[t] x[t] + noise      of variance r
    """

    mu: float
    gamma: float
    p00: float
    p11: float
    q_mu: float
    q_gamma: float
    r: float
    y0: float
    x0: float
    p01: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["BasicKalman", PairOutputs]:
        """Update with one bar's log prices, and return the next bar's filter and the outputs."""
        y, x = seen

        # Update, with H = [1, x].
        prior = (self.mu, self.gamma, 0.0)
        prior_covariance = (self.p00, self.p01, 0.0, self.p11, 0.0, 0.0)
        h = (1.0, x - self.x0, 0.0)
        posterior, covariance, error, variance = kalman_update(
            prior, prior_covariance, h, self.r, y - self.y0, states=2
        )
        mu, gamma, _ = posterior
        p00, p01, _, p11, _, _ = covariance

        # Predict, with F = I: the state stays, and P becomes P + Q.
        predicted = BasicKalman(
            mu=mu,
            gamma=gamma,
            p00=p00 + self.q_mu,
            p01=p01,
            p11=p11 + self.q_gamma,
            q_mu=self.q_mu,
            q_gamma=self.q_gamma,
            r=self.r,
            y0=self.y0,
            x0=self.x0,
        )

        uncentred_mu = self.mu + self.y0 - self.gamma * self.x0
        return predicted, (uncentred_mu, self.gamma, error, variance, standard_deviation(self.p11))


class MomentumKalman(NamedTuple):
    """The `kalman-momentum` filter for a pair, in which the hedge ratio moves with a velocity.

    State:
        mu[t+1]       = mu[t] + noise                       of variance q_mu
        gamma[t+1]    = gamma[t] + velocity[t] + noise      of variance q_gamma
        velocity[t+1] = velocity[t] + noise                 of variance q_velocity

    Observation:
        y[t]          = mu[t] + gamma[t] x[t] + noise       of variance r
    """

    mu: float
    gamma: float
    p00: float
    p11: float
    p22: float
    q_mu: float
    q_gamma: float
    q_velocity: float
    r: float
    y0: float
    x0: float
    velocity: float = 0.0
    p01: float = 0.0
    p02: float = 0.0
    p12: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["MomentumKalman", PairOutputs]:
        """Update with one bar's log prices, and return the next bar's filter and the outputs."""
        y, x = seen

        # Update, with H = [1, x, 0].
        prior = (self.mu, self.gamma, self.velocity)
        prior_covariance = (self.p00, self.p01, self.p02, self.p11, self.p12, self.p22)
        h = (1.0, x - self.x0, 0.0)
        posterior, covariance, error, variance = kalman_update(
            prior, prior_covariance, h, self.r, y - self.y0, states=2
        )
        mu, gamma, velocity = posterior
        p00, p01, p02, p11, p12, p22 = covariance

        # Predict, with F = [[1, 0, 0], [0, 1, 1], [0, 0, 1]]: P becomes F P F' + Q.
        predicted = MomentumKalman(
            mu=mu,
            gamma=gamma + velocity,
            velocity=velocity,
            p00=p00 + self.q_mu,
            p01=p01 + p02,
            p02=p02,
            p11=p11 + (2.0 * p12 + p22) + self.q_gamma,
            p12=p12 + p22,
            p22=p22 + self.q_velocity,
            q_mu=self.q_mu,
            q_gamma=self.q_gamma,
            q_velocity=self.q_velocity,
            r=self.r,
            y0=self.y0,
            x0=self.x0,
        )

        uncentred_mu = self.mu + self.y0 - self.gamma * self.x0
        return predicted, (uncentred_mu, self.gamma, error, variance, standard_deviation(self.p11))


class PartialKalman(NamedTuple):
    """The `kalman-partial` filter for a pair, in which the spread is a state that decays by rho.

    State:
        mu[t+1]     = mu[t] + noise                 of variance q_mu
        gamma[t+1]  = gamma[t] + noise              of variance q_gamma
        spread[t+1] = rho spread[t] + noise         of variance q_spread

    Observation, which has no noise of its own (r = 0):
        y[t]        = mu[t] + gamma[t] x[t] + spread[t]
    """

    mu: float
    gamma: float
    p00: float
    p11: float
    p22: float
    q_mu: float
    q_gamma: float
    q_spread: float
    r: float
    y0: float
    x0: float
    rho: float
    spread: float = 0.0
    p01: float = 0.0
    p02: float = 0.0
    p12: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["PartialKalman", PairOutputs]:
        """Update with one bar's log prices, and return the next bar's filter and the outputs."""
        y, x = seen

        # Update, with H = [1, x, 1].
        prior = (self.mu, self.gamma, self.spread)
        prior_covariance = (self.p00, self.p01, self.p02, self.p11, self.p12, self.p22)
        h = (1.0, x - self.x0, 1.0)
        posterior, covariance, error, variance = kalman_update(
            prior, prior_covariance, h, self.r, y - self.y0, states=3
        )
        mu, gamma, spread = posterior
        p00, p01, p02, p11, p12, p22 = covariance

        # Predict, with F = diag(1, 1, rho): P becomes F P F' + Q.
        rho = self.rho
        predicted = PartialKalman(
            mu=mu,
            gamma=gamma,
            spread=rho * spread,
            p00=p00 + self.q_mu,
            p01=p01,
            p02=rho * p02,
            p11=p11 + self.q_gamma,
            p12=rho * p12,
            p22=rho * rho * p22 + self.q_spread,
            q_mu=self.q_mu,
            q_gamma=self.q_gamma,
            q_spread=self.q_spread,
            r=self.r,
            y0=self.y0,
            x0=self.x0,
            rho=rho,
        )

        uncentred_mu = self.mu + self.y0 - self.gamma * self.x0
        return predicted, (uncentred_mu, self.gamma, error, variance, standard_deviation(self.p11))
