"""Run a strategy through Backtrader, and keep the books."""

from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import backtrader as bt
import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.engines.books import Books, Entries
from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.engines.event._cerebro import MarketCerebro
from kalmanbt.engines.event._feed import feeds_of
from kalmanbt.engines.event._strategy_terms import reconcile_terms
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings
from kalmanbt.user_code import is_users

Setup = Callable[[bt.Cerebro], object]
_SET_BY_CEREBRO = ("signals", "_accumulate", "_concurrent")
_CHORE_BARS = 1000


class _Recorder(bt.Analyzer):
    """Keeps the signal and the first `next`, and ends the run at ruin or after `last_bar`."""

    params = (("signalled", False), ("last_bar", None))

    def start(self) -> None:
        self.signal = array("d")
        self.first_bar: int | None = None
        self._chores_due = 0
        self._broker = broker = self.strategy.broker
        if broker.starting_bar and not self.p.signalled:
            self._put_off_next(broker.market.clock[broker.starting_bar])

    def _put_off_next(self, moment: float) -> None:
        """Until then, the strategy gets `prenext`, as while its indicators warm up."""
        strategy, usual = self.strategy, self.strategy._getminperstatus
        bars_run = [0]

        def status() -> int:
            if usual() > 0 or strategy.lines.datetime[0] < moment - 1e-8:
                strategy._minperstatus = 1
            else:  # Zero asks for `nextstart`.
                bars_run[0] = bars_run[0] or len(strategy)
                strategy._minperstatus = bars_run[0] - len(strategy)
            return int(strategy._minperstatus)

        strategy._getminperstatus = status

    def nextstart(self) -> None:
        self.first_bar = self._broker.bar if self.first_bar is None else self.first_bar
        self.next()

    def next(self) -> None:
        broker, bar = self._broker, self._broker.bar
        # An account that was emptied by a withdrawal is not ruined.
        is_ruined = broker.values[bar] <= 0 and broker.entries and bar not in broker.flows
        if is_ruined or bar == self.p.last_bar:
            self.strategy.env.runstop()
        if bar >= self._chores_due:
            self._chores_due = bar + _CHORE_BARS
            self.strategy.env.chores(self.strategy)
        if self.p.signalled:
            self.signal.append(self.strategy.signal)
        broker.is_trading = (
            bar >= self.strategy.first_bar if self.p.signalled else self.first_bar is not None
        )


def _forget_notices(strategy: bt.Strategy) -> None:
    """Backtrader keeps a copy of every order at each change, and every trade: 6 KB a fill."""
    strategy._orders.clear()
    for by_id in strategy._trades.values():
        for trades in by_id.values():
            del trades[:-1]


def _curves(broker: AccountBroker) -> tuple[Floats, Floats, Floats]:
    """Equity, its growth without deposits and withdrawals, and those."""
    equity = pd.Series(np.array(broker.values)[: broker.bar + 1]).ffill().to_numpy()
    if not broker.flows:
        return equity, equity, np.zeros(len(equity))
    before, after = np.array([broker.flows.get(bar, (0.0, 0.0)) for bar in range(len(equity))]).T
    invested = np.r_[equity[0] - after[0], equity[:-1] + before[1:]]
    steps = np.divide(equity - after, invested, out=np.ones(len(equity)), where=invested > 0)
    return equity, (invested[0] if invested[0] > 0 else 1.0) * steps.cumprod(), before + after


@dataclass(frozen=True)
class Session:
    """A Cerebro ready to run. `signalled` marks a strategy that trades all legs as one position."""

    market: Market
    cerebro: bt.Cerebro
    broker: AccountBroker
    signalled: bool

    def run(self, name: str = "", progress: Progress = quiet, keeps_orders: bool = False) -> Books:
        """Finished orders of our own strategies are forgotten, unless it `keeps_orders`."""
        task, bars = f"Backtesting {name} on {self.market.name}", len(self.market)

        def chores(strategy: bt.Strategy) -> None:
            progress(task, self.broker.bar, bars)
            if type(strategy).__module__.startswith("kalmanbt.") and not keeps_orders:
                _forget_notices(strategy)
                self.broker.forget_finished()

        self.cerebro.chores = chores
        try:
            strategies = self.cerebro.run()
        except IndexError:
            # Backtrader fails this way, before any bar, on data shorter than an indicator's period.
            for strategy in self.cerebro.runningstrats:
                self.market.require_bars(strategy._minperiod, "for the strategy's indicators")
            raise
        if not (strategies and self.broker.last_valued >= 0):
            raise InputError("The strategy stopped before its first bar, so there is no result.")
        progress(task, bars, bars)
        return self._books(strategies[0])

    def _terms(self) -> tuple[AccountSettings, list[str]]:
        broker, feeds = self.broker, self.cerebro.datas
        traded = [feeds[leg] for leg in sorted({order.leg for order in broker.placed})]
        schemes = [broker.own_scheme(feed) for feed in traded or feeds[:1]]
        fill = broker.account.fill
        if broker.wanted_coc != (fill == "close"):
            late = "next-close" if self.market.opens_problem() else "next-open"
            fill = "close" if broker.wanted_coc else late
        return reconcile_terms(
            broker.account, broker, schemes, {"fill": fill, "cash": float(broker.wanted_cash)}
        )

    def _books(self, strategy: bt.Strategy) -> Books:
        broker, recorder = self.broker, strategy.analyzers.kalmanbt
        recording = strategy._kalmanbt.recorded() if self.signalled else None
        first_bar = broker.bar if recorder.first_bar is None else recorder.first_bar
        # An order at the open changes its own bar's equity.
        orders = (max(order.bar - order.early, 0) for order in broker.placed[:1])
        account, notes = self._terms()
        if (
            type(strategy).next_open is not bt.Strategy.next_open
            and not self.cerebro.p.cheat_on_open
        ):
            notes.append(
                "next_open is never called. In setup(cerebro), set cerebro.p.cheat_on_open."
            )
        feeds = self.cerebro.datas[: len(self.market.symbols)]
        waiting = (order for order in (*broker.pending, *broker.submitted) if order)
        equity, growth, flows = _curves(broker)
        return Books(
            account=account,
            first_bar=min([first_bar, *orders]) if recording is None else recording.first_bar,
            equity=equity,
            growth=growth,
            flows=flows,
            interest=sum(broker.interest.values()),
            entries=Entries.of(broker.entries),
            marks=broker.marks(),
            multipliers=[broker.own_scheme(feed).p.mult for feed in feeds],
            switch_cost=broker.switch_cost,
            refused=broker.refused,
            pending=[
                broker.orders_by_ref[o.ref]._replace(shares=o.executed.remsize) for o in waiting
            ],
            notes=[*notes, *dict.fromkeys(broker.notes)],
            analyzers={
                name: analyzer.get_analysis()
                for name, analyzer in strategy.analyzers.getitems()
                if analyzer is not recorder
            },
            signal=recorder.signal,
            recording=recording,
        )


def _set_up(cerebro: bt.Cerebro, broker: AccountBroker, setup: Setup) -> None:
    feeds = list(cerebro.datas)
    setup(cerebro)
    for what, is_broken in (
        ("replace the broker", cerebro.broker is not broker),
        ("add a strategy", cerebro.strats),
        (
            "remove or reorder the feeds",
            list(map(id, cerebro.datas[: len(feeds)])) != list(map(id, feeds)),
        ),
    ):
        if is_broken:
            raise InputError(f"setup(cerebro) must not {what}: kalmanbt provides that.")
    # Orders given at the open are meant to fill there.
    if cerebro.p.cheat_on_open and "fill" not in broker.account.given:
        broker.set_coc(False)


def open_session(
    market: Market,
    strategy: type,
    arguments: Mapping[str, object],
    account: AccountSettings,
    signalled: bool,
    last_bar: int | None,
    setup: Setup | None,
) -> Session:
    if account.fill == "next-open":
        market.require_opens()
    # A strategy written for plain Backtrader may read the standard observers.
    cerebro = MarketCerebro(stdstats=not signalled)
    broker = AccountBroker(market, account, signalled)
    cerebro.attach(broker)
    for feed in feeds_of(market, with_tables=is_users(strategy)):
        cerebro.adddata(feed, name=feed.p.name)
    if setup is not None:
        _set_up(cerebro, broker, setup)
    if cerebro.signals and issubclass(strategy, bt.SignalStrategy):
        own = {name: value for name, value in arguments.items() if name not in _SET_BY_CEREBRO}
        cerebro.signal_strategy(strategy, **own)
    else:
        cerebro.addstrategy(strategy, **arguments)
    cerebro.addanalyzer(_Recorder, _name="kalmanbt", signalled=signalled, last_bar=last_bar)
    return Session(market, cerebro, broker, signalled)
