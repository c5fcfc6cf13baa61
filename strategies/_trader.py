"""A strategy's dealings with its broker: sizing, and turning the shares it wants into orders."""

import warnings
from collections.abc import Mapping, Sequence

import backtrader as bt

from kalmanbt import KalmanbtWarning
from kalmanbt.account import Sizing, order_sizes, target_shares
from kalmanbt.engines import NO_WHOLE_SHARE
from kalmanbt.engines.books import Recording
from kalmanbt.engines.event import AccountBroker
from kalmanbt.feeds import Market, parse_date_span
from kalmanbt.numerics import PerLeg
from kalmanbt.settings import SIZING, AccountSettings
from kalmanbt.strategies._old_subclasses import (
    declared_params,
    our_base,
    sets_brokers_leverage,
    subclass_recording,
    users_own_params,
)

Feeds = Sequence[bt.DataBase]
# An order for the last cent could be rejected over a rounding error.
_NEARLY_ALL = 1 - 1e-12


def _sizing_params(account: AccountSettings, market: Market) -> dict[str, object]:
    """Return the strategy parameters that follow from a command's options and its prices."""
    chosen = {name: getattr(account, name) for name in account.chosen if name in SIZING}
    return chosen | {"bars_a_year": market.nominal_bars_a_year}


def with_sizing(
    strategy: type[bt.Strategy],
    arguments: Mapping[str, object],
    account: AccountSettings,
    market: Market,
) -> dict[str, object]:
    """Return a strategy's arguments, with the command's sizing options such as `leverage` added.

    A parameter that a user's subclass uses for something else is left as it was.
    """
    # The trader takes the length of a year from the market, whatever a subclass calls it.
    kept = users_own_params(strategy, arguments) | (declared_params(strategy) & {"bars_a_year"})
    sizing = _sizing_params(account, market)
    return {**arguments, **{name: value for name, value in sizing.items() if name not in kept}}


class Trader:
    """Places a strategy's orders, through its own `buy` and `sell`, and keeps track of them.

    Attributes:
        params: The strategy's parameters. Where a subclass has its own use for a name, ours has
            the value that it would have had without that subclass.
        sizing: The leverage and volatility target.
        trade_from: When trading may begin, as a Backtrader day number. Zero is at once.
        is_ruined: Whether equity has ever reached zero.
    """

    def __init__(self, strategy: bt.Strategy) -> None:
        self.strategy = strategy
        self.broker = strategy.broker
        self.is_ruined = False
        self._sent: list[bt.Order] = []
        self.params = dict(strategy.p._getkwargs())
        self._set_aside_users_params()
        if isinstance(self.broker, AccountBroker):
            self.params["bars_a_year"] = self.broker.market.nominal_bars_a_year

        account = AccountSettings.of({n: self.params[n] for n in ("leverage", "vol_target")})
        self.sizing = Sizing.of(account.leverage, account.vol_target, self.params["bars_a_year"])
        self.trade_from = self._first_trading_time()
        if self.sizing.leverage != 1 and sets_brokers_leverage(type(strategy)):
            self.warn(
                f"leverage={self.sizing.leverage:g} also multiplies the size of each position. If "
                "you meant it only for the broker's margin, rename your parameter."
            )

    def _set_aside_users_params(self) -> None:
        """Ignore, with a warning, each parameter that a user's subclass uses for something else.

        The trader's `params` get kalmanbt's default for that name, or the command's option.
        """
        subclass = type(self.strategy)
        for name in sorted(users_own_params(subclass, self.params)):
            ours = dict(our_base(subclass).params._getitems())
            if isinstance(self.broker, AccountBroker):
                ours |= _sizing_params(self.broker.account, self.broker.market)
            self.params[name] = ours[name]
            self.warn(
                f"its own code has a parameter {name!r}, so kalmanbt does not apply that value as "
                "its parameter of the same name. Rename yours to be rid of this note."
            )

    def _first_trading_time(self) -> float:
        """Return the later of the command's --trade-from and the strategy's, as a day number."""
        time = 0.0
        if isinstance(self.broker, AccountBroker) and self.broker.starting_bar:
            time = float(self.broker.market.clock[self.broker.starting_bar])
        if self.params["trade_from"] is not None:
            moment, _ = parse_date_span(str(self.params["trade_from"]), "trade_from")
            time = max(time, bt.date2num(moment.to_pydatetime()))
        return time

    def recording(self) -> Recording:
        """After the run, return what was seen and decided on each bar. It needs whole lines."""
        raise NotImplementedError

    def recorded(self) -> Recording:
        """Return the recording for the result, with any changes that a subclass makes to it."""
        return subclass_recording(self.strategy) or self.recording()

    def follow_replacements(self) -> None:
        """After a subclass's `__init__`, take up any indicator that it put in place of ours."""

    def keep_history(self) -> None:
        """Under Cerebro's `exactbars`, have the feeds keep the bars that sizing needs."""

    def stop(self) -> None:
        """Give any warning that is due after the last bar."""

    def warn(self, message: str) -> None:
        """Add a note to the report or, in a plain Cerebro, give a Python warning."""
        if isinstance(self.broker, AccountBroker):
            self.broker.notes.append(message)
        else:
            name = type(self.strategy).__name__
            warnings.warn(f"{name}: {message}", KalmanbtWarning, stacklevel=2)

    @property
    def broker_lends(self) -> bool:
        """Whether the broker accepts orders for more than the cash, as ours does."""
        return bool(getattr(self.broker, "lends", False))

    def read_equity(self) -> float:
        """Return the account's value, and mark the account as ruined if that is zero or less."""
        equity: float = self.broker.getvalue()
        if equity <= 0 and not self.is_ruined:
            self.is_ruined = True
            if not isinstance(self.broker, AccountBroker):  # Ours reports it, and ends the run.
                date = self.strategy.datetime.date()
                self.warn(f"equity reached zero on {date}; trading stopped.")
        return equity

    def review_orders(self, remedy: str) -> bool:
        """Forget finished orders, and return whether one was rejected.

        A rejection withdraws the orders that still wait, and gives a warning that ends in `remedy`.
        """
        if not self._sent:
            return False
        rejected = [o for o in self._sent if not o.alive() and o.status != o.Completed]
        self._sent = [order for order in self._sent if order.alive()]
        if rejected:
            self.warn(
                f"an order was rejected ({rejected[0].getstatusname()}) on "
                f"{self.strategy.datetime.date()}. {remedy}"
            )
            while self._sent:
                self.strategy.cancel(self._sent.pop())
        return bool(rejected)

    def holdings(self, feeds: Feeds) -> list[float]:
        """Return the shares of each feed that will be held once the waiting orders have filled."""
        holdings = []
        for feed in feeds:
            waiting = [order.executed.remsize for order in self._sent if order.data is feed]
            holdings.append(sum(waiting, start=self.strategy.getposition(feed).size))
        return holdings

    def affordable_part(self, feeds: Feeds, targets: Sequence[float], equity: float) -> float:
        """Return the fraction of the target shares that the broker will accept, costs included."""
        if self.broker_lends:
            return 1.0
        invested = 0.0
        fees = 0.0
        for feed, held, target in zip(feeds, self.holdings(feeds), targets, strict=True):
            scheme = self.broker.getcommissioninfo(feed)
            close = feed.close[0]
            leverage = scheme.get_leverage() if target > 0 else 1
            invested += target * close / leverage
            fees += scheme.getcommission(target - held, close)

        available = max(equity - fees, 0.0) * _NEARLY_ALL
        if invested > available:
            if self.sizing.leverage > 1:
                self.warn("the broker lends too little for this leverage, so positions were cut.")
            return available / invested
        return 1.0

    def shares_for(self, signal: float, stake: float, weights: PerLeg, closes: PerLeg) -> PerLeg:
        """Split a stake of money into each leg's shares, and warn if it buys no whole share."""
        shares = target_shares(stake, weights, closes, self.strategy.p.whole_shares)
        if abs(signal) == 1 and not shares[0]:
            self.warn(NO_WHOLE_SHARE)
        return shares

    def order_to(self, feeds: Feeds, targets: Sequence[float]) -> None:
        """Send the market orders that bring each feed's holding to its target, sales first."""
        for leg, size in order_sizes(self.holdings(feeds), targets):
            place_order = self.strategy.buy if size > 0 else self.strategy.sell
            self._sent.append(place_order(data=feeds[leg], size=abs(size)))
