"""Trend following on the gap between a price and its estimate."""

import numpy as np

from kalmanbt.engines import Recording
from kalmanbt.indicators import AdaptiveTrend
from kalmanbt.rules import PRICE_GAP, TradingRule, gap
from kalmanbt.settings import RuleSettings, TrendSettings
from kalmanbt.strategies._target import TargetStrategy, line_history


class CrossoverStrategy(TargetStrategy):
    """From bar `warmup`, long once the close crosses above the estimate and short below it.

    `trend` is any indicator class whose first line is the estimate, built with `trend_params`.
    A `Rule` of your own, built with `rule_params`, takes the crossover's place.
    """

    params = (
        ("trend", AdaptiveTrend),
        ("trend_params", None),
        ("warmup", 10),
        ("long_only", False),
        ("rule", None),
        ("rule_params", None),
    )

    def __init__(self) -> None:
        super().__init__()
        self.trend = self.p.trend(self.data0, **(self.p.trend_params or {}))
        self.first_bar = max(TrendSettings(window=self.p.warmup).window, self.trend._minperiod - 1)
        settings = RuleSettings(rule=self.p.rule, long_only=self.p.long_only)
        self._rule = TradingRule.of(PRICE_GAP, settings, self.p.rule_params).start()

    def _decide(self, equity: float, live: bool) -> float:
        self._rule = self._rule.step(gap(self.data0.close[0], self.trend[0]), equity, live)
        return self._rule.signal

    def recorded(self) -> Recording:
        weights = np.ones((1, len(self.data0.close.array)))
        return Recording(self.first_bar, weights, line_history(self.trend))
