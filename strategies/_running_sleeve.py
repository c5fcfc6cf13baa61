"""One sleeve of a portfolio, stepped a bar at a time."""

import math
from array import array
from collections.abc import Sequence

import backtrader as bt
import numpy as np

from kalmanbt.account import VOLATILITY_BARS
from kalmanbt.engines import Scorer, Sleeve, sleeve_lines
from kalmanbt.engines.compiled import Gaps
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import RunningRule


def _priced_line(feed: bt.DataBase) -> bt.LineSingle:
    """Return a line that is above zero on the bars that have a real price, not a carried one."""
    return getattr(feed.lines, "priced", feed.close)


def _earlier_closes(feeds: Sequence[bt.DataBase], since: float, now: float) -> list[PerLeg]:
    """Return the legs' closes on each bar that they all have, from `since` until before `now`."""
    closes_by_time = []
    for feed in feeds:
        lines = (feed.datetime, feed.close, _priced_line(feed))
        times, closes, priced = (np.array(line.get(size=len(feed))) for line in lines)
        kept = (times >= since) & (times < now) & (closes > 0) & (priced > 0)
        closes_by_time.append(dict(zip(times[kept].tolist(), closes[kept].tolist(), strict=True)))
    shared = (time for time in closes_by_time[0] if all(time in leg for leg in closes_by_time))
    return [tuple(leg[time] for leg in closes_by_time) for time in shared]


class RunningSleeve:
    """A sleeve's filter, rule and position, as they stand after the latest bar.

    Attributes:
        signal: The position that it wants, from -1 to 1.
        weights: Each leg's share of a long position.
        shares: The shares of each leg that it wants.
        marks: Each leg's last price.
        equity: Its own growth from 1, which its stop-loss watches.
        orders: Each bar on which `shares` changed, with the new shares.
        is_ready: Whether its filter has been trained.
        has_lost_leg: Whether a leg has now lacked prices for so long that the sleeve closes.
        notes: Warnings from its filter that have not yet been passed on.
    """

    def __init__(self, sleeve: Sleeve, feeds: Sequence[bt.DataBase], now: float) -> None:
        self.sleeve = sleeve
        self.feeds = feeds
        self.signal = 0.0
        self.shares = self.weights = self.marks = (0.0,) * len(feeds)
        self.equity = 1.0
        self.orders: list[tuple[int, PerLeg]] = []
        self.is_ready = False
        self.has_lost_leg = False
        self.notes: list[str] = []

        if sleeve.term.opens is None:
            self._closes = []
            self._training_bars = sleeve.first_bar
        else:  # A selected pair trains on the bars before it opens.
            self._closes = _earlier_closes(feeds, sleeve.term.since, now)
            self._training_bars = len(self._closes)
        self._priced_lines = [_priced_line(feed) for feed in feeds]
        self._has_all_prices = False
        self._gaps = Gaps()
        self._scorer: Scorer | None = None
        self._rule: RunningRule | None = None
        self._latest_lines: list[float] = []
        self._history = array("d")

    def mark(self, now: float) -> float:
        """Take this bar's prices, and return what the sleeve's shares have made since the last."""
        old_marks = self.marks
        has_price = [
            len(feed) > 0 and feed.datetime[0] == now and priced[0] > 0 and feed.close[0] > 0
            for feed, priced in zip(self.feeds, self._priced_lines, strict=True)
        ]
        legs = zip(self.feeds, has_price, old_marks, strict=True)
        self.marks = tuple([feed.close[0] if is_new else old for feed, is_new, old in legs])
        self._gaps, self.has_lost_leg = self._gaps.step(now, sum(has_price), len(has_price))
        self._has_all_prices = all(has_price)
        moves = zip(self.shares, self.marks, old_marks, strict=True)
        return sum([shares * (new - old) for shares, new, old in moves])

    def _score(self) -> float:
        """Step the filter, training it first if need be, and return this bar's score."""
        if self._scorer is None:
            closes: Floats = np.array(self._closes).T
            self._scorer = Scorer(self.sleeve, closes[:, :-1])
            lines, scores, weights = self._scorer.run(closes)
            self.notes += self._scorer.notes
            self._rule = self._scorer.start_rule()
            self.is_ready = True
            if len(self.feeds) == 1:
                # A crossover has to know on which side the price was before trading begins.
                for score in scores[:-1].tolist():
                    self._rule = self._rule.step(score, self.equity, False)
        else:
            lines, scores, weights = self._scorer.run(np.array(self.marks)[:, np.newaxis])
            del self._closes[: -VOLATILITY_BARS - 1]
        self.weights = tuple([float(leg[-1]) for leg in weights])
        self._latest_lines = [line[-1] for line in lines]
        return float(scores[-1])

    def decide(self, may_open: bool) -> bool:
        """Set the signal for this bar, and return whether the shares are to be sized afresh."""
        old_signal = self.signal
        if not self._has_all_prices:
            if self.has_lost_leg and self._scorer is not None:
                self._rule = self._scorer.start_rule()
                self.signal = 0.0
            return self.signal != old_signal

        self._closes.append(self.marks)
        if self._scorer is None and len(self._closes) <= self._training_bars:
            return False
        score = self._score()
        assert self._rule is not None
        self._rule = self._rule.step(score, self.equity, may_open)
        self.signal = float(self._rule.signal)
        return self.signal != old_signal or bool(self.signal and self.sleeve.rule.rehedges)

    def record(self, bar: int) -> None:
        """Add this bar's signal and filter lines to the history. A bar with no price has NaNs."""
        if self._scorer is not None:
            self._history.extend((bar, self.signal, self._scorer.threshold, *self._latest_lines))
            self._latest_lines = [math.nan] * len(self._latest_lines)

    def lines(self) -> dict[str, Floats]:
        """Return the history that `record` kept, as an array for each name."""
        return sleeve_lines(self.sleeve, len(self.feeds), np.array(self._history))

    def recent_closes(self) -> Floats:
        """Return the closes from which volatility is measured, as (leg, bar)."""
        return np.array(self._closes[-VOLATILITY_BARS - 1 :]).T
