"""Trading the first feed against a hedge made of the others."""

from dataclasses import replace

import backtrader as bt
import numpy as np

from kalmanbt import InputError
from kalmanbt.engines.books import Recording
from kalmanbt.filters import ratio_names
from kalmanbt.indicators import Hedge, KalmanHedge, Params, Training, ZScore
from kalmanbt.numerics import PerLeg
from kalmanbt.rules import LOG_SPREAD, RunningRule, TradingRule
from kalmanbt.settings import OPTIONS, PAIR_RULE, RuleSettings
from kalmanbt.strategies._target import TargetTrader, line_history
from kalmanbt.strategies._traded_strategy import SIZING_PARAMS, TradedStrategy, document_strategy
from kalmanbt.strategies._trader import Feeds


class _BasketTrader(TargetTrader):
    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy, legs)
        if len(legs) < 2:
            raise InputError(f"{type(strategy).__name__} needs two feeds: give two symbols.")
        self._hedge = strategy.hedge = hedge = strategy.p.hedge(
            *legs, **strategy.p.hedge_params or {}
        )
        self._is_ours = isinstance(hedge, Hedge)
        self._training = hedge._kalmanbt if self._is_ours else Training()
        style = self._training.style or LOG_SPREAD
        settings = RuleSettings.of({name: self.params[name] for name in PAIR_RULE})
        self._rule = TradingRule.of(style, settings, self.params["rule_params"])
        self._rule.check()
        if self._rule.fits_threshold and not self._is_ours:
            raise InputError("threshold='auto' needs a kalmanbt Hedge, which has training bars.")
        names, lines = ratio_names(len(legs)), hedge.lines
        if missing := [name for name in ("spread", *names) if name not in lines.getlinealiases()]:
            raise InputError(f"{type(hedge).__name__} needs a line called {missing[0]}.")
        self._ratios = [getattr(lines, name) for name in names]
        if style.on_logs:
            self._zscore = strategy.zscore = ZScore(lines.spread, window=settings.z_window)
        self._scores = self._zscore.zscore if style.on_logs else lines.innovation
        strategy.first_bar, self._rehedge = hedge._minperiod - 1, self._rule.rehedges
        self._running: RunningRule | None = None
        self._threshold = self._rule.threshold

    def _decide(self, equity: float, live: bool) -> float:
        if self._running is None:
            if self._rule.fits_threshold:
                value = "spread" if self._rule.style.on_logs else "innovation"
                self._threshold = self._rule.fitted_threshold(self._training.in_sample[value])
            self._running = self._rule.start(self._threshold)
        self._running = self._running.step(self._scores[0], equity, live)
        return float(self._running.signal)

    def _weights(self, closes: PerLeg) -> PerLeg:
        return self._rule.style.weights(tuple([line[0] for line in self._ratios]), closes)

    def recorded(self) -> Recording:
        style, fitted, lines = self._rule.style, self._training.fitted, line_history(self._hedge)
        lines |= line_history(self._zscore) if style.on_logs else {}
        if self._rule.fits_threshold and not np.isnan(self._threshold):
            fitted = fitted.with_threshold(self._threshold)
        recording = self._recording(style, lines, fitted)
        # Another indicator's line called `mean` need not be the constant of its spread.
        return recording if self._is_ours else replace(recording, estimates=None)


class BasketStrategy(TradedStrategy):
    """Trades the first feed against a hedge of all the others. Long means long the first.

    It enters when the z-score of the spread is beyond `threshold`, and leaves at the mean. The
    order follows the close that gave the signal. A subclass can read `signal`, from -1 to 1, and
    the indicators `hedge` and `zscore`.

    Example:
        cerebro.addstrategy(BasketStrategy, hedge=JohansenHedge, threshold=1.5)

    Args:
        hedge: An indicator class with the lines `spread` and `hedge_ratio`, and for a basket
            `hedge_ratio_2` and so on. Default: `KalmanHedge`.
        hedge_params: Its keywords.
    """

    params: Params = (
        ("hedge", KalmanHedge),
        ("hedge_params", None),
        *((name, OPTIONS[name].default) for name in PAIR_RULE),
        ("rule_params", None),
    )
    _kalmanbt_legs: int | None = None

    def __init__(self) -> None:
        super().__init__()
        self._kalmanbt = _BasketTrader(self, self.datas[: self._kalmanbt_legs])


class PairsStrategy(BasketStrategy):
    """As `BasketStrategy`, on the first two feeds. It leaves any others alone.

    Example:
        cerebro.addstrategy(PairsStrategy, hedge_params={"train": 250}, stop_loss=0.02)

    Args:
        hedge: An indicator class with the lines `spread` and `hedge_ratio`. Default: `KalmanHedge`.
        hedge_params: Its keywords.
    """

    _kalmanbt_legs = 2
    _kalmanbt_added = (*SIZING_PARAMS, "rule_params")


document_strategy(BasketStrategy)
document_strategy(PairsStrategy)
