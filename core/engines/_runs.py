"""The measures of many runs at once, which is all that a search keeps of them."""

from typing import NamedTuple

import numpy as np

from kalmanbt.analytics import drawdown, sharpe_and_volatility, simple_returns
from kalmanbt.engines._result import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Ints

# "Marks" are the bars at which a run's progress is noted, so that a part of it can be measured.
NO_MARKS = np.zeros(0, np.int64)


class Metrics(NamedTuple):
    """The headline measures of many runs, each as an array with a value for each run.

    Returns and drawdown are fractions, and a drawdown is negative. Sharpe and volatility are
    yearly. `trades` counts entries, `costs_paid` is in cash, and `spread_return` is NaN for a run
    that trades no spread.
    """

    total_return: Floats
    max_drawdown: Floats
    sharpe: Floats
    volatility: Floats
    trades: Floats
    costs_paid: Floats
    spread_return: Floats


# The measures that cannot be read from an equity curve.
_TRADING_METRICS = Metrics._fields[Metrics._fields.index("trades") :]


def total_returns(last: Floats, first: float | Floats) -> Floats:
    """Return last / first - 1 for each run's equity, or -1 if it was already ruined at `first`."""
    if isinstance(first, float) and first > 0:
        return last / first - 1
    return np.divide(last, first, out=np.zeros(last.shape), where=np.asarray(first) > 0) - 1


class Runs(NamedTuple):
    """The measures of many backtests, without their histories.

    Attributes:
        table: `Metrics` as one (measure, run) array.
        at_marks: A (mark, 3, run) array. For each marked bar it has the sum of the excess returns
            up to that bar, the sum of their squares, and the equity.
    """

    table: Floats
    at_marks: Floats

    @property
    def metrics(self) -> Metrics:
        """Each run's measures, such as return and Sharpe ratio, as one named array a measure."""
        return Metrics(*self.table)

    @classmethod
    def concatenate(cls, parts: "list[Runs]") -> "Runs":
        """Concatenate several sets of runs that have the same marks, in order."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @classmethod
    def of_curve(
        cls,
        equity: Floats,
        riskless: Floats,
        market: Market,
        marks: Ints,
        since: int,
        *trading_metrics: float,
    ) -> "Runs":
        """Measure one run from its equity curve, from the bar `since` on.

        `trading_metrics` are its trades, costs paid and spread return, which no curve shows.
        """
        returns = np.r_[0.0, simple_returns(equity)] - riskless
        at_marks = np.array([returns.cumsum()[marks], (returns**2).cumsum()[marks], equity[marks]])

        measured = returns[since + 1 :]
        bars_a_year = market.bars_a_year(since)
        total_return = total_returns(equity[-1:], equity[since])[0]
        max_drawdown = drawdown(equity[since:]).min() if equity[since] > 0 else -1.0
        sharpe, volatility = sharpe_and_volatility(
            measured.sum(), (measured**2).sum(), len(measured), bars_a_year
        )

        table = np.array([total_return, max_drawdown, sharpe, volatility, *trading_metrics])
        return cls(table[:, np.newaxis], at_marks.T[:, :, np.newaxis])

    @classmethod
    def of(cls, result: Result, market: Market, marks: Ints = NO_MARKS, since: int = 0) -> "Runs":
        """Measure one `Result`, from the bar `since` or its first tradable bar if that is later."""
        equity = result.bars.get("growth", result.bars["equity"]).to_numpy()
        trading_metrics = (result.metrics.get(name, np.nan) for name in _TRADING_METRICS)
        first = max(since, result.first_bar)
        return cls.of_curve(equity, result.riskless, market, marks, first, *trading_metrics)
