"""A Cerebro on one market."""

from array import array
from bisect import bisect_right
from collections.abc import Callable
from datetime import datetime

import backtrader as bt

from kalmanbt.engines.event._broker import AccountBroker

# Days. Backtrader's times are floats, good to about ten microseconds.
_ROUNDING = 1e-8


class MarketCerebro(bt.Cerebro):
    """It tells the broker which bar it is. `chores` is what its session does now and then."""

    chores: Callable[[bt.Strategy], None]

    def attach(self, broker: AccountBroker) -> None:
        self.broker, self._clock = broker, array("d", broker.market.clock.tobytes())
        self._is_daily = all(moment.is_integer() for moment in self._clock[:50])

    def _check_timers(self, runstrats: list[bt.Strategy], dt0: float, cheat: bool = False) -> None:
        """Backtrader calls this before each bar's fills, with `cheat`, and again after them."""
        broker = self._broker
        if cheat:
            bar = bisect_right(self._clock, dt0 + _ROUNDING) - 1
            broker.bar, broker.is_before_open = max(bar, 0), True
        if self._timerscheat if cheat else self._timers:
            # A daily bar is stamped 00:00, but by then its whole session has passed.
            if self._is_daily:
                session_end = datetime.combine(bt.num2date(dt0).date(), self.datas[0].p.sessionend)
                dt0 = bt.date2num(session_end)
            super()._check_timers(runstrats, dt0, cheat)
