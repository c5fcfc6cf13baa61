"""Run a strategy through Backtrader, and keep the books."""

from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import backtrader as bt
import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.engines.books import Books, Entries, PlacedOrder
from kalmanbt.engines.event._broker import TIME_TOLERANCE, AccountBroker
from kalmanbt.engines.event._cerebro import MarketCerebro
from kalmanbt.engines.event._feed import make_feeds
from kalmanbt.engines.event._strategy_terms import reconcile_terms
from kalmanbt.feeds import Market, Progress, no_progress
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings
from kalmanbt.user_code import is_user_defined

# A user's `setup(cerebro)`, which is called before the strategy is added.
Setup = Callable[[bt.Cerebro], object]
# The parameters of a `bt.SignalStrategy` that the Cerebro passes itself.
_SET_BY_CEREBRO = ("signals", "_accumulate", "_concurrent")
_BARS_BETWEEN_CHORES = 1000


class _Recorder(bt.Analyzer):
    """An analyzer that watches a run: it notes the first tradable bar, and any `signal` on each.

    It also ends the run at ruin or after `last_bar`, and calls the Cerebro's `chores`. `signalled`
    is as in `Session`.
    """

    params = (("signalled", False), ("last_bar", None))

    def start(self) -> None:
        """Begin the record, and hold a plain Backtrader strategy back until --trade-from."""
        self.signal = array("d")
        self.first_bar: int | None = None
        self._chores_due = 0
        self._broker = broker = self.strategy.broker
        if broker.starting_bar and not self.p.signalled:
            self._postpone_next(broker.market.clock[broker.starting_bar])

    def _postpone_next(self, moment: float) -> None:
        """Have Backtrader call the strategy's `prenext`, as in a warm-up, until `moment`."""
        strategy = self.strategy
        warm_up_status = strategy._getminperstatus
        first_length = 0  # The strategy's length on its first bar of trading.

        def status() -> int:
            """Pick the strategy's method: 1 for `prenext`, 0 for `nextstart`, less for `next`."""
            nonlocal first_length
            if warm_up_status() > 0 or strategy.lines.datetime[0] < moment - TIME_TOLERANCE:
                strategy._minperstatus = 1
            else:
                first_length = first_length or len(strategy)
                strategy._minperstatus = first_length - len(strategy)
            return int(strategy._minperstatus)

        strategy._getminperstatus = status

    def nextstart(self) -> None:
        """Note the first bar after the warm-up, and record it like any other."""
        if self.first_bar is None:
            self.first_bar = self._broker.bar
        self.next()

    def next(self) -> None:
        """Record one bar, and stop the run if the account is ruined or this is the `last_bar`."""
        broker = self._broker
        bar = broker.bar
        # An account that was emptied by a withdrawal is not ruined.
        is_ruined = broker.values[bar] <= 0 and broker.entries and bar not in broker.flows
        if is_ruined or bar == self.p.last_bar:
            self.strategy.env.runstop()

        if bar >= self._chores_due:
            self._chores_due = bar + _BARS_BETWEEN_CHORES
            self.strategy.env.chores(self.strategy)

        if self.p.signalled:
            self.signal.append(self.strategy.signal)
            broker.is_trading = bar >= self.strategy.first_bar
        else:
            broker.is_trading = self.first_bar is not None


def _forget_notifications(strategy: bt.Strategy) -> None:
    """Free a strategy's past order notifications and trades, which take 6 KB for each fill.

    Backtrader keeps a copy of every order at each change, and every trade.
    """
    strategy._orders.clear()
    for trades_by_id in strategy._trades.values():
        for trades in trades_by_id.values():
            del trades[:-1]


def _equity_curves(broker: AccountBroker) -> tuple[Floats, Floats, Floats]:
    """Return each bar's equity, its growth without deposits and withdrawals, and the net deposits.

    Growth is time-weighted: it compounds each bar's return on the money that was invested.
    """
    equity = pd.Series(np.array(broker.values)[: broker.bar + 1]).ffill().to_numpy()
    if not broker.flows:
        return equity, equity, np.zeros(len(equity))

    # The cash that was paid in before each bar's fills, and after them.
    before, after = np.array([broker.flows.get(bar, (0.0, 0.0)) for bar in range(len(equity))]).T
    invested = np.r_[equity[0] - after[0], equity[:-1] + before[1:]]
    factors = np.divide(equity - after, invested, out=np.ones(len(equity)), where=invested > 0)
    start = invested[0] if invested[0] > 0 else 1.0
    return equity, start * factors.cumprod(), before + after


@dataclass(frozen=True)
class Session:
    """One backtest on Backtrader, set up and ready to run.

    `signalled` marks a strategy that trades all legs as one position, and has a `signal`, as the
    built-in ones do.
    """

    market: Market
    cerebro: bt.Cerebro
    broker: AccountBroker
    signalled: bool

    def run(
        self, name: str = "", progress: Progress = no_progress, keeps_orders: bool = False
    ) -> Books:
        """Run the backtest, and return its books. `name` is shown with its progress.

        To save memory, built-in strategies' finished orders are forgotten unless `keeps_orders`.
        """
        task = f"Backtesting {name} on {self.market.name}"
        bars = len(self.market)

        def chores(strategy: bt.Strategy) -> None:
            """Report progress, and free finished orders where that is safe."""
            progress(task, self.broker.bar, bars)
            if type(strategy).__module__.startswith("kalmanbt.") and not keeps_orders:
                _forget_notifications(strategy)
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
        return self._collect_books(strategies[0])

    def _applied_terms(self) -> tuple[AccountSettings, list[str]]:
        """Return the settings that really applied, and notes on any that the strategy changed."""
        broker = self.broker
        feeds = self.cerebro.datas
        traded = [feeds[leg] for leg in sorted({order.leg for order in broker.placed})]
        schemes = [broker.own_scheme(feed) for feed in traded or feeds[:1]]

        fill = broker.account.fill
        if broker.wanted_coc != (fill == "close"):
            next_bar_fill = "next-close" if self.market.opens_problem() else "next-open"
            fill = "close" if broker.wanted_coc else next_bar_fill
        fill_and_cash: dict[str, object] = {"fill": fill, "cash": float(broker.wanted_cash)}
        return reconcile_terms(broker.account, broker, schemes, fill_and_cash)

    def _first_tradable_bar(self, recorder: _Recorder) -> int:
        """Find the bar on which a plain Backtrader strategy's equity curve starts.

        That is the bar of its first `next`, or of its first order if that came earlier.
        """
        first_bar = self.broker.bar if recorder.first_bar is None else recorder.first_bar
        if not self.broker.placed:
            return first_bar
        order = self.broker.placed[0]
        # An order at the open changes its own bar's equity, so the curve starts a bar before.
        order_bar = max(order.bar - 1, 0) if order.can_fill_same_bar else order.bar
        return min(first_bar, order_bar)

    def _pending_orders(self) -> list[PlacedOrder]:
        """List the orders that are still waiting, each with the shares that remain unfilled."""
        broker = self.broker
        return [
            broker.orders_by_ref[order.ref]._replace(shares=order.executed.remsize)
            for order in (*broker.pending, *broker.submitted)
            if order
        ]

    def _collect_books(self, strategy: bt.Strategy) -> Books:
        """Gather the books from the broker and the strategy, after the run."""
        broker = self.broker
        recorder = strategy.analyzers.kalmanbt
        recording = strategy._kalmanbt.recorded() if self.signalled else None
        first_bar = self._first_tradable_bar(recorder) if recording is None else recording.first_bar

        account, notes = self._applied_terms()
        has_next_open = type(strategy).next_open is not bt.Strategy.next_open
        if has_next_open and not self.cerebro.p.cheat_on_open:
            notes.append(
                "next_open is never called. In setup(cerebro), set cerebro.p.cheat_on_open."
            )

        feeds = self.cerebro.datas[: len(self.market.symbols)]
        equity, growth, flows = _equity_curves(broker)
        return Books(
            account=account,
            first_bar=first_bar,
            equity=equity,
            growth=growth,
            flows=flows,
            interest=sum(broker.interest.values()),
            entries=Entries.of(broker.entries),
            marks=broker.marks(),
            multipliers=[broker.own_scheme(feed).p.mult for feed in feeds],
            switch_cost=broker.switch_cost,
            refused=broker.refused,
            pending=self._pending_orders(),
            notes=[*notes, *dict.fromkeys(broker.notes)],
            analyzers={
                name: analyzer.get_analysis()
                for name, analyzer in strategy.analyzers.getitems()
                if analyzer is not recorder
            },
            signal=recorder.signal,
            recording=recording,
        )


def _run_user_setup(cerebro: bt.Cerebro, broker: AccountBroker, setup: Setup) -> None:
    """Call the user's `setup(cerebro)`, and refuse changes to the broker, strategy or feeds."""
    feeds = list(cerebro.datas)
    setup(cerebro)

    keeps_feeds = list(map(id, cerebro.datas[: len(feeds)])) == list(map(id, feeds))
    for change, was_made in (
        ("replace the broker", cerebro.broker is not broker),
        ("add a strategy", cerebro.strats),
        ("remove or reorder the feeds", not keeps_feeds),
    ):
        if was_made:
            raise InputError(f"setup(cerebro) must not {change}: kalmanbt provides that.")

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
    """Set up Backtrader to run a strategy class on a market, with `arguments` as its parameters.

    The run will stop after any `last_bar`. `signalled` is as in `Session`.
    """
    if account.fill == "next-open":
        market.require_opens()

    # A strategy written for plain Backtrader may read the standard observers.
    cerebro = MarketCerebro(stdstats=not signalled)
    broker = AccountBroker(market, account, lends=signalled)
    cerebro.attach(broker)
    for feed in make_feeds(market, with_tables=is_user_defined(strategy)):
        cerebro.adddata(feed, name=feed.p.name)
    if setup is not None:
        _run_user_setup(cerebro, broker, setup)

    if cerebro.signals and issubclass(strategy, bt.SignalStrategy):
        params = {name: value for name, value in arguments.items() if name not in _SET_BY_CEREBRO}
        cerebro.signal_strategy(strategy, **params)
    else:
        cerebro.addstrategy(strategy, **arguments)
    cerebro.addanalyzer(_Recorder, _name="kalmanbt", signalled=signalled, last_bar=last_bar)
    return Session(market, cerebro, broker, signalled)
