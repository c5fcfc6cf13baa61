"""The event engine: run a strategy through Backtrader and record the account."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import backtrader as bt
import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt.analytics._metrics import equity_metrics, years_spanned
from kalmanbt.engines._execution import Execution
from kalmanbt.engines._result import Result
from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.engines.event._feed import feeds_of
from kalmanbt.engines.event._ledger import fills_table, trades_table
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._series import stamp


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
class Session:
    """A Cerebro ready to run. `signalled` marks a strategy that trades all legs as one position."""

    market: Market
    cerebro: Any
    broker: AccountBroker
    signalled: bool

    def run(self) -> Any:
        """Return the finished strategy."""
        try:
            return self.cerebro.run()[0]
        except IndexError:
            # Backtrader fails this way, before any bar, on data shorter than an indicator's period.
            for strategy in self.cerebro.runningstrats:
                self.market.require_bars(strategy._minperiod, "for the strategy's indicators")
            raise

    def result(self, strategy: Any, method: str, params: Mapping[str, Any]) -> Result:
        market, broker, recorder = self.market, self.broker, strategy.analyzers.kalmanbt
        last = len(recorder.equity) - 1
        columns = {"equity": self._padded(recorder.equity, recorder.equity[-1])}
        first_bar = last if recorder.first_bar is None else recorder.first_bar
        first_bar = min([first_bar, *(order.bar for order in broker.placed[:1])])
        if self.signalled:
            first_bar = strategy.first_bar
            columns |= {"signal": self._padded(recorder.signal, 0.0), **strategy._history()}
        bars = pd.DataFrame(columns, index=market.index)
        equity = bars["equity"]
        trades = trades_table(market, broker.entries, equity, last, self.signalled)
        traded = sum(abs(e.shares) * e.price / recorder.equity[e.bar] for e in broker.entries)
        closed, years = trades[trades["exit"].notna()], years_spanned(market.index[first_bar:])
        metrics = equity_metrics(equity.iloc[first_bar:], market.frequency.bars_a_year) | {
            "trades": len(trades),
            "win_rate": float((closed["profit"] > 0).mean()),
            "holding_bars": float(closed["bars"].mean()),
            "turnover": traded / years if years else np.nan,
            "costs_paid": float(sum(e.commission + e.slippage + e.borrow for e in broker.entries)),
            "rejected_orders": len(broker.refused),
        }
        notes = tuple(f"{method}: {note}" for note in self._notes(recorder.equity))
        fills = fills_table(market, broker.entries)
        return Result(
            method,
            market.symbols,
            dict(params),
            metrics,
            bars,
            trades,
            fills,
            first_bar,
            notes=notes,
        )

    def _padded(self, values: list[float], rest: float) -> Floats:
        return np.append(values, np.full(len(self.market) - len(values), rest))

    def _notes(self, equity: list[float]) -> list[str]:
        market, notes = self.market, list(dict.fromkeys(self.broker.notes))
        for order in self.broker.refused[:1]:
            notes.append(
                f"the broker rejected {len(self.broker.refused)} order(s), mostly for lack of "
                f"cash; the first was for {order.shares:g} {market.symbols[order.leg]} on "
                f"{stamp(market.index[order.bar])}. Order less than all cash, to leave room for "
                "costs and gaps."
            )
        if equity[-1] <= 0:
            date = stamp(market.index[len(equity) - 1])
            notes.append(
                f"the account of {market.name} was ruined on {date}: "
                f"equity reached zero (it ended at {equity[-1]:,.0f}) and trading stopped."
            )
        elif not self.broker.entries:
            notes.append(f"no order was filled on {market.name}.")
        return notes


def open_session(
    market: Market,
    strategy: type,
    arguments: Mapping[str, Any],
    execution: Execution,
    *,
    signalled: bool,
    last_bar: int | None = None,
) -> Session:
    if execution.fill == "next-open":
        market.require_opens()
    # A strategy written for plain Backtrader may read the standard observers.
    cerebro, broker = bt.Cerebro(stdstats=not signalled), AccountBroker(execution, lends=signalled)
    cerebro.broker = broker
    for feed in feeds_of(market):
        cerebro.adddata(feed, name=feed.p.name)
    cerebro.addstrategy(strategy, **arguments)
    cerebro.addanalyzer(_Recorder, _name="kalmanbt", signalled=signalled, last_bar=last_bar)
    return Session(market, cerebro, broker, signalled)
