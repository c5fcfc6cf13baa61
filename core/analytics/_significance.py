"""Could the result be noise? Bootstrap intervals and simulated histories."""

from dataclasses import replace

import numpy as np

from kalmanbt.analytics._diagnostics import autocorrelation
from kalmanbt.analytics._metrics import annualised, sharpe
from kalmanbt.analytics._verdict import FEWEST_TRADED_BARS
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints, compiled

CONFIDENCE = 0.95
RESAMPLES = 2000
_MOST_BLOCKS = 1000
# A move that spills into one more bar cannot give an autocorrelation above one half.
_MOST_STALE = 0.49
_NOTICEABLY_LATE = 0.2


def bootstrap_sharpes(
    returns: Floats, bars_a_year: float, seed: int, resamples: int = RESAMPLES
) -> Floats:
    """Sharpe of each row of `returns` on the same circular block resamples, as (row, resample).

    Blocks keep short-range dependence; sharing them keeps the rows' correlation.
    """
    bars = returns.shape[1]
    length = max(round(bars ** (1 / 3)), bars // _MOST_BLOCKS, 1)
    starts = np.random.default_rng(seed).integers(bars, size=(resamples, round(bars / length)))

    def resampled_sum(values: Floats) -> Floats:
        running = np.cumsum(np.r_[0.0, values, values[: length - 1]])
        return np.asarray((running[length:] - running[:-length])[starts].sum(axis=1))

    count = starts.shape[1] * length
    return np.array(
        [annualised(resampled_sum(r), resampled_sum(r * r), count, bars_a_year)[0] for r in returns]
    )


def best_of_p_value(returns: Floats, best: int, seed: int, resamples: int) -> float:
    """How often the best of the rows would match row `best` if none had any true gain.

    This is White's reality check, on Sharpe ratios.
    """
    centred = returns - returns.mean(axis=1, keepdims=True)
    by_luck = bootstrap_sharpes(centred, 1.0, seed, max(resamples, RESAMPLES - 1))
    return luck_p_value(sharpe(returns[best], 1.0), np.nan_to_num(by_luck).max(axis=0))


def interval(draws: Floats) -> tuple[float, float]:
    known = draws[np.isfinite(draws)]
    if 2 * len(known) < len(draws):
        return np.nan, np.nan
    low, high = np.quantile(known, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)


def late_shares(market: Market) -> Floats:
    """For each leg, the part of a move that shows a bar late, relative to the rest: MA(1)'s theta.

    Zero unless its moves are clearly autocorrelated, as those of stale prices are.
    """
    moves = np.diff(market.log_close, axis=1)
    if moves.shape[1] < FEWEST_TRADED_BARS:
        return np.zeros(len(moves))
    rho = np.nan_to_num([autocorrelation(leg, 1)[0] for leg in moves])
    rho = np.where(rho > 2 / np.sqrt(moves.shape[1]), np.minimum(rho, _MOST_STALE), 0.0)
    return np.asarray(2 * rho / (1 + np.sqrt(1 - 4 * rho**2)))


def stale_notes(market: Market) -> list[str]:
    each = zip(market.symbols, late_shares(market), strict=True)
    return [
        f"{symbol}'s prices look stale or smoothed: about {late / (1 + late):.0%} of each move "
        "shows a bar late. Trend rules then seem to work, at prices that nobody could trade at."
        for symbol, late in each
        if late > _NOTICEABLY_LATE
    ]


@compiled
def _shocks(moves: Floats, late: Floats) -> Floats:
    shocks = moves.copy()
    for leg in range(len(moves)):
        for bar in range(1, moves.shape[1]):
            shocks[leg, bar] -= late[leg] * shocks[leg, bar - 1]
    return shocks


@compiled
def _walks(moves: Floats, bars: Ints, late: Floats, out: Floats) -> None:
    """Each leg's running sum of its moves on the drawn `bars`, from zero."""
    for leg in range(len(moves)):
        total = out[leg, 0] = 0.0
        before = moves[leg, bars[0]]
        for at in range(1, len(bars)):
            move = moves[leg, bars[at]]
            total = out[leg, at] = total + (move + late[leg] * before)
            before = move


class NullHistories:
    """Histories made of the market's own bars, drawn independently and with replacement.

    All legs take the same bar, so drift, volatility, fat tails and correlation stay. Order is
    lost, and with it any mean reversion or trend. With `late`, each move still spills into the
    next bar by that share, which no order filled at the next close can earn.
    """

    def __init__(self, market: Market, seed: int, late: Floats | None = None) -> None:
        if market.present is not None and market.present.all():
            market = replace(market, present=None)
        self._market, self._seed = market, seed
        moves = np.diff(market.log_close, axis=1)
        self._late = np.zeros(len(moves)) if late is None else late
        self._moves = moves if late is None else _shocks(moves, late)
        with np.errstate(divide="ignore", invalid="ignore"):
            shapes = {f: getattr(market, f) / market.close for f in ("open", "high", "low")}
        if market.present is not None:  # A leg may draw a bar that it lacks.
            shapes = {f: np.where(market.present, shape, 1.0) for f, shape in shapes.items()}
        self._shapes = {f: shape for f, shape in shapes.items() if not np.isnan(shape).all()}

    def draw(self, number: int) -> Market:
        market = self._market
        rng = np.random.default_rng([self._seed, number])
        bars = rng.integers(len(market) - 1, size=len(market))
        if market.present is not None:
            bars = self._among_the_listed(market.present, rng)
        close = np.empty(market.close.shape)
        _walks(self._moves, bars, self._late, close)
        np.exp(close, out=close)
        close *= market.close[:, :1]
        if market.present is not None:  # Over a gap a close is carried, as the real one is.
            latest = np.maximum.accumulate(market.present * np.arange(len(market)), axis=1)
            close = np.take_along_axis(close, latest, axis=1)
        others = {f: close * shape.take(bars + 1, axis=1) for f, shape in self._shapes.items()}
        drawn = {"close": close, **others}
        if not market.is_positive.all():  # A leg that is only read stays as it is.
            traded = market.is_positive[:, np.newaxis]
            drawn = {f: np.where(traded, prices, getattr(market, f)) for f, prices in drawn.items()}
        return replace(market, **drawn)

    @staticmethod
    def _among_the_listed(present: Bools, rng: np.random.Generator) -> Ints:
        """Each bar is drawn from the stretch in which the same legs had prices."""
        bars = present.shape[1]
        firsts, lasts = present.argmax(axis=1), bars - 1 - present[:, ::-1].argmax(axis=1)
        edges = np.unique(np.r_[0, firsts, lasts, bars - 1])
        stretch = np.clip(np.searchsorted(edges, np.arange(bars)) - 1, 0, len(edges) - 2)
        return np.asarray(rng.integers(edges[stretch], edges[stretch + 1]))


def luck_p_value(real: float, simulated: Floats) -> float:
    """The share of histories, the real one among them, that did at least as well."""
    if not np.isfinite(real):
        return np.nan
    return float(1 + np.sum(np.nan_to_num(simulated) >= real)) / (1 + len(simulated))
