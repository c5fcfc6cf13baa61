"""Test results that are already out of sample against luck, by a block bootstrap of their returns.

This is White's reality check. It serves searches that are too costly to repeat on simulated
histories: a walk-forward, a scan, and a portfolio that selects its pairs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt.analytics import (
    FEWEST_TRADED_BARS,
    BestRun,
    Edge,
    ranking_score,
    reality_check_p_value,
    sharpe,
    simple_returns,
    tradable_terms,
)
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.verdict._repairs import Repairer, retest_without_faults
from kalmanbt.settings import AccountSettings, EvidenceSettings

_TEST = "a block bootstrap of the best out-of-sample result, less what the market gave it"

ResultRepair = Callable[[Result], Result]


def _passive_returns(positions: Floats, closes: Floats, equity: Floats, riskless: Floats) -> Floats:
    """Return what holding the average exposure to each symbol earned over cash, on each bar.

    `positions` is (bar, leg), in shares, and `closes` is (leg, bar). The first bar has no return.
    """
    values = positions.T[:, :-1] * closes[:, :-1]
    equity_before = equity[:-1]
    exposure = np.divide(values, equity_before, out=np.zeros(values.shape), where=equity_before > 0)
    excess_moves = closes[:, 1:] / closes[:, :-1] - 1 - riskless[1:]
    return np.asarray(exposure.mean(axis=1) @ excess_moves)


@dataclass(frozen=True)
class Candidate:
    """One out-of-sample account in a bootstrap, on the dates that all the candidates share.

    `equity` has a value for each date. `passive` and `riskless` have a return for each date after
    the first: what the account's average exposure earned over cash, and what cash earned. `rebuild`
    makes the same candidate again, from results that have been through a repair.
    """

    method: str
    symbol: str
    equity: Floats
    passive: Floats
    riskless: Floats
    trades: int
    rebuild: Callable[[ResultRepair], "Candidate"]

    @classmethod
    def of(cls, result: Result, dates: pd.DatetimeIndex) -> "Candidate":
        """Put a result on the shared `dates`. On those that it lacks, its equity stands still."""
        first_bar = result.first_bar
        equity = result.equity
        riskless = result.riskless[first_bar:]
        positions = result.positions.to_numpy()[first_bar:]
        closes = result.closes.bfill().to_numpy().T[:, first_bar:]
        passive = _passive_returns(positions, closes, equity.to_numpy(), riskless)

        by_date = pd.DataFrame(np.array([passive, riskless[1:]]), columns=equity.index[1:])
        passive, riskless = by_date.reindex(columns=dates[1:], fill_value=0.0).to_numpy()
        curve = equity.reindex(dates).ffill().fillna(equity.iloc[0]).to_numpy()
        trades = int(result.metrics["trades"])

        def rebuild(repair: ResultRepair) -> "Candidate":
            return cls.of(repair(result), dates)

        return cls(result.method, result.name, curve, passive, riskless, trades, rebuild)

    @classmethod
    def portfolio(cls, members: Sequence["Candidate"], cash: float, bars: int) -> "Candidate":
        """Add up candidates that each started with a share of `cash`. Any cash left lies idle."""

        def rebuild(repair: ResultRepair) -> "Candidate":
            return cls.portfolio([member.rebuild(repair) for member in members], cash, bars)

        if not members:
            no_returns = np.zeros(bars - 1)
            return cls("", "portfolio", np.full(bars, cash), no_returns, no_returns, 0, rebuild)

        curves = np.array([member.equity for member in members])
        idle_cash = cash - curves[:, 0].sum()
        equity = curves.sum(axis=0) + idle_cash
        weights = curves[:, :-1] / equity[:-1]
        passive = (weights * [member.passive for member in members]).sum(axis=0)
        riskless = (weights * [member.riskless for member in members]).sum(axis=0)
        trades = sum(member.trades for member in members)
        return cls(members[0].method, "portfolio", equity, passive, riskless, trades, rebuild)

    @property
    def excess_returns(self) -> Floats:
        """The account's return on each bar, less the return on cash."""
        return simple_returns(self.equity) - self.riskless

    @property
    def active_returns(self) -> Floats:
        """The account's excess returns, less any gain from its average exposure to the market.

        A loss from that exposure is not given back.
        """
        return self.excess_returns - (self.passive if self.passive.sum() > 0 else 0.0)


@dataclass(frozen=True)
class OutOfSampleSearch:
    """A search that is too costly to repeat, and whose candidates traded after they were chosen.

    `description` says what was tried, for the report. The `candidates` ran on the user's `terms`,
    and `rerun` chooses and runs them afresh on other terms. `markets` maps each result's name
    to its market and a backtest that trades it, so that faults in its prices can be found.
    """

    description: str
    candidates: Sequence[Candidate]
    terms: AccountSettings
    rerun: Callable[[AccountSettings], Sequence[Candidate]]
    bars_a_year: float
    markets: Mapping[str, tuple[Market, Backtest]]

    def return_and_sharpe(self, candidate: Candidate) -> tuple[float, float]:
        """Return a candidate's total return and its annualised Sharpe ratio."""
        total_return = candidate.equity[-1] / candidate.equity[0] - 1
        return total_return, sharpe(candidate.excess_returns, self.bars_a_year)

    def _best(
        self, candidates: Sequence[Candidate], terms: AccountSettings, settings: EvidenceSettings
    ) -> BestRun:
        """Pick the best of candidates that ran on `terms`, and find how often luck does as well."""
        figures = [self.return_and_sharpe(candidate) for candidate in candidates]
        total_returns, sharpes = np.array(figures).T
        index = int(ranking_score(sharpes, total_returns).argmax())
        best = candidates[index]

        p_value = np.nan
        if len(best.passive) >= FEWEST_TRADED_BARS:
            active_returns = np.array([candidate.active_returns for candidate in candidates])
            p_value = reality_check_p_value(
                active_returns, index, settings.seed, settings.simulations
            )
        return BestRun(
            method=best.method,
            symbol=best.symbol,
            terms=terms,
            total_return=total_returns[index],
            sharpe=sharpes[index],
            trades=best.trades,
            p_value=p_value,
        )

    def edge(self, tradable: Sequence[Candidate], settings: EvidenceSettings) -> Edge:
        """Reach a verdict on the search, from its candidates as they ran on `tradable` terms."""
        best_tradable = self._best(tradable, tradable_terms(self.terms), settings)
        if tradable is self.candidates:
            best_given = best_tradable
        else:
            best_given = self._best(self.candidates, self.terms, settings)

        bars = len(self.candidates[0].passive)
        most_trades = max(candidate.trades for candidate in tradable)
        edge = Edge.from_best_runs(
            best_tradable, best_given, bars, most_trades, self.description, _TEST
        )

        def retest(repairer: Repairer) -> BestRun:
            repaired = [candidate.rebuild(repairer) for candidate in tradable]
            return self._best(repaired, best_tradable.terms, settings)

        return retest_without_faults(edge, self.markets, retest)
