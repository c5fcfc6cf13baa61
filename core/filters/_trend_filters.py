"""Trend filters on the price z itself. Each estimate includes the bar's own price."""

from typing import NamedTuple

import numpy as np

from kalmanbt.filters._stream import CompiledStream
from kalmanbt.filters._unrolled_update import kalman_update
from kalmanbt.numerics import Floats, Number, PerLeg, formula, stored_whole

TrendOutputs = tuple[float, float, float, float, float, float]
# Standard deviations as shares of the price: at the start, and the least the noise may fall to.
_FIRST_NOISE, _LEAST_NOISE = 0.01, 1e-8
# Below this a variance has no scale left: every recent price was zero.
_VANISHED = 1e-290


@formula
def _seeded(variance: float, z: float) -> float:
    """The variance, or where it has no scale yet, the starting value for this price."""
    first = max((_FIRST_NOISE * z) ** 2, _VANISHED)
    return stored_whole(variance if variance > _VANISHED else first)


@formula
def _excess_variance(samples: Floats, expected: Floats, n: int) -> float:
    """Myers and Tapley's estimate: the samples' scatter less what the filter itself explains."""
    mean = 0.0
    for at in range(n):
        mean += samples[at]
    mean /= n
    total, share = 0.0, (n - 1) / n
    for at in range(n):
        total += abs((samples[at] - mean) ** 2 - share * expected[at])
    return total / (n - 1)


class AdaptiveTrend(NamedTuple):
    """One state, with Q and R re-estimated on a window. Memory is four rings of samples."""

    window: float
    g: float
    seen: float = 0.0
    estimate: float = 0.0
    p: float = 0.0
    q: float = 0.0
    r: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["AdaptiveTrend", TrendOutputs]:
        (z,) = prices
        window, g, seen, estimate, p, q, r = self
        p, q, r = _seeded(p, z), _seeded(q, z), _seeded(r, z)
        prior = p + g * g * q
        variance = prior + r
        gain = prior / variance
        if seen == 0:
            return AdaptiveTrend(window, g, 1.0, z, p, q, r), (z, gain, q, r, np.nan, variance)
        error = z - estimate
        posterior = (1 - gain) ** 2 * prior + gain**2 * r
        size = int(window)
        errors, priors = memory[:size], memory[size : 2 * size]
        moves, drops = memory[2 * size : 3 * size], memory[3 * size :]
        slot = (int(seen) - 1) % size
        errors[slot], priors[slot] = error, prior
        moves[slot], drops[slot] = gain * error / g, (p - posterior) / (g * g)
        estimate += gain * error
        n = min(int(seen), size)
        if n >= 2:
            floor = (_LEAST_NOISE * max(abs(z), abs(estimate))) ** 2
            r = max(_excess_variance(errors, priors, n), floor)
            q = max(_excess_variance(moves, drops, n), floor)
        after = AdaptiveTrend(window, g, seen + 1, estimate, posterior, q, r)
        return after, (estimate, gain, q, r, error, variance)


def scalar_steady_gain(q_over_r: Number, g: float = 1.0) -> Number:
    """(sqrt(l^2 + 4 l) - l) / 2 with l = g^2 Q / R, in a form that keeps its digits for large l."""
    root: Number = np.sqrt(1 + 4 / (g * g * q_over_r))
    return 2 / (1 + root)


class SteadyTrend(NamedTuple):
    """The one-state filter at its limiting gain, which is exponential smoothing."""

    gain: float
    q_over_r: float
    estimate: float = np.nan
    r: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["SteadyTrend", TrendOutputs]:
        (z,) = prices
        gain, q_over_r, estimate, r = self
        r, error = _seeded(r, z), z - estimate
        estimate = z if np.isnan(estimate) else estimate + gain * error
        outputs = (estimate, gain, q_over_r * r, r, error, r / (1 - gain))
        return SteadyTrend(gain, q_over_r, estimate, r), outputs


class VelocityTrend(NamedTuple):
    """Price and velocity, predicted for the next bar. The covariance is in units of R."""

    q_over_r: float
    level: float = np.nan
    velocity: float = 0.0
    p00: float = 1.0
    p01: float = 0.0
    p11: float = 1.0
    r: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["VelocityTrend", TrendOutputs]:
        (z,) = prices
        q, level, velocity, p00, p01, p11, r = self
        r = _seeded(r, z)
        prior = (z if np.isnan(level) else level, velocity, 0.0)
        s, p, _, variance = kalman_update(
            prior, (p00, p01, 0.0, p11, 0.0, 0.0), (1.0, 0.0, 0.0), 1.0, z, 2
        )
        after = VelocityTrend(
            q,
            s[0] + s[1],
            s[1],
            p[0] + 2 * p[1] + p[3] + q / 4,
            p[1] + p[3] + q / 2,
            p[3] + q,
            r,
        )
        return after, (s[0], p00 / variance, q * r, r, z - level, variance * r)


class MovingAverage(NamedTuple):
    """The baseline. Memory is a ring of prices; the window grows until it is full."""

    window: float
    seen: float = 0.0
    total: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["MovingAverage", TrendOutputs]:
        (z,) = prices
        window, seen, total = self
        slot = int(seen) % int(window)
        total += z - memory[slot]
        memory[slot] = z
        if slot == int(window) - 1:  # Sum afresh, so rounding cannot build up.
            total = 0.0
            for at in range(int(window)):
                total += memory[at]
        outputs = (total / min(seen + 1, window), np.nan, np.nan, np.nan, np.nan, np.nan)
        return MovingAverage(window, seen + 1, total), outputs


def start_adaptive(_: Floats, *, window: int, g: float) -> CompiledStream:
    return CompiledStream(AdaptiveTrend(window, g), memory=4 * window)


def start_steady(_: Floats, *, q_over_r: float, g: float) -> CompiledStream:
    return CompiledStream(SteadyTrend(scalar_steady_gain(q_over_r, g), q_over_r))


def start_velocity(_: Floats, *, q_over_r: float) -> CompiledStream:
    return CompiledStream(VelocityTrend(q_over_r))


def start_moving_average(_: Floats, *, window: int) -> CompiledStream:
    return CompiledStream(MovingAverage(window), memory=window)
