"""Least-squares hedges of y = mu + gamma x + noise, on log prices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt._jit import formula
from kalmanbt.filters._stream import HEDGE_OUTPUTS, CompiledStream

HedgeOutputs = tuple[float, float, float, float]
# A variance of log prices below this is rounding, not movement.
_FLAT = 1e-20


@dataclass(frozen=True)
class Line:
    """A fitted line, with the residual variance ve and vg = ve / Var(x)."""

    mu: float
    gamma: float
    ve: float
    vg: float
    residuals: Floats


def fit_line(y: Floats, x: Floats) -> Line:
    y_mean, x_mean, degrees = y.mean(), x.mean(), len(y) - 1
    dy, dx = y - y_mean, x - x_mean
    # einsum, not BLAS, whose rounding depends on its thread count.
    x_variance = np.einsum("i,i", dx, dx) / degrees
    if min(x_variance, np.einsum("i,i", dy, dy) / degrees) < _FLAT:
        raise InputError(
            f"A leg is constant over the {len(y)} training bars, so no hedge ratio can be fitted. "
            "Move --start or lengthen --train."
        )
    gamma = np.einsum("i,i", dx, dy) / degrees / x_variance
    residuals = dy - gamma * dx
    ve = np.einsum("i,i", residuals, residuals) / degrees
    if ve < _FLAT:
        raise InputError(
            "One leg is an exact copy of the other over the training bars, so there is no spread "
            "to trade. Choose two different assets."
        )
    return Line(y_mean - gamma * x_mean, gamma, ve, ve / x_variance, residuals)


class FixedLine(NamedTuple):
    mu: float
    gamma: float
    ve: float

    def step(self, memory: Floats, y: float, x: float) -> tuple["FixedLine", HedgeOutputs]:
        return self, (self.mu, self.gamma, y - self.mu - self.gamma * x, self.ve)


_Sums = tuple[float, float, float, float, float]


@formula
def _add(sums: _Sums, dy: float, dx: float, sign: float) -> _Sums:
    sy, sx, syy, sxy, sxx = sums
    return (
        sy + sign * dy,
        sx + sign * dx,
        syy + sign * dy * dy,
        sxy + sign * dx * dy,
        sxx + sign * dx * dx,
    )


class RollingLine(NamedTuple):
    """Sums over the window, taken about (y0, x0). Memory is a ring of its (y, x) pairs."""

    mu: float
    gamma: float
    ve: float
    window: float
    seen: float = 0.0
    y0: float = 0.0
    x0: float = 0.0
    sy: float = 0.0
    sx: float = 0.0
    syy: float = 0.0
    sxy: float = 0.0
    sxx: float = 0.0

    def step(self, memory: Floats, y: float, x: float) -> tuple["RollingLine", HedgeOutputs]:
        mu, gamma, ve, n, seen, y0, x0, sy, sx, syy, sxy, sxx = self
        outputs = (mu, gamma, y - mu - gamma * x, ve)
        slot = 2 * (int(seen) % int(n))
        sums = _add((sy, sx, syy, sxy, sxx), memory[slot] - y0, memory[slot + 1] - x0, -1.0)
        sums = _add(sums, y - y0, x - x0, 1.0)
        memory[slot], memory[slot + 1] = y, x
        if slot == 2 * (int(n) - 1):
            # Sum afresh once a window, so rounding cannot build up over a long series.
            y0, x0, sums = y, x, (0.0, 0.0, 0.0, 0.0, 0.0)
            for at in range(0, 2 * int(n), 2):
                sums = _add(sums, memory[at] - y0, memory[at + 1] - x0, 1.0)
        sy, sx, syy, sxy, sxx = sums
        if seen + 1 >= n:
            x_squares, products = sxx - sx * sx / n, sxy - sx * sy / n
            if x_squares > 1e-9 * sxx + 1e-13:  # A flat window keeps the last slope.
                gamma = products / x_squares
            mu = y0 + sy / n - gamma * (x0 + sx / n)
            ve = max((syy - sy * sy / n - gamma * products) / (n - 1), _FLAT)
        return RollingLine(mu, gamma, ve, n, seen + 1, y0, x0, sy, sx, syy, sxy, sxx), outputs


def start_fixed(y: Floats, x: Floats) -> CompiledStream:
    line = fit_line(y, x)
    return CompiledStream(FixedLine(line.mu, line.gamma, line.ve), HEDGE_OUTPUTS)


def start_rolling(y: Floats, x: Floats) -> CompiledStream:
    line = fit_line(y, x)
    state = RollingLine(line.mu, line.gamma, line.ve, len(y))
    return CompiledStream(state, HEDGE_OUTPUTS, memory=2 * len(y))


def persistence(series: Floats) -> float:
    """Slope of a series on its previous value."""
    before, after = series[:-1] - series[:-1].mean(), series[1:] - series[1:].mean()
    squares = float(np.einsum("i,i", before, before))
    return float(np.einsum("i,i", before, after)) / squares if squares > 0 else np.nan
