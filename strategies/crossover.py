"""Trend following on the gap between a price and its estimate."""

import backtrader as bt

from kalmanbt.engines.books import Recording
from kalmanbt.indicators import AdaptiveTrend, FilterIndicator, Training
from kalmanbt.rules import PRICE_GAP, TradingRule, gap
from kalmanbt.settings import RuleSettings, TrendSettings
from kalmanbt.strategies._base import SIZING_PARAMS, TradedStrategy, document_strategy
from kalmanbt.strategies._steps import RuleTrader, line_history


class _CrossoverTrader(RuleTrader):
    def __init__(self, strategy: bt.Strategy) -> None:
        super().__init__(strategy, strategy.datas[:1])
        params = self.params
        self._trend = strategy.trend = params["trend"](
            strategy.data0, **params["trend_params"] or {}
        )
        warmup = TrendSettings(window=params["warmup"]).window
        strategy.first_bar = max(warmup, self._trend._minperiod - 1)
        is_ours = isinstance(self._trend, FilterIndicator)
        self._training = self._trend._kalmanbt if is_ours else Training()
        style = self._training.style or PRICE_GAP
        settings = RuleSettings.of({name: params[name] for name in ("rule", *style.options)})
        self._rule = TradingRule.of(style, settings, params["rule_params"])

    def _score(self) -> float:
        value: float = self._trend[0]
        return gap(self._legs[0].close[0], value) if self._rule.style.traded == "gap" else value

    def recorded(self) -> Recording:
        return self._recording(line_history(self._trend))


class CrossoverStrategy(TradedStrategy):
    """Goes long when the close crosses above its trend's estimate, and short when it crosses below.

    It is flat until the first crossing. A subclass can read `signal`, from -1 to 1, and the
    indicator `trend`. An `AutoTrend` has a score and no estimate: the strategy then goes with the
    score once that is beyond `threshold`, and closes when it reaches zero.

    Example:
        cerebro.addstrategy(CrossoverStrategy, trend=SteadyTrend, long_only=True)

    Args:
        trend: An indicator class whose first line is the estimate. Default: `AdaptiveTrend`.
        trend_params: Its keywords.
        warmup: The first bar that may be traded, counting from 0. Default: 10.
        rule: A `Rule` of your own, to take the crossover's place.
        threshold: For an `AutoTrend` only. Default: 0.25.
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
    _kalmanbt_added = (*SIZING_PARAMS, "rule", "rule_params", "threshold")

    def __init__(self) -> None:
        super().__init__()
        self._kalmanbt = _CrossoverTrader(self)


document_strategy(CrossoverStrategy)
