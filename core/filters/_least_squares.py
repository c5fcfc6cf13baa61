"""Start the hedges that are not Kalman filters: `ls`, `johansen` and `rolling-ls`.

All fit y = mu + gamma x + noise to log prices. The first two fit it once, on the training bars.
"""

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._hedge_regression import HedgeRegression, fit_hedge_regression
from kalmanbt.filters._johansen import fewest_johansen_bars, johansen_procedure
from kalmanbt.filters._rolling_least_squares import RollingLeastSquares
from kalmanbt.filters._stream import Fitted, Stream
from kalmanbt.numerics import Floats


class _FixedHedge:
    """A stream that gives the training regression's mu and gammas on every bar."""

    def __init__(self, regression: HedgeRegression) -> None:
        self.fitted = Fitted()
        self._regression = regression

    def run(self, seen: Floats) -> Floats:
        """Take further (leg, bar) log prices, and return a hedge's outputs as (output, bar)."""
        fit = self._regression
        out = np.empty((len(seen) + 3, seen.shape[1]))
        # The rows are mu, the gammas, the error, its variance and gamma's deviation.
        # Only the error differs from bar to bar.
        out.T[:] = (fit.mu, *fit.gammas, 0.0, fit.ve, np.nan)
        out[-3] = seen[0] - fit.mu - np.einsum("j,jt->t", fit.gammas, seen[1:])
        return out


def start_fixed(logs: Floats) -> Stream:
    """Start `ls`, which keeps the least-squares fit to the training log prices."""
    return _FixedHedge(fit_hedge_regression(logs))


def start_johansen(logs: Floats) -> Stream:
    """Start `johansen`, which keeps the mix of legs that reverted most, scaled to one unit of y."""
    fit_hedge_regression(logs)  # For its refusals of flat and collinear legs.
    fewest_bars = fewest_johansen_bars(len(logs))
    if logs.shape[1] < fewest_bars:
        raise InputError(
            f"--train must be at least {fewest_bars} for johansen; got {logs.shape[1]}."
        )

    vector = johansen_procedure(logs).vector
    with np.errstate(all="ignore"):
        gammas = -vector[1:] / vector[0]
    if not np.isfinite(gammas).all():
        raise InputError(
            "Johansen's method finds no hedge in the training bars. Lengthen --train, or use ls."
        )
    return _FixedHedge(fit_hedge_regression(logs, gammas))


def start_rolling(logs: Floats) -> Stream:
    """Start `rolling-ls`, which refits at each bar on a window as long as the training."""
    return RollingLeastSquares(fit_hedge_regression(logs), window=logs.shape[1])
