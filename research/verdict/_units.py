"""Warn of results that depend on the unit in which the hedges' prices are quoted.

A split, or a quote in cents, changes no return. But it does change what some filters estimate:
those that do not centre their log prices, and Chan's, whose noise is in units of price.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.reports import signed_percent
from kalmanbt.research.backtests import Backtest

# What a 4:1 split does to a leg's earlier prices, and what quoting it in cents does.
_SPLIT_SCALE = 0.25
_CENTS_SCALE = 100.0
# Total returns that lie closer together than this get no note.
_NOTICEABLE_RANGE = 0.01
_CENTER_ADVICE = (
    "--center removes that, and then needs a larger --alpha. kalman-auto needs neither."
)


def _depends_on_units(backtest: Backtest) -> bool:
    options = backtest.options
    return options.get("center") is False or "ve" in options


def unit_warning(backtests: Iterable[Backtest]) -> list[str]:
    """Warn that uncentred methods depend on the unit of the hedge's price, without saying how much.

    This is for searches and portfolios, which are too costly to repeat in other units.
    """
    names = [backtest.name for backtest in backtests if backtest.options.get("center") is False]
    if not names:
        return []
    return [
        f"The results of {', '.join(names)} depend on the unit of the hedge's price, and so on any "
        f"later split; `kalmanbt compare` shows how much. {_CENTER_ADVICE}"
    ]


def returns_in_other_units(backtests: Iterable[Backtest], market: Market) -> dict[str, list[float]]:
    """Re-run the backtests that depend on units, with the hedges split 4:1 and then in cents.

    Return the two total returns, by the backtest's name. The re-runs allow fractional shares. So a
    backtest in whole shares gets a third return, listed first as their baseline: with fractional
    shares, at the unchanged prices.
    """
    hedges = len(market.symbols) - 1
    returns = {}
    for backtest in filter(_depends_on_units, backtests):
        fractional = backtest.with_terms(whole_shares=False)
        scales = [_SPLIT_SCALE, _CENTS_SCALE]
        if backtest.account.whole_shares:
            scales.insert(0, 1.0)
        by_leg = (np.r_[1.0, [scale] * hedges][:, np.newaxis] for scale in scales)
        returns[backtest.name] = [
            fractional.measure(market.scale_prices(factors)).metrics.total_return[0]
            for factors in by_leg
        ]
    return returns


def unit_notes(
    results: Iterable[Result], rescaled_returns: Mapping[str, list[float]], market: Market
) -> list[str]:
    """Return a note on how far the results move when the hedges are quoted in other units.

    `rescaled_returns` are those of the re-runs, by method. There is no note if they move little.
    """
    ranges = []
    can_center = False
    for result in results:
        if result.method not in rescaled_returns:
            continue
        *fractional, after_split, in_cents = rescaled_returns[result.method]
        as_quoted = fractional[0] if fractional else result.metrics["total_return"]
        returns = [as_quoted, after_split, in_cents]
        if np.ptp(returns) > _NOTICEABLE_RANGE:
            ranges.append(f"{result.method} {', '.join(map(signed_percent, returns))}")
            can_center |= "center" in result.params
    if not ranges:
        return []

    hedges = "/".join(market.symbols[1:])
    remedy = f" {_CENTER_ADVICE}" if can_center else ""
    return [
        f"The result depends on the unit of {hedges}'s price. These are the returns as it is "
        f"quoted, if it had split 4:1, and if it were in cents: {'; '.join(ranges)}.{remedy}"
    ]
