"""Could the result be noise? Bootstrap intervals and simulated histories."""

from dataclasses import replace

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt.analytics._metrics import annualised
from kalmanbt.feeds._market import Market

CONFIDENCE = 0.95
_RESAMPLES = 2000
_MOST_BLOCKS = 1000


def bootstrap_sharpes(returns: Floats, bars_a_year: float, seed: int) -> Floats:
    """Sharpe of each row of `returns` on the same circular block resamples, as (row, resample).

    Blocks keep short-range dependence; sharing them keeps the rows' correlation.
    """
    bars = returns.shape[1]
    length = max(round(bars ** (1 / 3)), bars // _MOST_BLOCKS, 1)
    starts = np.random.default_rng(seed).integers(bars, size=(_RESAMPLES, round(bars / length)))

    def resampled_sum(values: Floats) -> Floats:
        running = np.cumsum(np.r_[0.0, values, values[: length - 1]])
        return np.asarray((running[length:] - running[:-length])[starts].sum(axis=1))

    count = starts.shape[1] * length
    return np.array(
        [annualised(resampled_sum(r), resampled_sum(r * r), count, bars_a_year)[0] for r in returns]
    )


def interval(draws: Floats) -> tuple[float, float]:
    known = draws[np.isfinite(draws)]
    if 2 * len(known) < len(draws):
        return np.nan, np.nan
    low, high = np.quantile(known, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)


class NullHistories:
    """Histories made of the market's own bars, drawn independently and with replacement.

    All legs take the same bar, so drift, volatility, fat tails and correlation stay. Order is
    lost, and with it any mean reversion or trend.
    """

    def __init__(self, market: Market, seed: int) -> None:
        self._market, self._seed = market, seed
        self._moves = np.diff(market.log_close, axis=1)
        shapes = {f: getattr(market, f) / market.close for f in ("open", "high", "low")}
        self._shapes = {f: shape for f, shape in shapes.items() if not np.isnan(shape).all()}

    def draw(self, number: int) -> Market:
        market = self._market
        bars = np.random.default_rng([self._seed, number]).integers(
            len(market) - 1, size=len(market)
        )
        moves = self._moves.take(bars, axis=1)
        moves[:, 0] = 0.0
        close = market.close[:, :1] * np.exp(moves.cumsum(axis=1))
        others = {f: close * shape.take(bars + 1, axis=1) for f, shape in self._shapes.items()}
        return replace(market, close=close, **others)


def luck_p_value(real: float, simulated: Floats) -> float:
    """The share of histories, the real one among them, that did at least as well."""
    if not np.isfinite(real):
        return np.nan
    return float(1 + np.sum(np.nan_to_num(simulated) >= real)) / (1 + len(simulated))
