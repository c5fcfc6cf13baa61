"""Turn a signal and weights into orders, for any number of legs."""

import backtrader as bt
import numpy as np

from kalmanbt.indicators import StreamIndicator
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import VOLATILITY_BARS, position_size, target_shares
from kalmanbt.strategies._trader import OrderingStrategy


def line_history(indicator: bt.Indicator) -> dict[str, Floats]:
    """An indicator's lines as arrays, with its in-sample values where it kept them."""
    names = indicator.lines.getlinealiases()
    history = {name: np.array(getattr(indicator.lines, name).array) for name in names}
    for name, values in (
        indicator.in_sample if isinstance(indicator, StreamIndicator) else {}
    ).items():
        history[name][: len(values)] = values
    return history


class TargetStrategy(OrderingStrategy):
    """Holds signal x size x weight x equity of each leg, sized when the signal changes.

    A subclass is a sleeve. It gives `_decide` and `_weights` on each bar, then `recorded`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._legs: list[bt.DataBase] = self.datas[:1]
        self._rehedge = False
        self._acted_on = 0.0
        self._bars_seen = 0

    def _decide(self, equity: float, live: bool) -> float:
        """The signal after this bar, from -1 to 1."""
        raise NotImplementedError

    def _weights(self, closes: PerLeg) -> PerLeg:
        return (1.0,)

    def qbuffer(self, savemem: int = 0, replaying: bool = False) -> None:
        super().qbuffer(savemem, replaying)
        for feed in self._legs if self._sizing.vol_target else ():
            feed.minbuffer(VOLATILITY_BARS + 1)

    def next(self) -> None:
        bars = len(self.data0)
        if bars == self._bars_seen:  # Another feed moved, and ours did not.
            return
        self._bars_seen, legs = bars, self._legs
        failed = bool(self._sent) and self._review_orders("Going flat, then trying again.")
        equity = self._equity()
        if self._opens_at and self.data0.datetime[0] < self._opens_at:
            self.first_bar = max(self.first_bar, bars)
        self.signal = 0.0 if self._ruined else self._decide(equity, bars > self.first_bar)
        if failed and any(self._holdings(legs)):
            self._order(legs, (0.0,) * len(legs))  # Never stay in on some of the legs.
            self._acted_on = 0.0
        elif failed or self.signal != self._acted_on or (self._rehedge and self.signal):
            self._order(legs, self._targets(equity))
            self._acted_on = self.signal

    def stop(self) -> None:
        if not self._bars_seen:
            self._say(f"too few bars: {self._minperiod} are needed before the first signal.")

    def _size(self, weights: PerLeg) -> float:
        if not self._sizing.vol_target:
            return self._sizing.leverage
        bars = min(self._bars_seen, VOLATILITY_BARS + 1)
        closes = np.array([feed.close.get(size=bars) for feed in self._legs])
        return position_size(self._sizing, tuple(map(float, weights)), closes, 0, bars - 1)

    def _targets(self, equity: float) -> PerLeg:
        closes = tuple([feed.close[0] for feed in self._legs])
        weights = self._weights(closes)
        stake = self.signal * equity * self._size(weights)
        if not getattr(self.broker, "lends", False):
            stake *= self._affordable(
                self._legs, target_shares(stake, weights, closes, False), equity
            )
        targets = target_shares(stake, weights, closes, self.p.whole_shares)
        if abs(self.signal) == 1 and not targets[0]:
            self._say("some signals were skipped: the cash buys no whole share of a leg.")
        return targets
