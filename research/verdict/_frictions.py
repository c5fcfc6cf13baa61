"""Measure what a backtest earns at other commissions and with later fills."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt.analytics import TYPICAL_COST_BPS, tradable_terms
from kalmanbt.engines import NO_MARKS
from kalmanbt.engines.compiled import ONE_RUN
from kalmanbt.feeds import Market
from kalmanbt.research.backtests import Backtest, Measure
from kalmanbt.research.verdict._threads import start_work, suits_threads
from kalmanbt.settings import AccountSettings

# The commissions at which every backtest is re-run.
_COSTS_BPS = (0.0, 1.0, 2.0, 3.0, TYPICAL_COST_BPS, 7.5, 10.0, 15.0, 20.0, 30.0)
_DELAYS_IN_BARS = (1, 2, 3, 5)

# The search for the commission at which a backtest breaks even.
_MAX_COST_BPS = 5000.0
_MAX_ITERATIONS = 40
_RETURN_TOLERANCE = 1e-9
_COST_TOLERANCE_BPS = 1e-6
# Above this total return, the log of growth is straighter in the commission than the return is.
_COMPOUNDED_RETURN = 10.0

# New values for some of an account's options.
Changes = Mapping[str, object]


class _Frictions(NamedTuple):
    """One backtest's total returns by commission in bps and by bars of delay, and their summary."""

    figures: dict[str, float]
    by_cost: dict[float, float]
    by_delay: dict[float, float]


def _total_return(measure: Measure, account: AccountSettings, changes: Changes) -> float:
    """Re-run a backtest with some of its account's options changed, for its total return."""
    runs = measure(account.changed(changes), ONE_RUN.levels, NO_MARKS, 0)
    return float(runs.metrics.total_return[0])


def _log_growth(total_return: float) -> float:
    """Return log(1 + total_return), which is kept finite for an account that lost everything."""
    return math.log1p(max(total_return, -1 + 1e-15))


def _break_even_bps(
    return_with: Callable[[Changes], float], by_cost: Mapping[float, float]
) -> float:
    """Find the commission, in basis points, at which a backtest's total return is zero.

    It is NaN if the backtest never profits, or never loses. `by_cost` has the returns that are
    already known, by rising commission.
    """
    costs = list(by_cost)
    returns = list(by_cost.values())
    if not returns[0] > 0:
        return np.nan

    # Raise the commission until the backtest loses.
    while returns[-1] > 0 and costs[-1] < _MAX_COST_BPS:
        costs.append(min(3 * costs[-1], _MAX_COST_BPS))
        returns.append(return_with({"cost_bps": costs[-1]}))
    first_loss = next((index for index, value in enumerate(returns) if value <= 0), None)
    if first_loss is None:
        return np.nan

    # False position, since importing a solver costs more than this. The curve is nearly straight,
    # or where a long history has compounded, its log is.
    straighten = _log_growth if returns[first_loss - 1] > _COMPOUNDED_RETURN else float
    low = costs[first_loss - 1]
    high = costs[first_loss]
    gain_at_low = straighten(returns[first_loss - 1])
    gain_at_high = straighten(returns[first_loss])
    for _ in range(_MAX_ITERATIONS):
        cost = low + (high - low) * gain_at_low / (gain_at_low - gain_at_high)
        gain = straighten(return_with({"cost_bps": cost}))
        if abs(gain) < _RETURN_TOLERANCE or high - low < _COST_TOLERANCE_BPS:
            break
        # The gain at the end that stays is halved, so that the bracket closes from both sides.
        if gain > 0:
            low = cost
            gain_at_low = gain
            gain_at_high /= 2
        else:
            high = cost
            gain_at_high = gain
            gain_at_low /= 2
    return float(cost)


def _delayed_fills(market: Market, can_wait: bool) -> dict[float, Changes]:
    """Map bars of delay to the account options that give them. The next open counts as half a bar.

    Delays over one bar are only for a backtest that `can_wait`. A plain `bt.Strategy` that sees no
    position yet would order again while its order waits.
    """
    fills: dict[float, Changes] = {0: {"fill": "close"}}
    if market.opens_problem() is None:
        fills[0.5] = {"fill": "next-open"}
    delays = _DELAYS_IN_BARS if can_wait else (1,)
    for bars in delays:
        fills[bars] = {"fill": "next-close", "delay": bars - 1}
    return fills


def _measure_one(backtest: Backtest, market: Market) -> _Frictions:
    """Re-run one backtest at each commission and each delay, and find where it breaks even."""
    given = backtest.account
    tradable = tradable_terms(given)
    return_with = partial(_total_return, backtest.measurer(market, ONE_RUN), given)

    by_cost = {cost: return_with({"cost_bps": cost}) for cost in _COSTS_BPS}
    fills = _delayed_fills(market, can_wait=backtest.compiles)
    by_delay = {bars: return_with(changes) for bars, changes in fills.items()}

    figures = {"break_even_bps": _break_even_bps(return_with, by_cost)}
    if tradable.cost_bps != given.cost_bps and tradable.fill != given.fill:
        # Tradable terms add both a cost and a delay, so show what each does alone.
        figures["costly_return"] = by_cost[tradable.cost_bps]
        figures["late_return"] = by_delay[1]
    return _Frictions(figures, by_cost, by_delay)


def measure_frictions(
    backtests: Sequence[Backtest], market: Market
) -> tuple[dict[str, dict[str, float]], pd.DataFrame, pd.DataFrame]:
    """Re-run the backtests at a range of commissions and delays.

    Return each one's figures by its name, such as `break_even_bps`. Then come two tables of total
    returns with a column for each backtest: one by `cost_bps`, and one by `bars_late`.
    """
    use_threads = suits_threads(market, backtests)
    pending = {
        backtest.name: start_work(partial(_measure_one, backtest, market), use_threads)
        for backtest in backtests
    }

    figures = {}
    by_cost = {}
    by_delay = {}
    for name, finish in pending.items():
        figures[name], by_cost[name], by_delay[name] = finish()

    cost_table = pd.DataFrame(by_cost, dtype=float).rename_axis("cost_bps")
    delay_table = pd.DataFrame(by_delay, dtype=float).sort_index().rename_axis("bars_late")
    return figures, cost_table, delay_table
