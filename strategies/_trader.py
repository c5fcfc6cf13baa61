"""What our strategies share: turning the shares that they want into orders."""

import warnings
from collections.abc import Sequence

import backtrader as bt
import pandas as pd

from kalmanbt import KalmanbtWarning
from kalmanbt.engines import AccountBroker, Recording
from kalmanbt.feeds import span
from kalmanbt.indicators import Params
from kalmanbt.rules import Sizing, order_sizes
from kalmanbt.settings import AccountSettings

Feeds = Sequence[bt.DataBase]


class OrderingStrategy(bt.Strategy):
    """`leverage`, `vol_target` and `trade_from` are the options of those names.

    `bars_a_year` turns the yearly `vol_target` into one for a bar.
    """

    params: Params = (
        ("whole_shares", False),
        ("leverage", 1.0),
        ("vol_target", None),
        ("bars_a_year", 252),
        ("trade_from", None),
    )

    def __init__(self) -> None:
        self.signal, self.first_bar = 0.0, 0
        self._sent: list[bt.Order] = []
        self._ruined = False
        terms = AccountSettings.of({n: getattr(self.p, n) for n in ("leverage", "vol_target")})
        self._sizing = Sizing.of(terms.leverage, terms.vol_target, self.p.bars_a_year)
        self._opens_at = 0.0  # As a day number.
        if isinstance(self.broker, AccountBroker) and self.broker.starting_bar:
            self._opens_at = float(self.broker.market.clock[self.broker.starting_bar])
        if self.p.trade_from is not None:
            moment: pd.Timestamp = span(str(self.p.trade_from), "trade_from")[0]
            self._opens_at = max(self._opens_at, bt.date2num(moment.to_pydatetime()))

    def recorded(self) -> Recording:
        """After the run: the first tradable bar, weights, indicator lines and what was fitted.

        It needs whole lines, so not `exactbars`.
        """
        raise NotImplementedError

    def _say(self, message: str) -> None:
        if isinstance(self.broker, AccountBroker):
            self.broker.notes.append(message)
        else:
            warnings.warn(f"{type(self).__name__}: {message}", KalmanbtWarning, stacklevel=2)

    def _equity(self) -> float:
        equity: float = self.broker.getvalue()
        if equity <= 0 and not self._ruined:
            self._ruined = True
            if not isinstance(self.broker, AccountBroker):  # Ours reports it, and ends the run.
                self._say(f"equity reached zero on {self.datetime.date()}; trading stopped.")
        return equity

    def _review_orders(self, remedy: str) -> bool:
        """Forget finished orders. If one was refused, say so and withdraw the rest."""
        refused = [o for o in self._sent if not o.alive() and o.status != o.Completed]
        self._sent = [order for order in self._sent if order.alive()]
        if refused:
            self._say(
                f"an order was rejected ({refused[0].getstatusname()}) on "
                f"{self.datetime.date()}. {remedy}"
            )
            while self._sent:
                self.cancel(self._sent.pop())
        return bool(refused)

    def _holdings(self, feeds: Feeds) -> list[float]:
        """Shares of each once the orders on their way have filled."""
        return [
            sum(
                (o.executed.remsize for o in self._sent if o.data is feed),
                self.getposition(feed).size,
            )
            for feed in feeds
        ]

    def _affordable(self, feeds: Feeds, targets: Sequence[float], equity: float) -> float:
        """The share of the targets that the broker will accept, costs included."""
        if getattr(self.broker, "lends", False):
            return 1.0
        invested = fees = 0.0
        for feed, held, target in zip(feeds, self._holdings(feeds), targets, strict=True):
            scheme, close = self.broker.getcommissioninfo(feed), feed.close[0]
            invested += target * close / (scheme.get_leverage() if target > 0 else 1)
            fees += scheme.getcommission(target - held, close)
        available = max(equity - fees, 0.0) * (1 - 1e-12)
        if invested > available and self._sizing.leverage > 1:
            self._say("the broker lends too little for this leverage, so positions were cut.")
        return available / invested if invested > available else 1.0

    def _order(self, feeds: Feeds, targets: Sequence[float]) -> None:
        for at, size in order_sizes(self._holdings(feeds), targets):
            self._sent.append((self.buy if size > 0 else self.sell)(data=feeds[at], size=abs(size)))
