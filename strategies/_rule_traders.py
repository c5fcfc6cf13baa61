"""Build a strategy's rule from its parameters, and record what its indicators and rule did."""

import math
from dataclasses import replace

import backtrader as bt
import numpy as np

from kalmanbt import InputError
from kalmanbt.engines.books import Recording
from kalmanbt.indicators import FilterIndicator, StreamIndicator, Training, ZScore
from kalmanbt.numerics import Floats
from kalmanbt.rules import PRICE_GAP, RunningRule, TradingRule, gap, ratio_names
from kalmanbt.settings import PAIR_RULE, RuleSettings
from kalmanbt.strategies._hedges import hedge_style, is_hedge, scores_spread_of
from kalmanbt.strategies._old_subclasses import DefaultThreshold
from kalmanbt.strategies._steps import PositionTrader
from kalmanbt.strategies._trader import Feeds


def _line_history(indicator: bt.Indicator, lone_name: str) -> dict[str, Floats]:
    """Return an indicator's lines as arrays. One of ours also gives its training bars' values.

    A bare line, such as the mean of two others, has no name and gets `lone_name`.
    """
    if isinstance(indicator, bt.LineSingle):
        return {lone_name: np.array(indicator.array)}
    names = indicator.lines.getlinealiases()
    history = {name: np.array(getattr(indicator.lines, name).array) for name in names}
    if not isinstance(indicator, StreamIndicator):
        return history

    training = indicator._kalmanbt
    for name, values in training.in_sample.items():
        history[name][: len(values)] = values
    bars = len(history[names[0]])
    for name, kept in (training.unpublished or {}).items():
        # An output lacks the first bars if the indicator's own inputs did.
        missing = np.full(bars - len(kept), np.nan)
        history.setdefault(name, np.r_[missing, kept])
    return history


class RuleTrader(PositionTrader):
    """The trader of a strategy whose signal comes from a rule, applied to one indicator.

    Attributes:
        indicator: The hedge or trend for which the rule was chosen.
        rule: The rule and its settings.
        rule_state: The rule as it stands after the latest bar. It is None before the first.
        threshold: The score at which the rule enters, once it has started.
    """

    indicator: bt.Indicator
    rule: TradingRule

    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy, legs)
        self.rule_state: RunningRule | None = None
        self.threshold = math.nan

    def follow(self, indicator: bt.Indicator) -> None:
        """Trade on this indicator, from the first bar on which it has a value."""
        self.indicator = indicator
        self.strategy.first_bar = max(self.strategy.first_bar, indicator._minperiod - 1)

    def _follow_instead(self, replacement: bt.Indicator, name: str) -> None:
        """Switch to a subclass's indicator, and warn if the old one's warm-up delays trading."""
        needed = self.indicator._minperiod
        if needed > replacement._minperiod:
            self.warn(
                f"the indicator that self.{name} replaced still needs {needed} bars, and trading "
                f"waits for those. To start sooner, give yours as the parameter {name}."
            )
        self.follow(replacement)

    @property
    def training(self) -> Training:
        """What the indicator learned in training. Empty unless it is one of kalmanbt's filters."""
        is_ours = isinstance(self.indicator, FilterIndicator)
        return self.indicator._kalmanbt if is_ours else Training()

    def start_rule(self) -> RunningRule:
        """Return the rule's state before the first bar, with any threshold fitted in training."""
        in_sample = self.training.in_sample
        self.threshold = self.rule.threshold
        if self.rule.fits_threshold:
            self.threshold = self.rule.fitted_threshold(in_sample[self.rule.style.traded])
        state = self.rule.start(self.threshold)
        if "estimate" in in_sample:
            # A crossover has to know on which side the price was before trading begins.
            for score in gap(self.training.trained_on[0], in_sample["estimate"]):
                state = state.step(score, self.equity, False)
        return state

    def _recording_of(self, lines: dict[str, Floats]) -> Recording:
        """Return the recording of a run in which the indicators had these lines."""
        closes = np.array([feed.close.array for feed in self.legs])
        fitted = self.training.fitted
        if self.rule.fits_threshold and self.rule_state is not None:
            fitted = fitted.with_threshold(self.threshold)
        return Recording.of_lines(self.rule.style, lines, closes, self.strategy.first_bar, fitted)


class TrendTrader(RuleTrader):
    """The trader of a `CrossoverStrategy`, whose rule suits the strategy's `trend`."""

    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy, legs)
        self.follow(strategy.trend)

    def follow(self, indicator: bt.Indicator) -> None:
        """Trade on this trend indicator: by crossover, or by an `AutoTrend`'s score."""
        super().follow(indicator)
        style = self.training.style or PRICE_GAP
        settings = RuleSettings.of({name: self.params[name] for name in ("rule", *style.options)})
        self.rule = TradingRule.of(style, settings, self.params["rule_params"])

    def follow_replacements(self) -> None:
        if self.strategy.trend is not self.indicator:
            self._follow_instead(self.strategy.trend, "trend")

    def recording(self) -> Recording:
        return self._recording_of(_line_history(self.strategy.trend, "estimate"))


class HedgeTrader(RuleTrader):
    """The trader of a `BasketStrategy`, whose rule suits the strategy's `hedge`.

    `zscore` is the z-score of that hedge's spread, or None if the hedge has a score of its own.
    """

    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy, legs)
        self.follow(strategy.hedge)
        self.zscore = strategy.zscore if self.rule.style.z_scored else None

    def follow(self, indicator: bt.Indicator) -> None:
        """Trade on this hedge, or refuse one that lacks what the rule's settings need."""
        super().follow(indicator)
        style = hedge_style(indicator)
        chosen = {name: self.params[name] for name in PAIR_RULE}
        if isinstance(chosen["threshold"], DefaultThreshold):
            del chosen["threshold"]
        self.rule = TradingRule.of(style, RuleSettings.of(chosen), self.params["rule_params"])
        self.rule.check()
        self.rehedges = self.rule.rehedges

        if self.rule.fits_threshold and not isinstance(indicator, FilterIndicator):
            raise InputError("threshold='auto' needs a kalmanbt Hedge, which has training bars.")
        for name in (style.traded, *ratio_names(len(self.legs))):
            if name not in indicator.lines.getlinealiases():
                raise InputError(f"{type(indicator).__name__} needs a line called {name}.")

    def follow_replacements(self) -> None:
        """Trade on the `hedge` and `zscore` that a subclass's `__init__` has put in place of ours.

        `hedge` counts only if it has a hedge ratio, and `zscore` only if it is an indicator on that
        hedge. Anything else under those names is left alone, and is not traded.
        """
        # Backtrader finds a new indicator's owner among its callers' variables, under this name.
        _obj = self.strategy
        zscore = vars(_obj).get("zscore")
        has_new_hedge = _obj.hedge is not self.indicator and is_hedge(_obj.hedge)
        has_new_zscore = zscore is not self.zscore
        if has_new_hedge:
            self._follow_instead(_obj.hedge, "hedge")
        if not self.rule.style.z_scored:
            self.zscore = None
            return

        if has_new_zscore and scores_spread_of(zscore, self.indicator):
            self.zscore = zscore
            return
        if has_new_hedge:
            self.zscore = ZScore(self.indicator.lines.spread, window=self.rule.settings.z_window)
        if not has_new_zscore:
            _obj.zscore = self.zscore
        elif isinstance(zscore, bt.LineRoot):
            self.warn("self.zscore is not traded, since it is not an indicator on self.hedge.")

    def recording(self) -> Recording:
        """After the run, return the hedge's lines, the z-score, and what was fitted."""
        lines = _line_history(self.indicator, "spread")
        if self.zscore is not None:
            lines["zscore"], *_ = _line_history(self.zscore, "zscore").values()
        recording = self._recording_of(lines)

        # The report would otherwise show the parameter, which is not the threshold that was used.
        threshold = self.params["threshold"]
        if isinstance(threshold, DefaultThreshold) and threshold != self.threshold:
            recording = replace(recording, fitted=recording.fitted.with_threshold(self.threshold))
        if not isinstance(self.indicator, FilterIndicator):
            # Another indicator's line called `mean` need not be the constant of its spread.
            recording = replace(recording, estimates=None)
        return recording


def traded_indicators(strategy: bt.Strategy) -> tuple[bt.Indicator, bt.Indicator]:
    """Return a strategy's `hedge` and `zscore`, even if a subclass has since reused those names.

    The second is None for a hedge that has a score of its own.
    """
    trader: HedgeTrader = strategy._kalmanbt
    return trader.indicator, trader.zscore
