"""What a run would have made, with the same positions, had its prices been free of faults."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from kalmanbt.analytics import Best, Edge, Fault, misalignments, repairs, simple_returns
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.research.backtests import Backtest

# In standard errors.
_BY_CHANCE = 2.0


def _exposures(result: Result, market: Market) -> Floats:
    """The share of equity that met each bar's move, as (leg, bar)."""
    shares, close = result.positions.to_numpy().T, market.close
    held, equity = shares[:, :-1], result.bars["equity"].to_numpy()[:-1]
    if result.account.fill == "next-open":  # Most of a move may come after the fill.
        opens = market.open[:, 1:]
        held = np.where(
            np.abs(close[:, 1:] - opens) > np.abs(opens - close[:, :-1]), shares[:, 1:], held
        )
    shares_of_equity = np.divide(
        held * close[:, :-1], equity, out=np.zeros(held.shape), where=equity > 0
    )
    return np.pad(shares_of_equity, ((0, 0), (1, 0)))


class Repairer:
    """Takes stale prices and jumps out of results' returns, and keeps the faults they gained by.

    The signals stay as they were. Run again on prices without jumps, a real edge would be lost too:
    a gap that opened with a jump would seem to close for no reason.
    """

    def __init__(self, markets: Mapping[str, tuple[Market, Backtest]]) -> None:
        self._markets = {name: (m, backtest.traded(m)) for name, (m, backtest) in markets.items()}
        self._gains: dict[tuple[str, str], tuple[float, Fault]] = {}

    def misalignments(self, fill: str) -> list[Fault]:
        least_lag = 2 if fill == "next-close" else 1  # The next close is too late for a lag of one.
        return [
            fault for each in self._markets.values() for fault in misalignments(*each, least_lag)
        ]

    @property
    def faults(self) -> list[Fault]:
        """Those that gave most come first."""
        return [fault for _, fault in sorted(self._gains.values(), key=lambda each: -each[0])]

    def __call__(self, result: Result) -> Result:
        market, traded = self._markets[result.name]
        exposures, moves = _exposures(result, market), np.zeros(market.close.shape)
        for repair in repairs(market, traded):
            gains = (exposures * repair.moves).sum(axis=0)
            # Real jumps go for a position as often as against it, which the test has allowed for.
            if repair.kind == "jumps" and gains.sum() <= _BY_CHANCE * np.sqrt(gains @ gains):
                continue
            moves += repair.moves
            for gain, fault in repair.faults(market, exposures):
                self._gains[fault.kind, fault.symbol] = gain, fault
        real = np.diff(market.log_close, axis=1)
        taken = (exposures[:, 1:] * (np.exp(real) - np.exp(real - moves[:, 1:]))).sum(axis=0)
        growth = result.bars.get("growth", result.bars["equity"]).to_numpy()
        curve = growth[0] * np.r_[1.0, np.maximum(1 + simple_returns(growth) - taken, 0).cumprod()]
        return replace(result, bars=result.bars.assign(equity=curve, growth=curve))


def despite_faults(
    edge: Edge, markets: Mapping[str, tuple[Market, Backtest]], repaired: Callable[[Repairer], Best]
) -> Edge:
    """An edge must not rest on faults in the data, so the test has to pass without them too."""
    if edge.verdict != "tradable":
        return edge
    repairer = Repairer(markets)
    if lags := repairer.misalignments(edge.terms.fill):
        return replace(edge, faults=lags)
    best = repaired(repairer)
    return replace(edge, faults=() if best.passes else repairer.faults, repaired=best)
