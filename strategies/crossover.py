"""Trend following: go with the price when it crosses a Kalman filter's estimate of it.

examples/kalman_crossover.py makes the same trades as a plain `bt.Strategy`, and is the one to copy.
"""

from kalmanbt.indicators import AdaptiveTrend, AutoTrend
from kalmanbt.rules import gap
from kalmanbt.settings import TrendSettings
from kalmanbt.strategies._base import TradedStrategy, document_strategy
from kalmanbt.strategies._rule_traders import TrendTrader
from kalmanbt.strategies._steps import apply_rule, begin_bar, needs_orders, rebalance


class CrossoverStrategy(TradedStrategy):
    """Goes long when the close crosses above its trend's estimate, and short when it crosses below.

    It is flat until the first crossing. A subclass can read `signal`, from -1 to 1, and can read or
    replace the indicator `trend`. An `AutoTrend` has a score and no estimate: the strategy then
    goes with the score once that is beyond `threshold`, and closes when it reaches zero.

    Example:
        cerebro.addstrategy(CrossoverStrategy, trend=SteadyTrend, long_only=True)

    Args:
        trend: An indicator class whose first line is the estimate. Default: `AdaptiveTrend`.
        trend_params: The keywords to build `trend` with.
        warmup: The first bar that may be traded, counting from 0. Default: 10.
        rule: A `Rule` of your own, to take the crossover's place.
        threshold: The score at which to enter, for an `AutoTrend` only. Default: 0.25.
    """

    params = (
        ("trend", AdaptiveTrend),
        ("trend_params", None),
        ("warmup", 10),
        ("long_only", False),
        ("rule", None),
        ("rule_params", None),
        ("threshold", None),
    )

    def __init__(self) -> None:
        super().__init__()
        trend_params = self.p.trend_params or {}
        self.trend = self.p.trend(self.data0, **trend_params)
        self.first_bar = TrendSettings(window=self.p.warmup).window
        self._kalmanbt = TrendTrader(self, [self.data0])

    def next(self) -> None:
        """Decide on this bar's signal, and order. A subclass's own `next` must call this one."""
        if not begin_bar(self):
            return
        if isinstance(self.trend, AutoTrend):
            score = self.trend.score[0]
        else:
            score = gap(self.data0.close[0], self.trend[0])  # (close - estimate) / close

        # Long when the gap turns positive, and short, or flat if `long_only`, when it turns
        # negative. That rule is `CrossoverRule.step` in core/rules/_signals.py.
        self.signal = apply_rule(self, score)

        if needs_orders(self):
            rebalance(self, self.signal, weights=(1.0,))


document_strategy(CrossoverStrategy)
