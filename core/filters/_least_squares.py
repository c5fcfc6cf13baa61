"""Hedges of y = mu + gamma x + noise that are fitted once, or refitted on a window."""

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._johansen import fewest_johansen_bars, johansen_of
from kalmanbt.filters._line import HedgeRegression, fit_line
from kalmanbt.filters._rolling_least_squares import RollingLeastSquares
from kalmanbt.filters._stream import Fitted, Stream
from kalmanbt.numerics import Floats


class _FixedLine:
    def __init__(self, line: HedgeRegression) -> None:
        self.fitted, self._line = Fitted(), line

    def run(self, seen: Floats) -> Floats:
        line, out = self._line, np.empty((len(seen) + 3, seen.shape[1]))
        out.T[:] = line.mu, *line.gammas, 0.0, line.ve, np.nan
        out[-3] = seen[0] - line.mu - np.einsum("j,jt->t", line.gammas, seen[1:])
        return out


def start_fixed(logs: Floats) -> Stream:
    return _FixedLine(fit_line(logs))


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
    return _FixedLine(fit_line(logs, gammas))


def start_rolling(logs: Floats) -> Stream:
    return RollingLeastSquares(fit_line(logs), logs.shape[1])
