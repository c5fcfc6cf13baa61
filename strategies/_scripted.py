"""A strategy that follows signals worked out beforehand: buy-and-hold, and walk-forward."""

from collections.abc import Collection
from dataclasses import dataclass

from kalmanbt.engines.books import Recording
from kalmanbt.numerics import Floats
from kalmanbt.strategies._base import TradedStrategy
from kalmanbt.strategies._steps import PositionTrader, begin_bar, needs_orders, rebalance


@dataclass(frozen=True)
class Script:
    """The positions that a strategy is to take, fixed before it runs.

    Attributes:
        signal: The position on each bar, from -1 to 1.
        weights: Each leg's share of a long position, as (leg, bar).
        first_bar: The first bar that may be traded.
        resize_at: The bars on which the position is sized afresh, even with the same signal.
    """

    signal: Floats
    weights: Floats
    first_bar: int
    resize_at: Collection[int] = ()


class _ScriptTrader(PositionTrader):
    """The trader of a `ScriptedStrategy`, which has no indicators to record."""

    def recording(self) -> Recording:
        return Recording(self.strategy.first_bar, self.params["script"].weights)


class ScriptedStrategy(TradedStrategy):
    """Takes the positions in a `Script`, in all its feeds."""

    params = (("script", None),)
    _kalmanbt: _ScriptTrader

    def __init__(self) -> None:
        super().__init__()
        self.first_bar = self.p.script.first_bar
        self._kalmanbt = _ScriptTrader(self, self.datas)

    def next(self) -> None:
        """Take the script's position for this bar."""
        if not begin_bar(self):
            return
        script = self.p.script
        trader = self._kalmanbt
        bar = trader.bars_seen - 1
        self.signal = 0.0 if trader.is_ruined else float(script.signal[bar])
        trader.rehedges = bar in script.resize_at
        if needs_orders(self):
            rebalance(self, self.signal, tuple(script.weights[:, bar].tolist()))
