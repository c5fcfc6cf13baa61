"""Many sleeves in one account."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

import backtrader as bt
import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.account import stake_of
from kalmanbt.engines import Sleeve, failure_note, gap_note
from kalmanbt.engines.books import Recording, SleeveOrders
from kalmanbt.engines.event import ArrayFeed
from kalmanbt.indicators import Params
from kalmanbt.numerics import PerLeg
from kalmanbt.rules import own_equity
from kalmanbt.settings import PAIRS, TREND, Settings
from kalmanbt.strategies._base import TradedStrategy, document_strategy
from kalmanbt.strategies._running_sleeve import RunningSleeve
from kalmanbt.strategies._trader import Trader


def _is_fillable(feed: bt.DataBase) -> bool:
    """Only our own feeds carry an old price over the days on which their market is closed."""
    return (
        not (isinstance(feed, ArrayFeed) and "fillable" in feed.p.columns) or feed.fillable[0] > 0
    )


class _PortfolioTrader(Trader):
    def __init__(self, strategy: bt.Strategy) -> None:
        super().__init__(strategy)
        sleeves = [self._sleeve(given) for given in strategy.p.sleeves]
        if not sleeves and not strategy.p.slots:
            raise InputError('PortfolioStrategy needs sleeves, such as ["KO,PEP", "GLD"].')
        self._feeds = {feed._name: feed for feed in strategy.datas}
        reject_unknown({name for sleeve in sleeves for name in sleeve.symbols}, self._feeds, "feed")
        self._slots: int = strategy.p.slots or len(sleeves)
        self._waiting = deque(sorted(sleeves, key=lambda sleeve: sleeve.term.opens or 0.0))
        self._active: list[RunningSleeve] = []
        self._opened: list[RunningSleeve] = []
        self._put_off: list[str] = []
        self._last_equity, self._last_time, self._bar, self._has_begun = 0.0, 0.0, 0, False

    def _sleeve(self, given: Sleeve | str | Sequence[str]) -> Sleeve:
        if isinstance(given, Sleeve):
            return given
        symbols = tuple(map(str.strip, given.split(",") if isinstance(given, str) else given))
        options, hedged = self.params["options"] or {}, len(symbols) > 1
        reject_unknown(options, (*PAIRS, *TREND))
        method = self.params["method" if hedged else "filter"]
        return replace(
            Sleeve.of(method, hedged, Settings.of("portfolio", options)), symbols=symbols
        )

    def next(self) -> None:
        strategy, now = self.strategy, self.strategy.datetime[0]
        if now == self._last_time:
            return
        failed = bool(self._sent) and self._review_orders("Trying again.")
        equity, self._last_time, self._bar = self._equity(), now, len(strategy) - 1
        self._mark(now, equity)
        traded = [running for running in list(self._active) if self._step(running, now, equity)]
        self._has_begun |= now >= self._opens_at and any(each.is_ready for each in self._active)
        strategy.first_bar = strategy.first_bar if self._has_begun else self._bar + 1
        if traded or failed or self._put_off:
            self._trade(self._opened if failed else traded, equity)

    def _mark(self, now: float, equity: float) -> None:
        while self._waiting and (self._waiting[0].term.opens or 0.0) <= now:
            sleeve = self._waiting.popleft()
            self._active.append(
                RunningSleeve(sleeve, [self._feeds[s] for s in sleeve.symbols], now)
            )
            self._opened.append(self._active[-1])
        profits = [running.mark(now) for running in self._active]
        if self._last_equity > 0:
            account = sum(profits), equity, self._last_equity, self._slots
            for running, profit in zip(self._active, profits, strict=True):
                running.equity = own_equity(running.equity, profit, *account)
        self._last_equity = equity

    def _step(self, running: RunningSleeve, now: float, equity: float) -> bool:
        """Whether it wants other shares."""
        sleeve, held = running.sleeve, running.shares
        is_over = self._ruined or now >= sleeve.term.closes
        try:
            resizes = is_over or running.decide(now >= self._opens_at)
        except InputError as error:
            if sleeve.user_code:
                raise
            self._say(failure_note(sleeve, error))
            is_over = resizes = True
        while running.notes:
            self._say(f"{sleeve.name}: {running.notes.pop(0)}")
        if is_over:
            running.signal = 0.0
            self._active.remove(running)
        elif running.gives_up and any(held):
            self._say(gap_note(sleeve, now))
        running.record(self._bar)
        if resizes:
            self._hold(running, self._sized(running, equity / self._slots))
        return running.shares != held

    def _sized(self, running: RunningSleeve, equity: float) -> PerLeg:
        signal, weights = running.signal, running.weights
        if not signal:
            return (0.0,) * len(weights)
        stake = stake_of(self._sizing, signal, equity, weights, running.recent_closes)
        return self._shares(signal, stake, weights, running.marks)

    def _hold(self, running: RunningSleeve, shares: PerLeg) -> None:
        if shares != running.shares:
            running.shares = shares
            running.orders.append((self._bar, shares))

    def _net_shares(self) -> dict[str, float]:
        wanted: dict[str, float] = {}
        for running in self._active:
            for symbol, shares in zip(running.sleeve.symbols, running.shares, strict=True):
                if shares:
                    wanted[symbol] = wanted.get(symbol, 0.0) + shares
        return wanted

    def _trade(self, traded: Iterable[RunningSleeve], equity: float) -> None:
        wanted = self._net_shares()
        part = self._affordable([self._feeds[s] for s in wanted], list(wanted.values()), equity)
        if part < 1:
            rounded = np.trunc if self.params["whole_shares"] else float
            for running in (traded := self._opened):
                self._hold(running, tuple(rounded(part * shares) for shares in running.shares))
            wanted = self._net_shares()
        due = dict.fromkeys([*self._put_off, *(s for each in traded for s in each.sleeve.symbols)])
        symbols = [symbol for symbol in due if _is_fillable(self._feeds[symbol])]
        self._put_off = [symbol for symbol in due if symbol not in symbols]
        self._order([self._feeds[s] for s in symbols], [wanted.get(s, 0.0) for s in symbols])

    def recorded(self) -> Recording:
        leg_of, first_bar = list(self._feeds).index, min(self.strategy.first_bar, self._bar)
        sleeves = [
            SleeveOrders(
                tuple(map(leg_of, r.sleeve.symbols)), r.orders, r.signal, r.weights, r.lines()
            )
            for r in self._opened
        ]
        return Recording(first_bar, np.zeros((0, 0)), sleeves=sleeves, slots=self._slots)


class PortfolioStrategy(TradedStrategy):
    """Trades several pairs, baskets and trends, each on an equal share of equity, and nets them.

    Feeds may begin, pause and end on any date.

    Example:
        cerebro.addstrategy(PortfolioStrategy, sleeves=["KO,PEP", "GLD"], options={"train": 250})

    Args:
        sleeves: The names of each sleeve's feeds, joined by commas.
        method: The hedge method of the pairs and baskets. Default: kalman.
        filter: The trend filter of the single feeds. Default: adaptive.
        options: Any of the pair, trend and rule options of `portfolio`, by name.
        slots: Into how many shares equity is split. Those without a sleeve stay in cash.
    """

    params: Params = (
        ("sleeves", ()),
        ("method", "kalman"),
        ("filter", "adaptive"),
        ("options", None),
        ("slots", None),
    )

    def __init__(self) -> None:
        super().__init__()
        self._kalmanbt = _PortfolioTrader(self)

    def _getminperstatus(self) -> int:
        """Always `next`: a feed that has not begun holds up no other."""
        self._minperstatus = -1
        return self._minperstatus


document_strategy(PortfolioStrategy)
