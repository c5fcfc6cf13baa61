"""A strategy that follows signals worked out beforehand: buy-and-hold, and walk-forward."""

from collections.abc import Collection
from dataclasses import dataclass

from kalmanbt.engines.books import Recording
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.strategies._base import TradedStrategy
from kalmanbt.strategies._steps import TargetTrader


@dataclass(frozen=True)
class Script:
    """A signal for each bar, and (leg, bar) weights. The `resize_at` bars also trade."""

    signal: Floats
    weights: Floats
    first_bar: int
    resize_at: Collection[int] = ()


class _ScriptedTrader(TargetTrader):
    def _decide(self, equity: float, live: bool) -> float:
        script, bar = self.params["script"], self._bars_seen - 1
        self._rehedge = bar in script.resize_at
        return float(script.signal[bar])

    def _weights(self, closes: PerLeg) -> PerLeg:
        return tuple(self.params["script"].weights[:, self._bars_seen - 1].tolist())

    def recorded(self) -> Recording:
        return Recording(self.strategy.first_bar, self.params["script"].weights)


class ScriptedStrategy(TradedStrategy):
    params = (("script", None),)

    def __init__(self) -> None:
        self.signal, self.first_bar = 0.0, self.p.script.first_bar
        self._kalmanbt = _ScriptedTrader(self, self.datas)
