"""Test whether a result could be luck, by bootstrapping returns or by simulating histories."""

from dataclasses import replace

import numpy as np

from kalmanbt.analytics._diagnostics import autocorrelation
from kalmanbt.analytics._metrics import sharpe, sharpe_and_volatility
from kalmanbt.analytics._verdict import FEWEST_TRADED_BARS
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints, compiled

CONFIDENCE = 0.95
RESAMPLES = 2000
# Blocks grow longer where a resample would otherwise have more than about this many.
_MOST_BLOCKS = 1000
# A move that spills into one more bar cannot give an autocorrelation above one half.
_LARGEST_AUTOCORRELATION = 0.49
# A symbol whose late share is above this gets a note that its prices look stale.
_NOTICEABLY_LATE = 0.2


def bootstrap_sharpes(
    returns: Floats, bars_a_year: float, seed: int, resamples: int = RESAMPLES
) -> Floats:
    """Resample (row, bar) returns in circular blocks, and give Sharpe ratios as (row, resample).

    Blocks keep short-range dependence. All rows take the same blocks, which keeps their
    correlation.
    """
    bars = returns.shape[1]
    block_length = max(round(bars ** (1 / 3)), bars // _MOST_BLOCKS, 1)
    blocks = round(bars / block_length)
    starts = np.random.default_rng(seed).integers(bars, size=(resamples, blocks))

    def resampled_sums(values: Floats) -> Floats:
        """Sum the values over each resample's blocks, which may wrap round the end."""
        running = np.cumsum(np.r_[0.0, values, values[: block_length - 1]])
        block_sums = running[block_length:] - running[:-block_length]
        return np.asarray(block_sums[starts].sum(axis=1))

    count = blocks * block_length
    sharpes = []
    for row in returns:
        ratios, _ = sharpe_and_volatility(
            resampled_sums(row), resampled_sums(row * row), count, bars_a_year
        )
        sharpes.append(ratios)
    return np.array(sharpes)


def reality_check_p_value(returns: Floats, best: int, seed: int, resamples: int) -> float:
    """Estimate how often the best row of returns would match row `best` if none had a true gain.

    This is White's reality check, on Sharpe ratios. `returns` is (row, bar).
    """
    centred = returns - returns.mean(axis=1, keepdims=True)
    by_luck = bootstrap_sharpes(centred, 1.0, seed, max(resamples, RESAMPLES - 1))
    return luck_p_value(sharpe(returns[best], 1.0), np.nan_to_num(by_luck).max(axis=0))


def confidence_interval(draws: Floats) -> tuple[float, float]:
    """Give the ends of the central 95% of bootstrap draws, or NaN if most are not finite."""
    known = draws[np.isfinite(draws)]
    if 2 * len(known) < len(draws):
        return np.nan, np.nan
    low, high = np.quantile(known, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)


def late_shares(market: Market) -> Floats:
    """Estimate, for each leg, how much of each price shock spills into the next bar.

    This is theta in the MA(1) model move[t] = shock[t] + theta shock[t-1]. It is zero unless the
    leg's moves are clearly autocorrelated, as those of stale prices are.
    """
    moves = np.diff(market.log_close, axis=1)
    if moves.shape[1] < FEWEST_TRADED_BARS:
        return np.zeros(len(moves))

    rho = np.nan_to_num([autocorrelation(leg, 1)[0] for leg in moves])
    two_errors = 2 / np.sqrt(moves.shape[1])
    rho = np.where(rho > two_errors, np.minimum(rho, _LARGEST_AUTOCORRELATION), 0.0)
    # This solves rho = theta / (1 + theta^2).
    return np.asarray(2 * rho / (1 + np.sqrt(1 - 4 * rho**2)))


def stale_notes(market: Market) -> list[str]:
    """Write a warning for each symbol whose prices look stale enough to fool a trend rule."""
    return [
        f"{symbol}'s prices look stale or smoothed: about {late / (1 + late):.0%} of each move "
        "shows a bar late. Trend rules then seem to work, at prices that nobody could trade at."
        for symbol, late in zip(market.symbols, late_shares(market), strict=True)
        if late > _NOTICEABLY_LATE
    ]


@compiled
def _recover_shocks(moves: Floats, late: Floats) -> Floats:
    """Undo each leg's MA(1) in (leg, bar) moves: shock[t] = move[t] - late x shock[t-1]."""
    shocks = moves.copy()
    for leg in range(len(moves)):
        for bar in range(1, moves.shape[1]):
            shocks[leg, bar] -= late[leg] * shocks[leg, bar - 1]
    return shocks


@compiled
def _fill_walks(shocks: Floats, drawn_bars: Ints, late: Floats, out: Floats) -> None:
    """Fill (leg, bar) `out` with running sums, from zero, of each leg's shocks on the drawn bars.

    The leg's `late` share of each shock shows again on the next bar.
    """
    for leg in range(len(shocks)):
        total = 0.0
        out[leg, 0] = total
        previous = shocks[leg, drawn_bars[0]]
        for bar in range(1, len(drawn_bars)):
            shock = shocks[leg, drawn_bars[bar]]
            total = total + (shock + late[leg] * previous)
            out[leg, bar] = total
            previous = shock


class NullHistories:
    """Histories with no edge, made of a market's own bars drawn at random and with replacement.

    All legs take the same bar, so drift, volatility, fat tails and correlation stay. Order is
    lost, and with it any mean reversion or trend. With `late`, each move still spills into the
    next bar by that share, which no order filled at the next close can earn.
    """

    def __init__(self, market: Market, seed: int, late: Floats | None = None) -> None:
        if market.present is not None and market.present.all():
            market = replace(market, present=None)
        self._market = market
        self._seed = seed

        moves = np.diff(market.log_close, axis=1)
        self._late = np.zeros(len(moves)) if late is None else late
        self._shocks = moves if late is None else _recover_shocks(moves, late)

        # A drawn bar keeps its open, high and low, as ratios to its close.
        names = ("open", "high", "low")
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = {name: getattr(market, name) / market.close for name in names}
        if market.present is not None:  # A leg may draw a bar that it lacks.
            ratios = {name: np.where(market.present, ratio, 1.0) for name, ratio in ratios.items()}
        self._ratios = {name: ratio for name, ratio in ratios.items() if not np.isnan(ratio).all()}

    def draw(self, number: int) -> Market:
        """Make the history with this number. The same seed and number always give the same one."""
        market = self._market
        rng = np.random.default_rng([self._seed, number])
        bars = rng.integers(len(market) - 1, size=len(market))
        if market.present is not None:
            bars = self._draw_within_listings(market.present, rng)

        close = np.empty(market.close.shape)
        _fill_walks(self._shocks, bars, self._late, close)
        np.exp(close, out=close)
        close *= market.close[:, :1]
        if market.present is not None:  # Over a gap a close is carried, as the real one is.
            latest = np.maximum.accumulate(market.present * np.arange(len(market)), axis=1)
            close = np.take_along_axis(close, latest, axis=1)

        # Move t ends on bar t + 1.
        others = {
            name: close * ratio.take(bars + 1, axis=1) for name, ratio in self._ratios.items()
        }
        drawn = {"close": close, **others}

        if not market.is_positive.all():  # A leg that is only read stays as it is.
            is_traded = market.is_positive[:, np.newaxis]
            drawn = {
                name: np.where(is_traded, prices, getattr(market, name))
                for name, prices in drawn.items()
            }
        return replace(market, **drawn)

    @staticmethod
    def _draw_within_listings(present: Bools, rng: np.random.Generator) -> Ints:
        """Draw a random bar for each bar, from the period when the same legs were listed."""
        bars = present.shape[1]
        first_bars = present.argmax(axis=1)
        last_bars = bars - 1 - present[:, ::-1].argmax(axis=1)
        edges = np.unique(np.r_[0, first_bars, last_bars, bars - 1])
        stretch = np.clip(np.searchsorted(edges, np.arange(bars)) - 1, 0, len(edges) - 2)
        return np.asarray(rng.integers(edges[stretch], edges[stretch + 1]))


def luck_p_value(real: float, simulated: Floats) -> float:
    """Return the p-value of a `real` score against the `simulated` scores of no-edge histories.

    That is (1 + the number of simulated scores at or above the real one) / (1 + their total).
    """
    if not np.isfinite(real):
        return np.nan
    return float(1 + np.sum(np.nan_to_num(simulated) >= real)) / (1 + len(simulated))
