"""The verdict on results that are already out of sample, by a bootstrap of the best of them."""

from collections.abc import Sequence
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
)
from kalmanbt.engines import Result
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings, EvidenceSettings

_TEST = "a block bootstrap of the best out-of-sample result, less what the market gave it"


def passive_returns(positions: Floats, closes: Floats, equity: Floats, riskless: Floats) -> Floats:
    """What holding the average exposure to each symbol earned over cash, from the second bar on."""
    values, before = positions.T[:, :-1] * closes[:, :-1], equity[:-1]
    exposure = np.divide(values, before, out=np.zeros(values.shape), where=before > 0)
    moves = closes[:, 1:] / closes[:, :-1] - 1 - riskless[1:]
    return np.asarray(exposure.mean(axis=1) @ moves)


@dataclass(frozen=True)
class Candidate:
    method: str
    symbol: str
    equity: Floats
    passive: Floats
    riskless: Floats
    trades: int

    @classmethod
    def of(cls, result: Result, closes: Floats, dates: pd.DatetimeIndex) -> "Candidate":
        """On the given `dates`. `closes` are (leg, bar), on the result's own."""
        first, equity, riskless = result.first_bar, result.equity, result.riskless
        passive = passive_returns(
            result.positions.to_numpy()[first:],
            closes[:, first:],
            equity.to_numpy(),
            riskless[first:],
        )
        by_date = pd.DataFrame(np.array([passive, riskless[first + 1 :]]), columns=equity.index[1:])
        passive, riskless = by_date.reindex(columns=dates[1:], fill_value=0.0).to_numpy()
        curve = equity.reindex(dates).ffill().fillna(equity.iloc[0]).to_numpy()
        return cls(
            result.method, result.name, curve, passive, riskless, int(result.metrics["trades"])
        )

    @classmethod
    def portfolio(cls, members: Sequence["Candidate"], idle_cash: float) -> "Candidate":
        equity = np.sum([member.equity for member in members], axis=0) + idle_cash
        shares = np.array([member.equity[:-1] for member in members]) / equity[:-1]
        passive = (shares * [member.passive for member in members]).sum(axis=0)
        riskless = (shares * [member.riskless for member in members]).sum(axis=0)
        trades = sum(member.trades for member in members)
        return cls(members[0].method, "portfolio", equity, passive, riskless, trades)

    @property
    def excess_returns(self) -> Floats:
        return simple_returns(self.equity) - self.riskless

    @property
    def skill(self) -> Floats:
        """Its returns, less any gain from the market's drift. A loss to the drift still counts."""
        returns: Floats = self.excess_returns - self.passive * (self.passive.sum() > 0)
        return returns


def _best(
    candidates: Sequence[Candidate],
    terms: AccountSettings,
    a_year: float,
    settings: EvidenceSettings,
) -> Best:
    sharpes = np.array([sharpe(each.excess_returns, a_year) for each in candidates])
    earned = np.array([each.equity[-1] / each.equity[0] - 1 for each in candidates])
    at = int(merit(sharpes, earned).argmax())
    best, p_value = candidates[at], np.nan
    if len(best.passive) >= FEWEST_TRADED_BARS:
        skills = np.array([each.skill for each in candidates])
        p_value = best_of_p_value(skills, at, settings.seed, settings.simulations)
    return Best(best.method, best.symbol, terms, earned[at], sharpes[at], best.trades, {}, p_value)


def out_of_sample_edge(
    tradable: tuple[Sequence[Candidate], AccountSettings],
    given: tuple[Sequence[Candidate], AccountSettings],
    search: str,
    bars_a_year: float,
    settings: EvidenceSettings,
) -> Edge:
    bests = (_best(*each, bars_a_year, settings) for each in (tradable, given))
    bars, most_trades = len(given[0][0].passive), max(each.trades for each in tradable[0])
    return Edge.judged(next(bests), next(bests), bars, most_trades, search, _TEST)
