"""A strategy that follows signals worked out beforehand: buy-and-hold, and walk-forward."""

from kalmanbt.rules._spread import leg_weights
from kalmanbt.strategies._target import TargetStrategy


class ScriptedStrategy(TargetStrategy):
    """One `signal` a bar, and for a pair one `hedge_ratio`. `resize_at` bars also trade."""

    params = (("signal", ()), ("hedge_ratio", None), ("first_bar", 0), ("resize_at", ()))

    def __init__(self) -> None:
        super().__init__()
        self.first_bar = self.p.first_bar
        self._legs = 1 if self.p.hedge_ratio is None else 2

    def _decide(self, equity: float) -> float:
        bar = self._bars_seen - 1
        self._rehedge = bar in self.p.resize_at
        return float(self.p.signal[bar])

    def _weights(self) -> tuple[float, float]:
        return leg_weights(0.0 if self._legs == 1 else self.p.hedge_ratio[self._bars_seen - 1])
