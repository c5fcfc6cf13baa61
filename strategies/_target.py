"""Turn a signal into orders, for one leg or two."""

import warnings
from typing import Any

import backtrader as bt
import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._errors import KalmanbtWarning
from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.rules._sizing import target_shares


def line_history(indicator: Any) -> dict[str, Floats]:
    """An indicator's lines as arrays, with its in-sample values where it kept them."""
    history = {}
    training = getattr(indicator, "_training", np.empty((0, 0)))
    for row, name in enumerate(indicator.lines.getlinealiases()):
        history[name] = values = np.array(indicator.lines[row].array)
        if row < len(training):
            values[: training.shape[1]] = training[row]
    return history


class TargetStrategy(bt.Strategy):
    """Holds signal x weight x equity of each leg, sized when the signal changes."""

    params: Any = (("whole_shares", False),)
    _legs, _rehedge = 1, False

    def __init__(self) -> None:
        self.signal = 0.0
        self.first_bar = 0
        self._acted_on = 0.0
        self._sent: list[Any] = []
        self._bars_seen = 0
        self._ruined = False

    def _decide(self, equity: float) -> float:
        """The signal after this bar, from -1 to 1."""
        raise NotImplementedError

    def _weights(self) -> tuple[float, float]:
        return 1.0, 0.0

    def _history(self) -> dict[str, Floats]:
        return {}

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
            self._order((0.0, 0.0))  # Never stay in on one leg.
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
            for feed in self.datas[: self._legs]
        ]

    def _targets(self, equity: float) -> tuple[float, float]:
        closes = self.data0.close[0], self.datas[self._legs - 1].close[0]
        stake, weights = self.signal * equity, self._weights()
        if not getattr(self.broker, "lends", False):
            stake *= self._affordable(target_shares(stake, weights, closes, False), closes, equity)
        targets = target_shares(stake, weights, closes, self.p.whole_shares)
        if abs(self.signal) == 1 and not targets[0]:
            self._say("some signals were skipped: the cash buys no whole share of a leg.")
        return targets

    def _affordable(
        self, targets: tuple[float, ...], closes: tuple[float, ...], equity: float
    ) -> float:
        """The share of the targets that a broker who lends nothing will accept, costs included."""
        invested = fees = 0.0
        for feed, held, target, close in zip(
            self.datas, self._holdings(), targets, closes, strict=False
        ):
            invested += target * close
            fees += self.broker.getcommissioninfo(feed).getcommission(target - held, close)
        available = max(equity - fees, 0.0) * (1 - 1e-12)
        return available / invested if invested > available else 1.0

    def _order(self, targets: tuple[float, float]) -> None:
        orders = []
        for feed, held, target in zip(self.datas, self._holdings(), targets, strict=False):
            # Close, then open: one reversing order of fractional size can leave dust unfilled.
            sizes = (-held, target) if held * target < 0 else (target - held,)
            orders += [(feed, float(size)) for size in sizes if size]
        # Sales first: the broker checks cash order by order, and they fund the purchases.
        for feed, size in sorted(orders, key=lambda order: order[1] > 0):
            self._sent.append((self.buy if size > 0 else self.sell)(data=feed, size=abs(size)))
