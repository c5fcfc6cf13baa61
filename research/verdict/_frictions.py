"""What a backtest earns at other costs, with later fills, and with prices in other units."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt.analytics import TYPICAL_COST_BPS, tradable_terms
from kalmanbt.engines import NO_MARKS, Result
from kalmanbt.engines.compiled import ONE_RUN
from kalmanbt.feeds import Market
from kalmanbt.reports import gain
from kalmanbt.research.backtests import Backtest, Measure
from kalmanbt.research.verdict._threads import begun, suits_threads
from kalmanbt.settings import AccountSettings

_COSTS = (0.0, 1.0, 2.0, 3.0, TYPICAL_COST_BPS, 7.5, 10.0, 15.0, 20.0, 30.0)
_HIGHEST_COST, _COMPOUNDED = 5000.0, 10.0
# What a 4:1 split does to a leg's earlier prices, and what quoting it in cents does.
_SPLIT, _CENTS = 0.25, 100.0
_NOTICEABLE = 0.01
_CENTER = "--center removes that, and then needs a larger --alpha. kalman-auto needs neither."
Changes = Mapping[str, object]


def _earned(measure: Measure, account: AccountSettings, changes: Changes) -> float:
    return float(
        measure(account.changed(changes), ONE_RUN.levels, NO_MARKS, 0).metrics.total_return[0]
    )


def _log_growth(total_return: float) -> float:
    return math.log1p(max(total_return, -1 + 1e-15))


def _break_even(earned: Callable[[Changes], float], known: Mapping[float, float]) -> float:
    """The commission at which the return is zero. NaN if it never profits, or never loses."""
    tried = list(known.items())
    if not tried[0][1] > 0:
        return np.nan
    while tried[-1][1] > 0 and tried[-1][0] < _HIGHEST_COST:
        cost = min(3 * tried[-1][0], _HIGHEST_COST)
        tried.append((cost, earned({"cost_bps": cost})))
    crossing = next((at for at, (_, value) in enumerate(tried) if value <= 0), None)
    if crossing is None:
        return np.nan
    # False position, since importing a solver costs more than this. The curve is nearly straight,
    # or where a long history has compounded, its log is.
    straightened = _log_growth if tried[crossing - 1][1] > _COMPOUNDED else float
    (low, gain), (high, loss) = ((cost, straightened(r)) for cost, r in tried[crossing - 1 :][:2])
    for _ in range(40):
        cost = low + (high - low) * gain / (gain - loss)
        value = straightened(earned({"cost_bps": cost}))
        if abs(value) < 1e-9 or high - low < 1e-6:
            break
        low, gain, high, loss = (
            (cost, value, high, loss / 2) if value > 0 else (low, gain / 2, cost, value)
        )
    return float(cost)


def _delays(market: Market, may_wait: bool) -> dict[float, Changes]:
    """By bars of delay; the next open counts as half a bar."""
    fills: dict[float, Changes] = {0: {"fill": "close"}}
    if market.opens_problem() is None:
        fills[0.5] = {"fill": "next-open"}
    # A plain strategy that sees no position yet would order again while its order waits.
    for bars in (1, 2, 3, 5) if may_wait else (1,):
        fills[bars] = {"fill": "next-close", "delay": bars - 1}
    return fills


def _frictions_of(
    backtest: Backtest, market: Market
) -> tuple[dict[str, float], dict[float, float], dict[float, float]]:
    given, tradable = backtest.account, tradable_terms(backtest.account)
    earned = partial(_earned, backtest.prepared(market, ONE_RUN), given)
    by_cost = {cost: earned({"cost_bps": cost}) for cost in _COSTS}
    by_delay = {n: earned(to) for n, to in _delays(market, backtest.compiles).items()}
    figures = {"break_even_bps": _break_even(earned, by_cost)}
    if tradable.cost_bps != given.cost_bps and tradable.fill != given.fill:
        figures |= {"costly_return": by_cost[tradable.cost_bps], "late_return": by_delay[1]}
    return figures, by_cost, by_delay


def frictions(
    backtests: Sequence[Backtest], market: Market
) -> tuple[dict[str, dict[str, float]], pd.DataFrame, pd.DataFrame]:
    """Each backtest's figures, and the returns by commission and by delay that they come from."""
    by_cost, by_delay, figures, is_long = {}, {}, {}, suits_threads(market, backtests)
    each = {b.name: begun(partial(_frictions_of, b, market), is_long) for b in backtests}
    for name, found in each.items():
        figures[name], by_cost[name], by_delay[name] = found()
    costs = pd.DataFrame(by_cost, dtype=float).rename_axis("cost_bps")
    delays = pd.DataFrame(by_delay, dtype=float).sort_index().rename_axis("bars_late")
    return figures, costs, delays


def _depends_on_units(backtest: Backtest) -> bool:
    options = backtest.options
    return options.get("center") is False or "ve" in options


def unit_warning(backtests: Iterable[Backtest]) -> list[str]:
    """For searches, which are too costly to repeat in other units."""
    names = [backtest.name for backtest in backtests if backtest.options.get("center") is False]
    note = (
        f"The results of {', '.join(names)} depend on the unit of the hedge's price, and so on any "
        f"later split; `kalmanbt compare` shows how much. {_CENTER}"
    )
    return [note] if names else []


def in_other_units(backtests: Iterable[Backtest], market: Market) -> dict[str, list[float]]:
    """By name, the returns of those that depend on the unit of the hedges' prices.

    In the present unit there is one only for a backtest whose own result has whole shares.
    """
    found = {}
    for backtest in filter(_depends_on_units, backtests):
        fractional, others = backtest.on(whole_shares=False), len(market.symbols) - 1
        units = (1.0, _SPLIT, _CENTS)[not backtest.account.whole_shares :]
        markets = (market.scaled(np.r_[1.0, [unit] * others][:, np.newaxis]) for unit in units)
        found[backtest.name] = [fractional.measure(m).metrics.total_return[0] for m in markets]
    return found


def unit_notes(
    results: Iterable[Result], in_others: Mapping[str, list[float]], market: Market
) -> list[str]:
    """Say how far the returns move when the hedges are quoted in other units."""
    ranges, centrable = [], False
    for result in (result for result in results if result.method in in_others):
        returns = [result.metrics["total_return"], *in_others[result.method]][-3:]
        if np.ptp(returns) > _NOTICEABLE:
            ranges.append(f"{result.method} {', '.join(map(gain, returns))}")
            centrable |= "center" in result.params
    hedges = "/".join(market.symbols[1:])
    remedy = f" {_CENTER}" if centrable else ""
    note = (
        f"The result depends on the unit of {hedges}'s price. As it is, after a 4:1 split, and in "
        f"cents: {'; '.join(ranges)}.{remedy}"
    )
    return [note] if ranges else []
