"""The verdict on results that are already out of sample, by a bootstrap of the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt.analytics._edge import FEWEST_BARS, Best, Edge, merit
from kalmanbt.analytics._metrics import sharpe, simple_returns
from kalmanbt.analytics._significance import best_of_p_value
from kalmanbt.engines._result import Result
from kalmanbt.settings._groups import AccountSettings, EvidenceSettings

_TEST = "a block bootstrap of the best out-of-sample result, less what the market gave it"


@dataclass(frozen=True)
class Candidate:
    """`passive` is what holding its average exposure to each symbol earned on each bar."""

    method: str
    symbol: str
    equity: Floats
    passive: Floats
    trades: int

    @classmethod
    def of(cls, result: Result, closes: Floats, dates: pd.DatetimeIndex) -> "Candidate":
        """On the given `dates`. `closes` are (leg, bar), on the result's own."""
        first, equity = result.first_bar, result.equity
        values = result.positions.to_numpy().T[:, first:-1] * closes[:, first:-1]
        before = equity.to_numpy()[:-1]
        exposure = np.divide(values, before, out=np.zeros(values.shape), where=before > 0)
        moves = closes[:, first + 1 :] / closes[:, first:-1] - 1
        passive = pd.Series(exposure.mean(axis=1) @ moves, equity.index[1:])
        return cls(
            result.method,
            "/".join(result.symbols),
            equity.reindex(dates).ffill().fillna(equity.iloc[0]).to_numpy(),
            passive.reindex(dates[1:], fill_value=0.0).to_numpy(),
            int(result.metrics["trades"]),
        )

    @classmethod
    def portfolio(cls, members: Sequence["Candidate"], idle_cash: float) -> "Candidate":
        equity = np.sum([member.equity for member in members], axis=0) + idle_cash
        passive = np.sum([member.passive * member.equity[:-1] for member in members], axis=0)
        trades = sum(member.trades for member in members)
        return cls(members[0].method, "portfolio", equity, passive / equity[:-1], trades)

    @property
    def skill(self) -> Floats:
        """Its returns, less any gain from the market's drift. A loss to the drift still counts."""
        returns: Floats = simple_returns(self.equity) - self.passive * (self.passive.sum() > 0)
        return returns


def _best(
    candidates: Sequence[Candidate],
    terms: AccountSettings,
    a_year: float,
    settings: EvidenceSettings,
) -> Best:
    sharpes = np.array([sharpe(simple_returns(each.equity), a_year) for each in candidates])
    earned = np.array([each.equity[-1] / each.equity[0] - 1 for each in candidates])
    at = int(merit(sharpes, earned).argmax())
    best, p_value = candidates[at], np.nan
    if len(best.passive) >= FEWEST_BARS:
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
