"""The verdict: is there an edge that can be traded, allowing for everything that was tried?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from kalmanbt.analytics._data_faults import Fault
from kalmanbt.filters import fit_line
from kalmanbt.numerics import Floats
from kalmanbt.rules import leg_weights
from kalmanbt.settings import BPS, AccountSettings

LEVEL = 0.05
TYPICAL_COST_BPS = 5.0
FEWEST_TRADED_BARS, FEWEST_TRADES = 60, 5
Verdict = Literal["tradable", "untradable", "luck", "untested"]


def tradable_cost(cost_bps: float | Floats, slippage_bps: float | Floats) -> Floats:
    return np.where(cost_bps + slippage_bps > 0, cost_bps, TYPICAL_COST_BPS)


def tradable_terms(given: AccountSettings) -> AccountSettings:
    """No order fills at the close that gave its signal, and none is free."""
    cost = float(tradable_cost(given.cost_bps, given.slippage_bps))
    is_free = cost != given.cost_bps and not given.has_own_fees
    changes: dict[str, object] = {"cost_bps": cost} if is_free else {}
    return given.changed(changes | ({"fill": "next-close"} if given.fill == "close" else {}))


def spread_width_bps(logs: Floats, threshold: float) -> float:
    """At the threshold, of the least-squares spread, which is the pair's and no filter's."""
    line = fit_line(logs)
    return threshold * math.sqrt(line.ve) * float(leg_weights(tuple(line.gammas))[0]) / BPS


def is_too_narrow(width_bps: float, terms: AccountSettings) -> bool:
    """A round trip pays twice, and needs a move of twice that to be worth making."""
    return width_bps < 4 * (terms.cost_bps + terms.slippage_bps)


def merit(sharpe: Floats, total_return: Floats) -> Floats:
    """What runs are ranked by. A ruined account can have a fine Sharpe up to the day it dies."""
    return np.where(total_return <= -1, -np.inf, np.nan_to_num(sharpe, nan=-1e300))


@dataclass(frozen=True)
class Best:
    """The best run of a search on one set of terms, and how often luck does as well."""

    method: str
    symbol: str
    terms: AccountSettings
    total_return: float
    sharpe: float
    trades: int
    params: Mapping[str, object] = field(default_factory=dict)
    p_value: float = math.nan

    @property
    def passes(self) -> bool:
        return self.p_value <= LEVEL and self.total_return > 0 and self.sharpe > 0


@dataclass(frozen=True)
class Edge:
    """`search` says what was tried and `test` how it was judged, as phrases for the report.

    `obstacle` says why there is no verdict, if there is none. `faults` are those in the data on
    which an edge rested, and `repaired` is the best run without them, where they can be taken out.
    """

    terms: AccountSettings
    search: str = ""
    test: str = ""
    tradable: Best | None = None
    given: Best | None = None
    obstacle: str = ""
    faults: Sequence[Fault] = ()
    repaired: Best | None = None

    @classmethod
    def judged(
        cls, tradable: Best, given: Best, bars: int, most_trades: int, search: str, test: str
    ) -> "Edge":
        """`bars` is how many were traded, and `most_trades` the most that any run made."""
        passing = next((best for best in (tradable, given) if best.passes), None)
        trades, obstacle = passing.trades if passing else most_trades, ""
        if bars < FEWEST_TRADED_BARS:
            obstacle = f"{bars} traded bars are too few ({FEWEST_TRADED_BARS} are needed)"
        elif trades < FEWEST_TRADES:
            counted = f"{trades} trades are" if trades != 1 else "1 trade is"
            obstacle = f"{counted} too few ({FEWEST_TRADES} are needed)"
        if obstacle:
            tradable, given = (replace(best, p_value=math.nan) for best in (tradable, given))
        return cls(tradable.terms, search, test, tradable, given, obstacle)

    @property
    def verdict(self) -> Verdict:
        if self.obstacle or self.tradable is None or self.given is None:
            return "untested"
        if self.faults:
            return "untradable"
        return "tradable" if self.tradable.passes else "untradable" if self.given.passes else "luck"
