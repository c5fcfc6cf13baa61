"""The measures of many runs at once, which is all that a search keeps of them."""

from typing import NamedTuple

import numpy as np

from kalmanbt.analytics import annualised, drawdown, simple_returns
from kalmanbt.engines._result import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Ints

NO_MARKS = np.zeros(0, np.int64)


class Metrics(NamedTuple):
    """Each has a value for each run."""

    total_return: Floats
    max_drawdown: Floats
    sharpe: Floats
    volatility: Floats
    trades: Floats
    costs_paid: Floats
    spread_return: Floats


def total_returns(last: Floats, first: float | Floats) -> Floats:
    """An account that was already ruined has lost all."""
    if isinstance(first, float) and first > 0:
        return last / first - 1
    return np.divide(last, first, out=np.zeros(last.shape), where=np.asarray(first) > 0) - 1


class Runs(NamedTuple):
    """`table` is `Metrics` as one array, with a column for each run.

    `marked` is (mark, kind, run). Its kinds are the sum of the returns up to the marked bar, the
    sum of their squares, and equity.
    """

    table: Floats
    marked: Floats

    @property
    def metrics(self) -> Metrics:
        return Metrics(*self.table)

    @classmethod
    def joined(cls, parts: "list[Runs]") -> "Runs":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @classmethod
    def of_curve(
        cls, equity: Floats, riskless: Floats, market: Market, marks: Ints, since: int, *rest: float
    ) -> "Runs":
        """One run, measured from bar `since`. `rest` are its trades, costs and spread return."""
        returns = np.r_[0.0, simple_returns(equity)] - riskless
        marked = np.array([returns.cumsum()[marks], (returns**2).cumsum()[marks], equity[marks]])
        later, a_year = returns[since + 1 :], market.bars_a_year(since)
        measures = (
            total_returns(equity[-1:], equity[since])[0],
            drawdown(equity[since:]).min() if equity[since] > 0 else -1.0,
            *annualised(later.sum(), (later**2).sum(), len(later), a_year),
        )
        return cls(np.array([*measures, *rest])[:, np.newaxis], marked.T[:, :, np.newaxis])

    @classmethod
    def of(cls, result: Result, market: Market, marks: Ints = NO_MARKS, since: int = 0) -> "Runs":
        equity = result.bars.get("growth", result.bars["equity"]).to_numpy()
        rest = (result.metrics.get(name, np.nan) for name in Metrics._fields[4:])
        first = max(since, result.first_bar)
        return cls.of_curve(equity, result.riskless, market, marks, first, *rest)
