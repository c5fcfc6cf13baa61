"""A strategy that follows signals worked out beforehand: buy-and-hold, and walk-forward."""

from collections.abc import Container
from dataclasses import dataclass

from kalmanbt.engines import Recording
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.strategies._target import TargetStrategy


@dataclass(frozen=True)
class Script:
    """A signal for each bar, and (leg, bar) weights. The `resize_at` bars also trade."""

    signal: Floats
    weights: Floats
    first_bar: int
    resize_at: Container[int] = ()


class ScriptedStrategy(TargetStrategy):
    params = (("script", None),)

    def __init__(self) -> None:
        super().__init__()
        self._script: Script = self.p.script
        self.first_bar, self._legs = self._script.first_bar, self.datas

    def _decide(self, equity: float, live: bool) -> float:
        bar = self._bars_seen - 1
        self._rehedge = bar in self._script.resize_at
        return float(self._script.signal[bar])

    def _weights(self, closes: PerLeg) -> PerLeg:
        return tuple(self._script.weights[:, self._bars_seen - 1].tolist())

    def recorded(self) -> Recording:
        return Recording(self.first_bar, self._script.weights)
