"""The verdict on a search: whether it found an edge that can be traded, allowing for luck."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from kalmanbt.analytics._data_faults import Fault
from kalmanbt.filters import fit_hedge_regression
from kalmanbt.numerics import Floats
from kalmanbt.rules import leg_weights
from kalmanbt.settings import BPS, AccountSettings

# The largest p-value that counts as an edge.
SIGNIFICANCE_LEVEL = 0.05
# The commission that is assumed where the user gave no costs.
TYPICAL_COST_BPS = 5.0
# With less than these, the verdict is "untested".
FEWEST_TRADED_BARS = 60
FEWEST_TRADES = 5
Verdict = Literal["tradable", "untradable", "luck", "untested"]


def tradable_cost(cost_bps: float | Floats, slippage_bps: float | Floats) -> Floats:
    """Return the commission, in bps, at which a verdict judges a run.

    It is the user's `cost_bps`, or a typical one if both commission and slippage are zero.
    """
    return np.where(cost_bps + slippage_bps > 0, cost_bps, TYPICAL_COST_BPS)


def tradable_terms(account: AccountSettings) -> AccountSettings:
    """Return the account's settings, changed where needed to ones that a real order could get.

    A fill at the signal's own close moves to the next close, and free trading gets a typical
    commission.
    """
    changes: dict[str, object] = {}
    cost = float(tradable_cost(account.cost_bps, account.slippage_bps))
    is_free = cost != account.cost_bps and not account.has_own_fees
    if is_free:
        changes["cost_bps"] = cost
    if account.fill == "close":
        changes["fill"] = "next-close"
    return account.changed(changes)


def spread_width_bps(logs: Floats, threshold: float) -> float:
    """Measure how far a spread is from its mean at `threshold` deviations, in bps of the position.

    It takes the least-squares spread of the (leg, bar) `logs`, which depends on no filter.
    """
    regression = fit_hedge_regression(logs)
    first_weight = float(leg_weights(tuple(regression.gammas))[0])
    return threshold * math.sqrt(regression.ve) * first_weight / BPS


def is_too_narrow(width_bps: float, terms: AccountSettings) -> bool:
    """Whether a spread's width, in bps, is under four times the cost of one trade.

    A round trip pays commission and slippage twice, and should earn twice its cost to be
    worthwhile.
    """
    return width_bps < 4 * (terms.cost_bps + terms.slippage_bps)


def ranking_score(sharpe: Floats, total_return: Floats) -> Floats:
    """Score runs for ranking by their Sharpe ratios, with two kinds of run at the bottom.

    Runs with no Sharpe ratio come next to last. Runs that lost everything come last, since a ruined
    account can have a fine Sharpe up to the day it dies.
    """
    return np.where(total_return <= -1, -np.inf, np.nan_to_num(sharpe, nan=-1e300))


@dataclass(frozen=True)
class BestRun:
    """The best run of a search on one set of account `terms`, and how often luck does as well.

    `symbol` names what was traded, and `params` is the run's point in its grid. `p_value` is how
    often the same search, with no edge to find, reaches as high a Sharpe ratio. NaN if untested.
    """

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
        """Whether the run beat luck, and made money with a Sharpe ratio above zero."""
        return self.p_value <= SIGNIFICANCE_LEVEL and self.total_return > 0 and self.sharpe > 0


@dataclass(frozen=True)
class Edge:
    """The evidence on whether a search found an edge, from which its `verdict` follows.

    Attributes:
        terms: The account's terms as a real order could get them.
        search: What was tried, as a phrase for the report.
        test: How it was judged, as a phrase for the report.
        tradable: The best run on those terms.
        on_user_terms: The best run on the terms that the user gave.
        untested_reason: Why there is no verdict, if there is none.
        faults: The faults in the data on which an edge rested.
        repaired: The best run without those faults, where they can be taken out.
    """

    terms: AccountSettings
    search: str = ""
    test: str = ""
    tradable: BestRun | None = None
    on_user_terms: BestRun | None = None
    untested_reason: str = ""
    faults: Sequence[Fault] = ()
    repaired: BestRun | None = None

    @classmethod
    def from_best_runs(
        cls, tradable: BestRun, given: BestRun, bars: int, most_trades: int, search: str, test: str
    ) -> "Edge":
        """Build an `Edge` from a search's best runs, untested if bars or trades are too few.

        `tradable` is the best run on realistic terms, and `given` the best on the user's. `bars` is
        how many were traded, and `most_trades` the most trades that any run made.
        """
        if tradable.passes:
            trades = tradable.trades
        elif given.passes:
            trades = given.trades
        else:
            trades = most_trades

        obstacle = ""
        if bars < FEWEST_TRADED_BARS:
            obstacle = f"{bars} traded bars are too few ({FEWEST_TRADED_BARS} are needed)"
        elif trades < FEWEST_TRADES:
            counted = f"{trades} trades are" if trades != 1 else "1 trade is"
            obstacle = f"{counted} too few ({FEWEST_TRADES} are needed)"

        if obstacle:
            tradable = replace(tradable, p_value=math.nan)
            given = replace(given, p_value=math.nan)
        return cls(tradable.terms, search, test, tradable, given, obstacle)

    @property
    def verdict(self) -> Verdict:
        """The search's conclusion in one word: tradable, untradable, luck or untested.

        An edge is untradable if it rests on faults in the data, or needs terms that no real order
        could get.
        """
        if self.untested_reason or self.tradable is None or self.on_user_terms is None:
            return "untested"
        if self.faults:
            return "untradable"
        if self.tradable.passes:
            return "tradable"
        return "untradable" if self.on_user_terms.passes else "luck"
