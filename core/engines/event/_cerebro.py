"""Backtrader's Cerebro, adapted to run on one market with our broker."""

from array import array
from bisect import bisect_right
from collections.abc import Callable
from datetime import datetime

import backtrader as bt

from kalmanbt.engines.event._broker import TIME_TOLERANCE, AccountBroker

# How many bars are looked at to tell whether the market is daily.
_SAMPLE_BARS = 50


class MarketCerebro(bt.Cerebro):
    """A Cerebro that tells its broker which of the market's bars is current.

    `chores` is the session's housekeeping, such as reporting progress, which is called now and then
    with the running strategy.
    """

    chores: Callable[[bt.Strategy], None]

    def attach(self, broker: AccountBroker) -> None:
        """Install the broker, and take the times of the bars from its market."""
        self.broker = broker
        self._clock = array("d", broker.market.clock.tobytes())
        self._is_daily = all(moment.is_integer() for moment in self._clock[:_SAMPLE_BARS])

    def _check_timers(self, runstrats: list[bt.Strategy], dt0: float, cheat: bool = False) -> None:
        """Move the broker on to the bar at time `dt0`, and fire any timers that are due.

        Backtrader calls this before each bar's fills, with `cheat`, and again after them.
        """
        broker = self._broker
        if cheat:
            bar = bisect_right(self._clock, dt0 + TIME_TOLERANCE) - 1
            broker.bar = max(bar, 0)
            broker.is_before_open = True

        timers = self._timerscheat if cheat else self._timers
        if timers:
            # A daily bar is stamped 00:00, but by then its whole session has passed.
            if self._is_daily:
                session_end = datetime.combine(bt.num2date(dt0).date(), self.datas[0].p.sessionend)
                dt0 = bt.date2num(session_end)
            super()._check_timers(runstrats, dt0, cheat)
