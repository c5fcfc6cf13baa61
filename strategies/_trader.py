"""What our strategies' traders share: sizing, and turning the shares wanted into orders."""

import warnings
from collections.abc import Sequence

import backtrader as bt

from kalmanbt import KalmanbtWarning
from kalmanbt.account import Sizing, order_sizes, target_shares
from kalmanbt.engines import NO_WHOLE_SHARE
from kalmanbt.engines.books import Recording
from kalmanbt.engines.event import AccountBroker
from kalmanbt.feeds import Market, span
from kalmanbt.numerics import PerLeg
from kalmanbt.settings import SIZING, AccountSettings
from kalmanbt.strategies._old_subclasses import users_own_params
from kalmanbt.user_code import is_users

Feeds = Sequence[bt.DataBase]


def sizing_params(account: AccountSettings, market: Market) -> dict[str, object]:
    """What a command's options set of a strategy's parameters."""
    chosen = {name: getattr(account, name) for name in account.chosen if name in SIZING}
    return chosen | {"bars_a_year": market.nominal_bars_a_year}


class Trader:
    """Trades for a `TradedStrategy`, through that strategy's own `buy` and `sell`."""

    def __init__(self, strategy: bt.Strategy) -> None:
        self.strategy, self.broker = strategy, strategy.broker
        self._sent: list[bt.Order] = []
        self._ruined = False
        self._opens_at = 0.0  # As a day number.
        self.params = dict(strategy.p._getkwargs())
        base: type[bt.Strategy] = next(k for k in type(strategy).__mro__ if not is_users(k))
        ours = dict(base.params._getitems())
        if isinstance(self.broker, AccountBroker):
            ours |= sizing_params(self.broker.account, self.broker.market)
            start = self.broker.starting_bar
            self._opens_at = float(self.broker.market.clock[start]) if start else 0.0
        for name in sorted(users_own_params(type(strategy))):
            self.params[name] = ours[name]
            self._say(
                f"its own code has a parameter {name!r}, so kalmanbt does not apply that value as "
                "its parameter of the same name. Rename yours to be rid of this note."
            )
        terms = AccountSettings.of({name: self.params[name] for name in ("leverage", "vol_target")})
        self._sizing = Sizing.of(terms.leverage, terms.vol_target, self.params["bars_a_year"])
        if self.params["trade_from"] is not None:
            moment = span(str(self.params["trade_from"]), "trade_from")[0]
            self._opens_at = max(self._opens_at, bt.date2num(moment.to_pydatetime()))

    def next(self) -> None:
        raise NotImplementedError

    def recorded(self) -> Recording:
        """After the run: what the sleeves saw. It needs whole lines, so not `exactbars`."""
        raise NotImplementedError

    def keep_history(self) -> None:
        """Under `exactbars`, have the feeds keep the bars that sizing needs."""

    def stop(self) -> None:
        """After the last bar."""

    def _say(self, message: str) -> None:
        if isinstance(self.broker, AccountBroker):
            self.broker.notes.append(message)
        else:
            warnings.warn(
                f"{type(self.strategy).__name__}: {message}", KalmanbtWarning, stacklevel=2
            )

    def _equity(self) -> float:
        equity: float = self.broker.getvalue()
        if equity <= 0 and not self._ruined:
            self._ruined = True
            if not isinstance(self.broker, AccountBroker):  # Ours reports it, and ends the run.
                self._say(
                    f"equity reached zero on {self.strategy.datetime.date()}; trading stopped."
                )
        return equity

    def _review_orders(self, remedy: str) -> bool:
        """Forget finished orders. If one was refused, say so and withdraw the rest."""
        refused = [o for o in self._sent if not o.alive() and o.status != o.Completed]
        self._sent = [order for order in self._sent if order.alive()]
        if refused:
            self._say(
                f"an order was rejected ({refused[0].getstatusname()}) on "
                f"{self.strategy.datetime.date()}. {remedy}"
            )
            while self._sent:
                self.strategy.cancel(self._sent.pop())
        return bool(refused)

    def _holdings(self, feeds: Feeds) -> list[float]:
        """Shares of each once the orders on their way have filled."""
        held = (self.strategy.getposition(feed).size for feed in feeds)
        due = ([o.executed.remsize for o in self._sent if o.data is feed] for feed in feeds)
        return list(map(sum, due, held))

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
            place = self.strategy.buy if size > 0 else self.strategy.sell
            self._sent.append(place(data=feeds[at], size=abs(size)))

    def _shares(self, signal: float, stake: float, weights: PerLeg, closes: PerLeg) -> PerLeg:
        shares = target_shares(stake, weights, closes, self.strategy.p.whole_shares)
        if abs(signal) == 1 and not shares[0]:
            self._say(NO_WHOLE_SHARE)
        return shares
