"""Run a strategy through Backtrader, and keep the books."""

from collections.abc import Mapping
from dataclasses import dataclass

import backtrader as bt

from kalmanbt.engines._result import Recording
from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.engines.event._feed import feeds_of
from kalmanbt.feeds._market import Market
from kalmanbt.settings._groups import AccountSettings


class _Recorder(bt.Analyzer):
    """Keeps equity and the signal, and ends the run at ruin or after `last_bar`."""

    params = (("signalled", False), ("last_bar", None))

    def start(self) -> None:
        self.equity: list[float] = []
        self.signal: list[float] = []
        self.first_bar: int | None = None
        self._broker = self.strategy.broker

    def nextstart(self) -> None:
        self.first_bar = len(self.equity)
        self.next()

    def next(self) -> None:
        equity = self._broker.get_value()
        if equity <= 0 or len(self.equity) == self.p.last_bar:
            self.strategy.env.runstop()
        self.equity.append(equity)
        if self.p.signalled:
            self.signal.append(self.strategy.signal)


@dataclass(frozen=True)
class Books:
    """What a run left. Only a strategy of ours has a `signal` for each bar, and a `recording`."""

    broker: AccountBroker
    equity: list[float]
    first_bar: int
    signal: list[float]
    recording: Recording | None


@dataclass(frozen=True)
class Session:
    """A Cerebro ready to run. `signalled` marks a strategy that trades all legs as one position."""

    market: Market
    cerebro: bt.Cerebro
    broker: AccountBroker
    signalled: bool

    def run(self) -> Books:
        try:
            [strategy] = self.cerebro.run()
        except IndexError:
            # Backtrader fails this way, before any bar, on data shorter than an indicator's period.
            for strategy in self.cerebro.runningstrats:
                self.market.require_bars(strategy._minperiod, "for the strategy's indicators")
            raise
        recorder = strategy.analyzers.kalmanbt
        recording = strategy.recorded() if self.signalled else None
        first_bar = len(recorder.equity) - 1 if recorder.first_bar is None else recorder.first_bar
        first_bar = min([first_bar, *(order.bar for order in self.broker.placed[:1])])
        first_bar = first_bar if recording is None else recording.first_bar
        return Books(self.broker, recorder.equity, first_bar, recorder.signal, recording)


def open_session(
    market: Market,
    strategy: type,
    arguments: Mapping[str, object],
    account: AccountSettings,
    *,
    signalled: bool,
    last_bar: int | None = None,
) -> Session:
    if account.fill == "next-open":
        market.require_opens()
    # A strategy written for plain Backtrader may read the standard observers.
    cerebro, broker = bt.Cerebro(stdstats=not signalled), AccountBroker(account, lends=signalled)
    cerebro.broker = broker
    for feed in feeds_of(market):
        cerebro.adddata(feed, name=feed.p.name)
    cerebro.addstrategy(strategy, **arguments)
    cerebro.addanalyzer(_Recorder, _name="kalmanbt", signalled=signalled, last_bar=last_bar)
    return Session(market, cerebro, broker, signalled)
