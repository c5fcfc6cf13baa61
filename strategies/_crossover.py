"""Trend following on the gap between a price and its estimate."""

import backtrader as bt

from kalmanbt.engines.books import Recording
from kalmanbt.filters import Fitted
from kalmanbt.indicators import AdaptiveTrend
from kalmanbt.rules import PRICE_GAP, TradingRule, gap
from kalmanbt.settings import RuleSettings, TrendSettings
from kalmanbt.strategies._target import TargetTrader, line_history
from kalmanbt.strategies._traded_strategy import SIZING_PARAMS, TradedStrategy, document_strategy


class _CrossoverTrader(TargetTrader):
    def __init__(self, strategy: bt.Strategy) -> None:
        super().__init__(strategy, strategy.datas[:1])
        params = self.params
        self._trend = strategy.trend = params["trend"](
            strategy.data0, **params["trend_params"] or {}
        )
        warmup = TrendSettings(window=params["warmup"]).window
        strategy.first_bar = max(warmup, self._trend._minperiod - 1)
        settings = RuleSettings(rule=params["rule"], long_only=params["long_only"])
        self._running = TradingRule.of(PRICE_GAP, settings, params["rule_params"]).start()

    def _decide(self, equity: float, live: bool) -> float:
        score = gap(self._legs[0].close[0], self._trend[0])
        self._running = self._running.step(score, equity, live)
        return self._running.signal

    def recorded(self) -> Recording:
        return self._recording(PRICE_GAP, line_history(self._trend), Fitted())


class CrossoverStrategy(TradedStrategy):
    """Goes long when the close crosses above its trend's estimate, and short when it crosses below.

    It is flat until the first crossing. A subclass can read `signal`, from -1 to 1, and the
    indicator `trend`.

    Example:
        cerebro.addstrategy(CrossoverStrategy, trend=SteadyTrend, long_only=True)

    Args:
        trend: An indicator class whose first line is the estimate. Default: `AdaptiveTrend`.
        trend_params: Its keywords.
        warmup: The first bar that may be traded, counting from 0. Default: 10.
        rule: A `Rule` of your own, to take the crossover's place.
    """

    params = (
        ("trend", AdaptiveTrend),
        ("trend_params", None),
        ("warmup", 10),
        ("long_only", False),
        ("rule", None),
        ("rule_params", None),
    )
    _kalmanbt_added = (*SIZING_PARAMS, "rule", "rule_params")

    def __init__(self) -> None:
        super().__init__()
        self._kalmanbt = _CrossoverTrader(self)


document_strategy(CrossoverStrategy)
