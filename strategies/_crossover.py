"""Trend following on the crossing of a price and its estimate."""

from kalmanbt._arrays import Floats
from kalmanbt._options import checked
from kalmanbt.indicators import AdaptiveTrend
from kalmanbt.rules._signals import crossover_rule
from kalmanbt.rules._spread import gap
from kalmanbt.strategies._target import TargetStrategy, line_history


class CrossoverStrategy(TargetStrategy):
    """From bar `warmup`, long once the close crosses above the estimate and short below it.

    `trend` is any indicator class whose first line is the estimate, built with `trend_params`.
    """

    params = (
        ("trend", AdaptiveTrend),
        ("trend_params", None),
        ("warmup", 10),
        ("long_only", False),
    )

    def __init__(self) -> None:
        super().__init__()
        self.trend = self.p.trend(self.data0, **(self.p.trend_params or {}))
        self.first_bar = max(checked("window", self.p.warmup), self.trend._minperiod - 1)
        self._rule = crossover_rule(checked("long_only", self.p.long_only))

    def _decide(self, equity: float) -> float:
        live = self._bars_seen > self.first_bar
        self._rule = self._rule.step(gap(self.data0.close[0], self.trend[0]), equity, live)
        return self._rule.signal

    def _history(self) -> dict[str, Floats]:
        return line_history(self.trend)
