"""Many sleeves in one account."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.engines import (
    MOST_MISSING,
    Recording,
    Seat,
    Sleeve,
    SleeveOrders,
    failure_note,
    own_equity,
)
from kalmanbt.indicators import Params
from kalmanbt.numerics import PerLeg
from kalmanbt.rules import target_shares
from kalmanbt.settings import PAIRS, TREND, Settings
from kalmanbt.strategies._running_sleeve import RunningSeat
from kalmanbt.strategies._trader import OrderingStrategy


class PortfolioStrategy(OrderingStrategy):
    """Trades several pairs, baskets and trends, each on an equal share of equity, and nets them.

    `sleeves` lists feeds by name, as in ["KO,PEP", "GLD"]. Pairs and baskets use `method`, and
    single feeds `filter`. `options` holds any of the pair, trend and rule options of `kalmanbt
    portfolio`. With more `slots` than sleeves, the rest stays in cash. Feeds may begin, pause and
    end on any date.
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
        seats = [self._seat(sleeve) for sleeve in self.p.sleeves]
        if not seats and not self.p.slots:
            raise InputError('PortfolioStrategy needs sleeves, such as ["KO,PEP", "GLD"].')
        self._feeds = {feed._name: feed for feed in self.datas}
        reject_unknown({name for seat in seats for name in seat.symbols}, self._feeds, "feed")
        self._slots: int = self.p.slots or len(seats)
        self._waiting = deque(sorted(seats, key=lambda seat: seat.opens or 0.0))
        self._active: list[RunningSeat] = []
        self._filled: list[RunningSeat] = []
        self._last_equity, self._last_time = 0.0, 0.0
        self._has_begun = False

    def _seat(self, sleeve: Seat | str | Sequence[str]) -> Seat:
        if isinstance(sleeve, Seat):
            return sleeve
        symbols = tuple(map(str.strip, sleeve.split(",") if isinstance(sleeve, str) else sleeve))
        reject_unknown(self.p.options or {}, (*PAIRS, *TREND))
        settings, hedged = Settings.of("portfolio", self.p.options or {}), len(symbols) > 1
        return Seat(
            symbols, Sleeve.of(self.p.method if hedged else self.p.filter, hedged, settings)
        )

    def _getminperstatus(self) -> int:
        """Always `next`: a feed that has not begun holds up no other."""
        self._minperstatus = -1
        return self._minperstatus

    def next(self) -> None:
        now = self.datetime[0]
        if now == self._last_time:
            return
        failed = bool(self._sent) and self._review_orders("Trying again.")
        equity, self._last_time = self._equity(), now
        self._mark(now, equity)
        traded = [seat for seat in list(self._active) if self._step(seat, now, equity)]
        self._has_begun |= now >= self._opens_at and any(seat.is_ready for seat in self._active)
        self.first_bar = self.first_bar if self._has_begun else len(self)
        if traded or failed:
            self._trade(self._filled if failed else traded, equity)

    def _mark(self, now: float, equity: float) -> None:
        while self._waiting and (self._waiting[0].opens or 0.0) <= now:
            seat = self._waiting.popleft()
            self._active.append(RunningSeat(seat, [self._feeds[s] for s in seat.symbols], now))
            self._filled.append(self._active[-1])
        profits = [seat.mark(now) for seat in self._active]
        if self._last_equity > 0:
            account = sum(profits), equity, self._last_equity, self._slots
            for running, profit in zip(self._active, profits, strict=True):
                running.equity = own_equity(running.equity, profit, *account)
        self._last_equity = equity

    def _step(self, running: RunningSeat, now: float, equity: float) -> bool:
        """Whether it wants other shares."""
        seat, held = running.seat, running.shares
        is_over = self._ruined or now >= seat.closes
        try:
            resizes = is_over or running.decide(now >= self._opens_at)
        except InputError as error:
            if seat.sleeve.user_code:
                raise
            self._say(failure_note(seat, error))
            is_over = resizes = True
        while running.notes:
            self._say(f"{seat.name}: {running.notes.pop(0)}")
        if is_over:
            running.signal = 0.0
            self._active.remove(running)
        elif running.missing == MOST_MISSING and any(held):
            self._say(
                f"{seat.name} was closed on {self.datetime.date()} after {MOST_MISSING} bars "
                "without a price. The missing leg went at its last one, which a halted or "
                "delisted stock seldom fetches."
            )
        running.record(len(self) - 1)
        if resizes:
            self._hold(running, self._sized(running, equity))
        return running.shares != held

    def _stake(self, seat: RunningSeat) -> float:
        """As a share of the account's equity."""
        return seat.signal * seat.size(self._sizing) / self._slots

    def _sized(self, seat: RunningSeat, equity: float) -> PerLeg:
        if not seat.signal:
            return (0.0,) * len(seat.feeds)
        shares = target_shares(
            self._stake(seat) * equity, seat.weights, seat.marks, self.p.whole_shares
        )
        if abs(seat.signal) == 1 and not shares[0]:
            self._say("some signals were skipped: a sleeve's cash buys no whole share of a leg.")
        return shares

    def _hold(self, seat: RunningSeat, shares: PerLeg) -> None:
        if shares != seat.shares:
            seat.shares = shares
            seat.orders.append((len(self) - 1, shares))

    def _net_shares(self) -> dict[str, float]:
        wanted: dict[str, float] = {}
        for seat in self._active:
            for symbol, shares in zip(seat.seat.symbols, seat.shares, strict=True):
                if shares:
                    wanted[symbol] = wanted.get(symbol, 0.0) + shares
        return wanted

    def _trade(self, seats: Iterable[RunningSeat], equity: float) -> None:
        wanted = self._net_shares()
        part = self._affordable([self._feeds[s] for s in wanted], list(wanted.values()), equity)
        if part < 1:
            for seat in (seats := self._filled):
                cut = (part * shares for shares in seat.shares)
                self._hold(seat, tuple(map(np.trunc if self.p.whole_shares else float, cut)))
            wanted = self._net_shares()
        symbols = dict.fromkeys(symbol for seat in seats for symbol in seat.seat.symbols)
        self._order([self._feeds[s] for s in symbols], [wanted.get(s, 0.0) for s in symbols])

    def recorded(self) -> Recording:
        """After the run: `sleeves` has each sleeve's orders, and what it holds at the end."""
        names = list(self._feeds)
        sleeves = [
            SleeveOrders(
                tuple(map(names.index, seat.seat.symbols)),
                seat.orders,
                seat.signal,
                tuple(self._stake(seat) * weight for weight in seat.weights),
                seat.lines(),
            )
            for seat in self._filled
        ]
        first_bar = min(self.first_bar, len(self) - 1)
        return Recording(first_bar, np.zeros((0, len(self))), sleeves=sleeves)
