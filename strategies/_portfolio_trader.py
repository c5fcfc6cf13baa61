"""The steps of `PortfolioStrategy.next`: open, mark and size the sleeves, and net their orders."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import backtrader as bt
import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.account import position_stake
from kalmanbt.engines import Sleeve, failure_note, gap_note
from kalmanbt.engines.books import Recording, SleeveOrders
from kalmanbt.engines.event import ArrayFeed
from kalmanbt.numerics import PerLeg
from kalmanbt.rules import sleeve_equity
from kalmanbt.settings import PAIRS, TREND, Settings
from kalmanbt.strategies._running_sleeve import RunningSleeve
from kalmanbt.strategies._trader import Trader


def _is_fillable(feed: bt.DataBase) -> bool:
    """Whether an order can be given on this bar, because the feed's market is open.

    Only our own feeds have bars, with an old price, on the days when it is closed.
    """
    has_closed_days = isinstance(feed, ArrayFeed) and "fillable" in feed.p.columns
    return not has_closed_days or feed.fillable[0] > 0


def _opening_time(sleeve: Sleeve) -> float:
    return sleeve.term.opens or 0.0


class PortfolioTrader(Trader):
    """The trader of a `PortfolioStrategy`. Its `active` sleeves have opened and not yet closed."""

    def __init__(self, strategy: bt.Strategy) -> None:
        super().__init__(strategy)
        sleeves = [self._sleeve_of(names) for names in strategy.p.sleeves]
        if not sleeves and not strategy.p.slots:
            raise InputError('PortfolioStrategy needs sleeves, such as ["KO,PEP", "GLD"].')
        self._feeds = {feed._name: feed for feed in strategy.datas}
        reject_unknown({name for sleeve in sleeves for name in sleeve.symbols}, self._feeds, "feed")
        self._slots: int = strategy.p.slots or len(sleeves)

        self._waiting = deque(sorted(sleeves, key=_opening_time))
        self.active: list[RunningSleeve] = []
        self._opened: list[RunningSleeve] = []  # Those that have since closed too.
        self._postponed: list[str] = []  # Symbols whose orders wait for their market to open.
        self._has_begun = False

        self._bar = 0
        self._now = 0.0
        self._equity = 0.0
        self._last_equity = 0.0
        self._was_rejected = False

    def _sleeve_of(self, names: Sleeve | str | Sequence[str]) -> Sleeve:
        """Build the sleeve that trades the named feeds, with the strategy's method and options."""
        if isinstance(names, Sleeve):
            return names
        if isinstance(names, str):
            names = names.split(",")
        symbols = tuple(map(str.strip, names))
        options = self.params["options"] or {}
        reject_unknown(options, (*PAIRS, *TREND))
        hedged = len(symbols) > 1
        method = self.params["method" if hedged else "filter"]
        sleeve = Sleeve.of(method, hedged, Settings.of("portfolio", options))
        return replace(sleeve, symbols=symbols)

    def begin_bar(self) -> bool:
        """Take note of the equity and of any rejected order, and return whether the bar is new."""
        now = self.strategy.datetime[0]
        if now == self._now:
            return False
        self._now = now
        self._bar = len(self.strategy) - 1
        self._was_rejected = self.review_orders("Trying again.")
        self._last_equity = self._equity
        self._equity = self.read_equity()
        return True

    def open_due_sleeves(self) -> None:
        """Start the sleeves whose term begins on this bar."""
        while self._waiting and _opening_time(self._waiting[0]) <= self._now:
            sleeve = self._waiting.popleft()
            feeds = [self._feeds[symbol] for symbol in sleeve.symbols]
            running = RunningSleeve(sleeve, feeds, self._now)
            self.active.append(running)
            self._opened.append(running)

    def mark_sleeves(self) -> None:
        """Mark each sleeve to this bar's prices, and update the equity that its stop-loss sees."""
        profits = [running.mark(self._now) for running in self.active]
        if self._last_equity > 0:
            account = sum(profits), self._equity, self._last_equity, self._slots
            for running, profit in zip(self.active, profits, strict=True):
                running.equity = sleeve_equity(running.equity, profit, *account)

    def decide(self, running: RunningSleeve) -> bool:
        """Set a sleeve's signal for this bar, and return whether it is to be sized afresh.

        The sleeve closes for good at the end of its term, at ruin, or if its filter fails.
        """
        sleeve = running.sleeve
        is_over = self.is_ruined or self._now >= sleeve.term.closes
        try:
            resizes = is_over or running.decide(self._now >= self.trade_from)
        except InputError as error:
            if sleeve.user_code:
                raise
            self.warn(failure_note(sleeve, error))
            is_over = resizes = True
        while running.notes:
            self.warn(f"{sleeve.name}: {running.notes.pop(0)}")

        if is_over:
            running.signal = 0.0
            self.active.remove(running)
        elif running.has_lost_leg and any(running.shares):
            self.warn(gap_note(sleeve, self._now))
        running.record(self._bar)
        return resizes

    def resize(self, running: RunningSleeve) -> None:
        """Set the shares that a sleeve wants, from its signal, weights and share of equity."""
        signal = running.signal
        weights = running.weights
        if signal:
            equity = self._equity / self._slots
            stake = position_stake(self.sizing, signal, equity, weights, running.recent_closes)
            self._set_shares(running, self.shares_for(signal, stake, weights, running.marks))
        else:
            self._set_shares(running, (0.0,) * len(weights))

    def _set_shares(self, running: RunningSleeve, shares: PerLeg) -> None:
        if shares != running.shares:
            running.shares = shares
            running.orders.append((self._bar, shares))

    def note_first_bar(self) -> None:
        """Move the strategy's `first_bar` on, until some sleeve is ready and allowed to trade."""
        if not self._has_begun and self._now >= self.trade_from:
            self._has_begun = any(running.is_ready for running in self.active)
        if not self._has_begun:
            self.strategy.first_bar = self._bar + 1

    def _net_shares(self) -> dict[str, float]:
        """Return the sum of the active sleeves' shares, by symbol."""
        net: dict[str, float] = {}
        for running in self.active:
            for symbol, shares in zip(running.sleeve.symbols, running.shares, strict=True):
                if shares:
                    net[symbol] = net.get(symbol, 0.0) + shares
        return net

    def _cut_sleeves(self, part: float) -> None:
        """Cut every sleeve's shares to this fraction of what they are."""
        rounded = np.trunc if self.params["whole_shares"] else float
        for running in self._opened:
            self._set_shares(running, tuple(rounded(part * shares) for shares in running.shares))

    def order_net_shares(self, changed: Sequence[RunningSleeve]) -> None:
        """Order each symbol of the `changed` sleeves to the net shares that all sleeves want.

        An order for a symbol whose market is closed is postponed, and sent by a later call.
        """
        if not (changed or self._was_rejected or self._postponed):
            return
        net = self._net_shares()
        feeds = [self._feeds[symbol] for symbol in net]
        part = self.affordable_part(feeds, list(net.values()), self._equity)
        if part < 1:
            self._cut_sleeves(part)
            net = self._net_shares()
        if part < 1 or self._was_rejected:
            changed = self._opened

        changed_symbols = (symbol for running in changed for symbol in running.sleeve.symbols)
        due = dict.fromkeys([*self._postponed, *changed_symbols])
        fillable = [symbol for symbol in due if _is_fillable(self._feeds[symbol])]
        self._postponed = [symbol for symbol in due if symbol not in fillable]
        targets = [net.get(symbol, 0.0) for symbol in fillable]
        self.order_to([self._feeds[symbol] for symbol in fillable], targets)

    def recording(self) -> Recording:
        """After the run, return each sleeve's orders and lines."""
        symbols = list(self._feeds)
        sleeves = []
        for running in self._opened:
            legs = tuple(map(symbols.index, running.sleeve.symbols))
            sleeves.append(
                SleeveOrders(legs, running.orders, running.signal, running.weights, running.lines())
            )
        first_bar = min(self.strategy.first_bar, self._bar)
        return Recording(first_bar, np.zeros((0, 0)), sleeves=sleeves, slots=self._slots)
