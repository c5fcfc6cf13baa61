"""The trend filters `adaptive`, `steady`, `velocity` and `moving-average`.

Each estimates the level that a noisy price z moves about. They work on the price itself, not its
log, and each estimate includes the bar's own price. The Kalman filters follow H. Stern,
Trend-Following Filters, Part 4 (Alpha Architect, 2022); docs/methods.md says where we chose.

Each filter is a tuple of floats, so that a sweep can step many side by side in vector lanes. Its
`step` takes one price, and returns the filter for the next bar and this bar's `TrendOutputs`.
"""

from typing import NamedTuple

import numpy as np

from kalmanbt.filters._stream import CompiledStream
from kalmanbt.filters._unrolled_update import kalman_update
from kalmanbt.numerics import Floats, Number, PerLeg, formula, unmasked_store

# The estimate, the gain, Q, R, the prediction error and its variance. NaN where there is none.
TrendOutputs = tuple[float, float, float, float, float, float]

# Standard deviations, as shares of the price: at the start, and the least the noise may fall to.
_FIRST_NOISE = 0.01
_LEAST_NOISE = 1e-8
# Below this a variance has no scale left: every recent price was zero.
_VANISHED = 1e-290
# The number of windows of samples that `AdaptiveTrend` keeps in its memory.
_ADAPTIVE_RINGS = 4


@formula
def _variance_or_start(variance: float, z: float) -> float:
    """Keep a variance, or if it is still zero, start it at (0.01 z)^2 for the price z."""
    starting_variance = max((_FIRST_NOISE * z) ** 2, _VANISHED)
    return unmasked_store(variance if variance > _VANISHED else starting_variance)


@formula
def _excess_variance(samples: Floats, explained: Floats, n: int) -> float:
    """Estimate a noise variance from `n` samples, by Myers and Tapley's method.

    It is the samples' scatter, less the variance that the filter itself has `explained` of each:

        sum(|(sample - mean)^2 - (n - 1) / n x explained|) / (n - 1)
    """
    mean = 0.0
    for i in range(n):
        mean += samples[i]
    mean /= n

    total = 0.0
    share = (n - 1) / n
    for i in range(n):
        total += abs((samples[i] - mean) ** 2 - share * explained[i])
    return total / (n - 1)


class AdaptiveTrend(NamedTuple):
    """The `adaptive` trend filter: a Kalman filter of one state, which re-estimates its own noise.

    State, of which `estimate` is the mean and p the variance:
        level[t] = level[t-1] + g w         w has the variance q

    Observation:
        z[t]     = level[t] + v             v has the variance r

    After each bar, r is estimated from the last `window` prediction errors, and q from the last
    `window` corrections to the level. `bars` counts the prices so far.
    """

    window: float
    g: float
    bars: float = 0.0
    estimate: float = 0.0
    p: float = 0.0
    q: float = 0.0
    r: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["AdaptiveTrend", TrendOutputs]:
        """Predict, update with one price, and re-estimate q and r from the samples in `memory`."""
        (z,) = prices
        window, g, bars, estimate, p, q, r = self
        p = _variance_or_start(p, z)
        q = _variance_or_start(q, z)
        r = _variance_or_start(r, z)

        # Predict: the estimate stays, and its variance grows.
        prior_p = p + g * g * q
        variance = prior_p + r
        gain = prior_p / variance
        if bars == 0:  # The first price is the first estimate.
            return AdaptiveTrend(window, g, 1.0, z, p, q, r), (z, gain, q, r, np.nan, variance)

        # Update, with the variance in Joseph's form.
        error = z - estimate
        estimate += gain * error
        posterior_p = (1 - gain) ** 2 * prior_p + gain**2 * r

        # Keep this bar's samples, in four rings: two for r, and two for q.
        size = int(window)
        errors = memory[:size]
        prior_variances = memory[size : 2 * size]
        corrections = memory[2 * size : 3 * size]
        variance_drops = memory[3 * size :]
        slot = (int(bars) - 1) % size
        errors[slot] = error
        prior_variances[slot] = prior_p
        corrections[slot] = gain * error / g
        variance_drops[slot] = (p - posterior_p) / (g * g)

        # Re-estimate the noise. A flat stretch would drive it to zero, hence the floor.
        samples = min(int(bars), size)
        if samples >= 2:
            floor = (_LEAST_NOISE * max(abs(z), abs(estimate))) ** 2
            r = max(_excess_variance(errors, prior_variances, samples), floor)
            q = max(_excess_variance(corrections, variance_drops, samples), floor)

        updated = AdaptiveTrend(window, g, bars + 1, estimate, posterior_p, q, r)
        return updated, (estimate, gain, q, r, error, variance)


def scalar_steady_gain(q_over_r: Number, g: float = 1.0) -> Number:
    """Compute the gain that a one-state Kalman filter settles to, given its noise ratio Q / R.

    That is (sqrt(l^2 + 4 l) - l) / 2 with l = g^2 Q / R. This form keeps its digits for large l.
    """
    root: Number = np.sqrt(1 + 4 / (g * g * q_over_r))
    return 2 / (1 + root)


class SteadyTrend(NamedTuple):
    """The `steady` trend filter: a Kalman filter of one state, at the gain that it settles to.

    State:
        level[t] = level[t-1] + g w         w has the variance Q

    Observation:
        z[t]     = level[t] + v             v has the variance R

    With a fixed gain this is exponential smoothing: estimate += gain (z - estimate). `r` is set
    from the first price, and only gives a scale to the variances that are output.
    """

    gain: float
    q_over_r: float
    estimate: float = np.nan
    r: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["SteadyTrend", TrendOutputs]:
        """Move the estimate towards one price, and return the new filter and the outputs."""
        (z,) = prices
        gain, q_over_r, estimate, r = self
        r = _variance_or_start(r, z)

        error = z - estimate
        estimate = z if np.isnan(estimate) else estimate + gain * error

        q = q_over_r * r
        variance = r / (1 - gain)
        return SteadyTrend(gain, q_over_r, estimate, r), (estimate, gain, q, r, error, variance)


class VelocityTrend(NamedTuple):
    """The `velocity` trend filter: a Kalman filter of a level and its slope, with no lag on a ramp.

    State, as predicted for the next bar:
        level[t+1]    = level[t] + velocity[t] + w / 2      w has the variance Q
        velocity[t+1] = velocity[t] + w

    Observation:
        z[t]          = level[t] + v                        v has the variance R

    The covariance (p00, p01, p11) is in units of R, so only Q / R matters. `r` is set from the
    first price, and only gives a scale to the variances that are output.
    """

    q_over_r: float
    level: float = np.nan
    velocity: float = 0.0
    p00: float = 1.0
    p01: float = 0.0
    p11: float = 1.0
    r: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["VelocityTrend", TrendOutputs]:
        """Update with one price, and return the next bar's filter and the outputs."""
        (z,) = prices
        q = self.q_over_r
        r = _variance_or_start(self.r, z)

        # Update, with H = [1, 0] and R = 1. The level starts at the first price.
        prior_level = z if np.isnan(self.level) else self.level
        prior = (prior_level, self.velocity, 0.0)
        prior_covariance = (self.p00, self.p01, 0.0, self.p11, 0.0, 0.0)
        h = (1.0, 0.0, 0.0)
        posterior, covariance, _, variance = kalman_update(
            prior, prior_covariance, h, 1.0, z, states=2
        )
        level, velocity, _ = posterior
        p00, p01, _, p11, _, _ = covariance

        # Predict, with F = [[1, 1], [0, 1]] and G = [1/2, 1]': P becomes F P F' + G Q G'.
        predicted = VelocityTrend(
            q_over_r=q,
            level=level + velocity,
            velocity=velocity,
            p00=p00 + 2 * p01 + p11 + q / 4,
            p01=p01 + p11 + q / 2,
            p11=p11 + q,
            r=r,
        )

        gain = self.p00 / variance
        error = z - self.level  # NaN on the first bar, which had no prediction.
        return predicted, (level, gain, q * r, r, error, variance * r)


class MovingAverage(NamedTuple):
    """The `moving-average` baseline: the mean of the last `window` prices, or of all until then.

    `bars` counts the prices so far, and `total` is the sum of those in the window.
    """

    window: float
    bars: float = 0.0
    total: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["MovingAverage", TrendOutputs]:
        """Put one price in the ring `memory`, and return the new filter and the outputs."""
        (z,) = prices
        window, bars, total = self
        slot = int(bars) % int(window)
        total += z - memory[slot]
        memory[slot] = z

        if slot == int(window) - 1:  # Sum afresh, so rounding cannot build up.
            total = 0.0
            for i in range(int(window)):
                total += memory[i]

        mean = total / min(bars + 1, window)
        outputs = (mean, np.nan, np.nan, np.nan, np.nan, np.nan)
        return MovingAverage(window, bars + 1, total), outputs


def start_adaptive(_: Floats, *, window: int, g: float) -> CompiledStream:
    """Start the `adaptive` trend filter, which needs no training bars."""
    return CompiledStream(AdaptiveTrend(window, g), memory=_ADAPTIVE_RINGS * window)


def start_steady(_: Floats, *, q_over_r: float, g: float) -> CompiledStream:
    """Start the `steady` trend filter, which needs no training bars."""
    return CompiledStream(SteadyTrend(scalar_steady_gain(q_over_r, g), q_over_r))


def start_velocity(_: Floats, *, q_over_r: float) -> CompiledStream:
    """Start the `velocity` trend filter, which needs no training bars."""
    return CompiledStream(VelocityTrend(q_over_r))


def start_moving_average(_: Floats, *, window: int) -> CompiledStream:
    """Start the `moving-average` baseline, which needs no training bars."""
    return CompiledStream(MovingAverage(window), memory=window)
