"""One sleeve with the account to itself: from its signal and weights to orders."""

import math

import backtrader as bt
import numpy as np

from kalmanbt.account import VOLATILITY_BARS, stake_of, target_shares
from kalmanbt.engines.books import Recording
from kalmanbt.indicators import StreamIndicator, Training
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import RunningRule, TradingRule, gap
from kalmanbt.strategies._trader import Feeds, Trader


def line_history(indicator: bt.Indicator) -> dict[str, Floats]:
    """An indicator's lines as arrays, with its in-sample values where it kept them."""
    names = indicator.lines.getlinealiases()
    history = {name: np.array(getattr(indicator.lines, name).array) for name in names}
    if isinstance(indicator, StreamIndicator):
        for name, values in indicator._kalmanbt.in_sample.items():
            history[name][: len(values)] = values
        for name, kept in (indicator._kalmanbt.unpublished or {}).items():
            # It lacks the first bars if the indicator's own inputs did.
            history.setdefault(
                name, np.r_[np.full(len(history[names[0]]) - len(kept), np.nan), kept]
            )
    return history


class TargetTrader(Trader):
    """Holds signal x size x weight x equity of each leg, sized when the signal changes.

    A subclass gives `_decide` and `_weights` on each bar, then `recorded`.
    """

    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy)
        self._legs, self._rehedge = legs, False
        self._acted_on, self._bars_seen = 0.0, 0

    def _decide(self, equity: float, live: bool) -> float:
        """The signal after this bar, from -1 to 1."""
        raise NotImplementedError

    def _weights(self, closes: PerLeg) -> PerLeg:
        return (1.0,)

    def keep_history(self) -> None:
        for feed in self._legs if self._sizing.vol_target else ():
            feed.minbuffer(VOLATILITY_BARS + 1)

    def next(self) -> None:
        strategy, legs = self.strategy, self._legs
        bars = len(legs[0])
        if bars == self._bars_seen:  # Another feed moved, and ours did not.
            return
        self._bars_seen = bars
        failed = bool(self._sent) and self._review_orders("Going flat, then trying again.")
        equity = self._equity()
        if self._opens_at and legs[0].datetime[0] < self._opens_at:
            strategy.first_bar = max(strategy.first_bar, bars)
        signal = 0.0 if self._ruined else self._decide(equity, bars > strategy.first_bar)
        strategy.signal = signal
        if failed and any(self._holdings(legs)):
            self._order(legs, (0.0,) * len(legs))  # Never stay in on some of the legs.
            self._acted_on = 0.0
        elif failed or signal != self._acted_on or (self._rehedge and signal):
            self._order(legs, self._targets(signal, equity))
            self._acted_on = signal

    def stop(self) -> None:
        if not self._bars_seen:
            needed = self.strategy._minperiod
            self._say(f"too few bars: {needed} are needed before the first signal.")

    def _recent_closes(self) -> Floats:
        bars = min(self._bars_seen, VOLATILITY_BARS + 1)
        return np.array([feed.close.get(size=bars) for feed in self._legs])

    def _targets(self, signal: float, equity: float) -> PerLeg:
        closes = tuple([feed.close[0] for feed in self._legs])
        weights = self._weights(closes)
        stake = stake_of(self._sizing, signal, equity, weights, self._recent_closes)
        if not getattr(self.broker, "lends", False):
            wanted = target_shares(stake, weights, closes, False)
            stake *= self._affordable(self._legs, wanted, equity)
        return self._shares(signal, stake, weights, closes)


class RuleTrader(TargetTrader):
    """Its signal is what a `_rule` makes of each `_score`, from a filter with this `_training`."""

    _rule: TradingRule
    _training: Training
    _running: RunningRule | None = None
    _threshold = math.nan

    def _score(self) -> float:
        raise NotImplementedError

    def _decide(self, equity: float, live: bool) -> float:
        if self._running is None:
            rule, training, in_sample = self._rule, self._training, self._training.in_sample
            self._threshold = rule.threshold
            if rule.fits_threshold:
                self._threshold = rule.fitted_threshold(in_sample[rule.style.traded])
            self._running = rule.start(self._threshold)
            # A crossover has to know on which side the price was before trading begins.
            estimates = in_sample.get("estimate")
            for score in () if estimates is None else gap(training.trained_on[0], estimates):
                self._running = self._running.step(score, equity, False)
        self._running = self._running.step(self._score(), equity, live)
        return float(self._running.signal)

    def _recording(self, lines: dict[str, Floats]) -> Recording:
        closes, fitted = np.array([feed.close.array for feed in self._legs]), self._training.fitted
        if self._rule.fits_threshold and self._running is not None:
            fitted = fitted.with_threshold(self._threshold)
        return Recording.of_lines(self._rule.style, lines, closes, self.strategy.first_bar, fitted)
