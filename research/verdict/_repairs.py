"""Work out what a run would have made, with the same positions, had its prices had no faults.

A wrong price that is later put right looks just like a spread that reverts. So an edge counts only
if it passes its test without what it gained from stale prices, bad ticks, dividends and jumps.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from kalmanbt.analytics import (
    BestRun,
    Edge,
    Fault,
    find_misalignments,
    find_repairs,
    simple_returns,
)
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.research.backtests import Backtest

# A gain from jumps is put down to chance unless it is more than this many standard errors.
_CHANCE_STANDARD_ERRORS = 2.0


def _exposures(result: Result, market: Market) -> Floats:
    """Return the signed share of equity that was exposed to each bar's move, as (leg, bar)."""
    shares = result.positions.to_numpy().T
    close = market.close
    held = shares[:, :-1]
    equity = result.bars["equity"].to_numpy()[:-1]

    if result.account.fill == "next-open":
        # Where most of a bar's move came after the fill at its open, the new position met it.
        opens = market.open[:, 1:]
        moved_after_open = np.abs(close[:, 1:] - opens) > np.abs(opens - close[:, :-1])
        held = np.where(moved_after_open, shares[:, 1:], held)

    exposures = np.divide(held * close[:, :-1], equity, out=np.zeros(held.shape), where=equity > 0)
    return np.pad(exposures, ((0, 0), (1, 0)))  # The first bar has no move.


class Repairer:
    """Removes the effect of faulty prices from results, and records the faults that added profit.

    `markets` maps each result's name to its market and a backtest that trades it. The signals stay
    as they were. If a backtest were run again on prices without jumps, a real edge would be lost
    too: a gap that opened with a jump would seem to close for no reason.
    """

    def __init__(self, markets: Mapping[str, tuple[Market, Backtest]]) -> None:
        self._markets = {
            name: (market, backtest.traded_groups(market))
            for name, (market, backtest) in markets.items()
        }
        # By the kind of fault and its symbol.
        self._gains: dict[tuple[str, str], tuple[float, Fault]] = {}

    def misalignments(self, fill: str) -> list[Fault]:
        """Find legs whose dates lag another leg's by enough for orders to profit from the lag.

        That takes a lag of two bars if `fill` is "next-close", and otherwise of one.
        """
        min_lag = 2 if fill == "next-close" else 1  # The next close is too late for a lag of one.
        return [
            fault
            for market, groups in self._markets.values()
            for fault in find_misalignments(market, groups, min_lag)
        ]

    @property
    def faults(self) -> list[Fault]:
        """The faults that added profit to the results repaired so far, the largest gain first."""
        by_gain = sorted(self._gains.values(), key=lambda gain_and_fault: -gain_and_fault[0])
        return [fault for _, fault in by_gain]

    def __call__(self, result: Result) -> Result:
        """Return the result with the equity that it would have had without the faults' moves."""
        market, groups = self._markets[result.name]
        exposures = _exposures(result, market)

        # The part of each log move that is due to faults, as (leg, bar).
        faulty = np.zeros(market.close.shape)
        for repair in find_repairs(market, groups):
            gains = (exposures * repair.moves).sum(axis=0)
            if repair.kind == "jumps":
                # Real jumps go for a position as often as against it, as the test has allowed for.
                standard_error = np.sqrt(gains @ gains)
                if gains.sum() <= _CHANCE_STANDARD_ERRORS * standard_error:
                    continue
            faulty += repair.moves
            for gain, fault in repair.faults(market, exposures):
                self._gains[fault.kind, fault.symbol] = gain, fault

        moves = np.diff(market.log_close, axis=1)
        unearned = (exposures[:, 1:] * (np.exp(moves) - np.exp(moves - faulty[:, 1:]))).sum(axis=0)
        growth = result.bars.get("growth", result.bars["equity"]).to_numpy()
        # A bar's growth is at least zero: an account that is ruined stays so.
        curve = np.maximum(1 + simple_returns(growth) - unearned, 0).cumprod()
        curve = growth[0] * np.r_[1.0, curve]
        return replace(result, bars=result.bars.assign(equity=curve, growth=curve))


def retest_without_faults(
    edge: Edge,
    markets: Mapping[str, tuple[Market, Backtest]],
    retest: Callable[[Repairer], BestRun],
) -> Edge:
    """Overturn a verdict of "tradable" if it rests on faults in the data. Any other is left alone.

    Misaligned dates overturn it at once. Otherwise `retest` repeats the test of luck on repaired
    results, and the best run must pass again.
    """
    if edge.verdict != "tradable":
        return edge

    repairer = Repairer(markets)
    if misaligned := repairer.misalignments(edge.terms.fill):
        return replace(edge, faults=misaligned)
    best = retest(repairer)
    return replace(edge, faults=() if best.passes else repairer.faults, repaired=best)
