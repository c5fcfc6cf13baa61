"""The verdict on results that are already out of sample, by a bootstrap of the best of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt.analytics import (
    FEWEST_TRADED_BARS,
    Best,
    Edge,
    best_of_p_value,
    merit,
    sharpe,
    simple_returns,
    tradable_terms,
)
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.verdict._repairs import Repairer, despite_faults
from kalmanbt.settings import AccountSettings, EvidenceSettings

_TEST = "a block bootstrap of the best out-of-sample result, less what the market gave it"


def _passive_returns(positions: Floats, closes: Floats, equity: Floats, riskless: Floats) -> Floats:
    """What holding the average exposure to each symbol earned over cash, from the second bar on."""
    values, before = positions.T[:, :-1] * closes[:, :-1], equity[:-1]
    exposure = np.divide(values, before, out=np.zeros(values.shape), where=before > 0)
    moves = closes[:, 1:] / closes[:, :-1] - 1 - riskless[1:]
    return np.asarray(exposure.mean(axis=1) @ moves)


@dataclass(frozen=True)
class Candidate:
    """`changed` gives the same candidate, from results that have been through a function."""

    method: str
    symbol: str
    equity: Floats
    passive: Floats
    riskless: Floats
    trades: int
    changed: Callable[[Callable[[Result], Result]], "Candidate"]

    @classmethod
    def of(cls, result: Result, dates: pd.DatetimeIndex) -> "Candidate":
        first, equity, riskless = result.first_bar, result.equity, result.riskless
        positions, closes = result.positions.to_numpy(), result.closes.bfill().to_numpy().T
        traded = positions[first:], closes[:, first:], equity.to_numpy(), riskless[first:]
        passive = _passive_returns(*traded)
        by_date = pd.DataFrame(np.array([passive, riskless[first + 1 :]]), columns=equity.index[1:])
        passive, riskless = by_date.reindex(columns=dates[1:], fill_value=0.0).to_numpy()
        curve = equity.reindex(dates).ffill().fillna(equity.iloc[0]).to_numpy()
        figures = curve, passive, riskless, int(result.metrics["trades"])
        return cls(
            result.method, result.name, *figures, lambda change: cls.of(change(result), dates)
        )

    @classmethod
    def portfolio(cls, members: Sequence["Candidate"], cash: float, bars: int) -> "Candidate":
        """Of members that started with shares of the `cash`. The rest of it lies idle."""

        def changed(change: Callable[[Result], Result]) -> "Candidate":
            return cls.portfolio([member.changed(change) for member in members], cash, bars)

        if not members:
            idle = np.zeros(bars - 1)
            return cls("", "portfolio", np.full(bars, cash), idle, idle, 0, changed)
        curves = np.array([member.equity for member in members])
        equity = curves.sum(axis=0) + (cash - curves[:, 0].sum())
        shares = curves[:, :-1] / equity[:-1]
        passive = (shares * [member.passive for member in members]).sum(axis=0)
        riskless = (shares * [member.riskless for member in members]).sum(axis=0)
        trades = sum(member.trades for member in members)
        return cls(members[0].method, "portfolio", equity, passive, riskless, trades, changed)

    @property
    def excess_returns(self) -> Floats:
        return simple_returns(self.equity) - self.riskless

    @property
    def skill(self) -> Floats:
        """Its returns, less any gain from the market's drift. A loss to the drift still counts."""
        return self.excess_returns - (self.passive if self.passive.sum() > 0 else 0.0)


@dataclass(frozen=True)
class OutOfSample:
    """A search that is too costly to repeat, and whose candidates traded after they were chosen.

    `given` ran on the `terms`, and `again` chooses and runs them afresh on others. `markets` has
    each result's, by its name, with a backtest that trades it.
    """

    tried: str
    given: Sequence[Candidate]
    terms: AccountSettings
    again: Callable[[AccountSettings], Sequence[Candidate]]
    bars_a_year: float
    markets: Mapping[str, tuple[Market, Backtest]]

    def measures(self, each: Candidate) -> tuple[float, float]:
        """Its return and its Sharpe."""
        return each.equity[-1] / each.equity[0] - 1, sharpe(each.excess_returns, self.bars_a_year)

    def _best(
        self, candidates: Sequence[Candidate], terms: AccountSettings, settings: EvidenceSettings
    ) -> Best:
        earned, sharpes = np.array([self.measures(each) for each in candidates]).T
        at = int(merit(sharpes, earned).argmax())
        best, p_value = candidates[at], np.nan
        if len(best.passive) >= FEWEST_TRADED_BARS:
            skills = np.array([each.skill for each in candidates])
            p_value = best_of_p_value(skills, at, settings.seed, settings.simulations)
        measured = earned[at], sharpes[at], best.trades
        return Best(best.method, best.symbol, terms, *measured, {}, p_value)

    def edge(self, tradable: Sequence[Candidate], settings: EvidenceSettings) -> Edge:
        best = self._best(tradable, tradable_terms(self.terms), settings)
        given = best if tradable is self.given else self._best(self.given, self.terms, settings)
        bars, most_trades = len(self.given[0].passive), max(each.trades for each in tradable)
        edge = Edge.judged(best, given, bars, most_trades, self.tried, _TEST)

        def repaired(repairer: Repairer) -> Best:
            return self._best([each.changed(repairer) for each in tradable], best.terms, settings)

        return despite_faults(edge, self.markets, repaired)
