"""Hedges of y = mu + gamma x + noise that are fitted once, or refitted on a window."""

from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._johansen import fewest_johansen_bars, johansen_of
from kalmanbt.filters._kalman_basket import BasketKalman, HedgeModel
from kalmanbt.filters._line import FLAT, Line, fit_line
from kalmanbt.filters._rolling_basket import RollingBasket
from kalmanbt.filters._stream import CompiledStream, PairOutputs, Stream
from kalmanbt.numerics import Floats, PerLeg, formula


class FixedLine(NamedTuple):
    mu: float
    gamma: float
    ve: float

    def step(self, memory: Floats, seen: PerLeg) -> tuple["FixedLine", PairOutputs]:
        y, x = seen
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

    def step(self, memory: Floats, logs: PerLeg) -> tuple["RollingLine", PairOutputs]:
        y, x = logs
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
            ve = max((syy - sy * sy / n - gamma * products) / (n - 1), FLAT)
        return RollingLine(mu, gamma, ve, n, seen + 1, y0, x0, sy, sx, syy, sxy, sxx), outputs


def _kept(line: Line) -> Stream:
    if len(line.gammas) == 1:
        return CompiledStream(FixedLine(line.mu, line.gammas[0], line.ve))
    # A filter that is certain of its state never moves.
    zeros = (0.0,) * (len(line.gammas) + 1)
    return BasketKalman(HedgeModel((line.mu, *line.gammas), zeros, zeros, line.ve, zeros))


def start_fixed(logs: Floats) -> Stream:
    return _kept(fit_line(logs))


def start_johansen(logs: Floats) -> Stream:
    """The combination that reverts most strongly, scaled to one unit of y."""
    fit_line(logs)  # For its refusals of flat and collinear legs.
    if logs.shape[1] < (least := fewest_johansen_bars(len(logs))):
        raise InputError(f"--train must be at least {least} for johansen; got {logs.shape[1]}.")
    vector = johansen_of(logs).vector
    with np.errstate(all="ignore"):
        gammas = -vector[1:] / vector[0]
    if not np.isfinite(gammas).all():
        raise InputError(
            "Johansen's method finds no hedge in the training bars. Lengthen --train, or use ls."
        )
    return _kept(fit_line(logs, gammas))


def start_rolling(logs: Floats) -> Stream:
    line, window = fit_line(logs), logs.shape[1]
    if len(logs) > 2:
        return RollingBasket(line, window)
    return CompiledStream(RollingLine(line.mu, line.gammas[0], line.ve, window), memory=2 * window)
