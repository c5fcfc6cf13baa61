"""Turn a signal and weights into orders, for any number of legs."""

import warnings

import backtrader as bt
import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._errors import KalmanbtWarning
from kalmanbt._tuples import PerLeg
from kalmanbt.engines._result import Recording
from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.indicators._base import Params, StreamIndicator
from kalmanbt.rules._sizing import target_shares


def line_history(indicator: bt.Indicator) -> dict[str, Floats]:
    """An indicator's lines as arrays, with its in-sample values where it kept them."""
    names = indicator.lines.getlinealiases()
    history = {name: np.array(getattr(indicator.lines, name).array) for name in names}
    for name, values in (
        indicator.in_sample if isinstance(indicator, StreamIndicator) else {}
    ).items():
        history[name][: len(values)] = values
    return history


class TargetStrategy(bt.Strategy):
    """Holds signal x weight x equity of each leg, sized when the signal changes.

    A subclass is a sleeve. It gives `_decide` and `_weights` on each bar, then `recorded`.
    """

    params: Params = (("whole_shares", False),)

    def __init__(self) -> None:
        self.signal = 0.0
        self.first_bar = 0
        self._legs: list[bt.DataBase] = self.datas[:1]
        self._rehedge = False
        self._acted_on = 0.0
        self._sent: list[bt.Order] = []
        self._bars_seen = 0
        self._ruined = False

    def _decide(self, equity: float) -> float:
        """The signal after this bar, from -1 to 1."""
        raise NotImplementedError

    def _weights(self, closes: PerLeg) -> PerLeg:
        return (1.0,)

    def recorded(self) -> Recording:
        """After the run: the first tradable bar, weights, indicator lines and what was fitted.

        It needs whole lines, so not `exactbars`.
        """
        raise NotImplementedError

    def next(self) -> None:
        bars = len(self.data0)
        if bars == self._bars_seen:  # Another feed moved, and ours did not.
            return
        self._bars_seen = bars
        failed = bool(self._sent) and self._review_orders()
        equity = self.broker.getvalue()
        if equity <= 0 and not self._ruined:
            self._ruined = True
            if not isinstance(self.broker, AccountBroker):  # Ours reports it, and ends the run.
                self._say(f"equity reached zero on {self.data0.datetime.date()}; trading stopped.")
        self.signal = 0.0 if self._ruined else self._decide(equity)
        if failed and any(self._holdings()):
            self._order((0.0,) * len(self._legs))  # Never stay in on some of the legs.
            self._acted_on = 0.0
        elif failed or self.signal != self._acted_on or (self._rehedge and self.signal):
            self._order(self._targets(equity))
            self._acted_on = self.signal

    def stop(self) -> None:
        if not self._bars_seen:
            self._say(f"too few bars: {self._minperiod} are needed before the first signal.")

    def _say(self, message: str) -> None:
        if isinstance(self.broker, AccountBroker):
            self.broker.notes.append(message)
        else:
            warnings.warn(f"{type(self).__name__}: {message}", KalmanbtWarning, stacklevel=2)

    def _review_orders(self) -> bool:
        """Forget finished orders. If one was refused, say so and withdraw the rest."""
        refused = [o for o in self._sent if not o.alive() and o.status != o.Completed]
        self._sent = [order for order in self._sent if order.alive()]
        if refused:
            self._say(
                f"an order was rejected ({refused[0].getstatusname()}) on "
                f"{self.data0.datetime.date()}. Going flat, then trying again."
            )
            while self._sent:
                self.cancel(self._sent.pop())
        return bool(refused)

    def _holdings(self) -> list[float]:
        """Shares of each leg once the orders on their way have filled."""
        return [
            sum(
                (o.executed.remsize for o in self._sent if o.data is feed),
                self.getposition(feed).size,
            )
            for feed in self._legs
        ]

    def _targets(self, equity: float) -> PerLeg:
        closes = tuple([feed.close[0] for feed in self._legs])
        stake, weights = self.signal * equity, self._weights(closes)
        if not getattr(self.broker, "lends", False):
            stake *= self._affordable(target_shares(stake, weights, closes, False), closes, equity)
        targets = target_shares(stake, weights, closes, self.p.whole_shares)
        if abs(self.signal) == 1 and not targets[0]:
            self._say("some signals were skipped: the cash buys no whole share of a leg.")
        return targets

    def _affordable(self, targets: PerLeg, closes: PerLeg, equity: float) -> float:
        """The share of the targets that a broker who lends nothing will accept, costs included."""
        invested = fees = 0.0
        for feed, held, target, close in zip(
            self._legs, self._holdings(), targets, closes, strict=True
        ):
            invested += target * close
            fees += self.broker.getcommissioninfo(feed).getcommission(target - held, close)
        available = max(equity - fees, 0.0) * (1 - 1e-12)
        return available / invested if invested > available else 1.0

    def _order(self, targets: PerLeg) -> None:
        orders = []
        for feed, held, target in zip(self._legs, self._holdings(), targets, strict=True):
            # Close, then open: one reversing order of fractional size can leave dust unfilled.
            sizes = (-held, target) if held * target < 0 else (target - held,)
            orders += [(feed, float(size)) for size in sizes if size]
        # Sales first: the broker checks cash order by order, and they fund the purchases.
        for feed, size in sorted(orders, key=lambda order: order[1] > 0):
            self._sent.append((self.buy if size > 0 else self.sell)(data=feed, size=abs(size)))
