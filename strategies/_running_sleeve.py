"""One sleeve of a portfolio, a bar at a time."""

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


def _earlier_closes(feeds: Sequence[bt.DataBase], since: float, now: float) -> list[PerLeg]:
    """Of the bars from `since` until now that all the feeds have."""
    by_time = []
    for feed in feeds:
        lines = (feed.datetime, feed.close, getattr(feed.lines, "priced", feed.close))
        times, closes, priced = (np.array(line.get(size=len(feed))) for line in lines)
        kept = (times >= since) & (times < now) & (closes > 0) & (priced > 0)
        by_time.append(dict(zip(times[kept].tolist(), closes[kept].tolist(), strict=True)))
    shared = (time for time in by_time[0] if all(time in own for own in by_time))
    return [tuple(own[time] for own in by_time) for time in shared]


class RunningSleeve:
    """`shares` are those that it wants, and `marks` its legs' last prices."""

    def __init__(self, sleeve: Sleeve, feeds: Sequence[bt.DataBase], now: float) -> None:
        self.sleeve, self.feeds = sleeve, feeds
        self.signal, self.equity, self.is_ready = 0.0, 1.0, False
        self.shares = self.weights = self.marks = (0.0,) * len(feeds)
        self.orders: list[tuple[int, PerLeg]] = []
        self.notes: list[str] = []
        since, opens, _ = sleeve.term
        self._closes = [] if opens is None else _earlier_closes(feeds, since, now)
        self._training = sleeve.first_bar if opens is None else len(self._closes)
        self._priced = [getattr(feed.lines, "priced", feed.close) for feed in feeds]
        self._scorer: Scorer | None = None
        self._rule: RunningRule | None = None
        self._gaps, self._is_priced, self.gives_up = Gaps(), False, False
        self._history, self._seen = array("d"), list[float]()

    def mark(self, now: float) -> float:
        """Take the bar's prices, and return what its shares have made since the last."""
        before = self.marks
        current = [
            len(feed) > 0 and feed.datetime[0] == now and priced[0] > 0 and feed.close[0] > 0
            for feed, priced in zip(self.feeds, self._priced, strict=True)
        ]
        each = zip(self.feeds, current, before, strict=True)
        self.marks = tuple([feed.close[0] if is_new else last for feed, is_new, last in each])
        self._gaps, self.gives_up = self._gaps.step(now, sum(current), len(current))
        self._is_priced = all(current)
        moves = zip(self.shares, self.marks, before, strict=True)
        return sum([shares * (new - old) for shares, new, old in moves])

    def _score(self) -> float:
        if self._scorer is not None:
            shown, scores, weights = self._scorer.run(np.array(self.marks)[:, np.newaxis])
            del self._closes[: -VOLATILITY_BARS - 1]
        else:
            closes: Floats = np.array(self._closes).T
            self._scorer = Scorer(self.sleeve, closes[:, :-1])
            shown, scores, weights = self._scorer.run(closes)
            self.notes += self._scorer.notes
            self._rule, self.is_ready = self._scorer.rule(), True
            # A crossover has to know on which side the price was before trading begins.
            for score in () if len(self.feeds) > 1 else scores[:-1].tolist():
                self._rule = self._rule.step(score, self.equity, False)
        self.weights = tuple([float(leg[-1]) for leg in weights])
        self._seen = [line[-1] for line in shown]
        return float(scores[-1])

    def decide(self, live: bool) -> bool:
        """Whether its shares are to be sized afresh."""
        before = self.signal
        if not self._is_priced:
            if self.gives_up and self._scorer is not None:
                self._rule, self.signal = self._scorer.rule(), 0.0
            return self.signal != before
        self._closes.append(self.marks)
        if self._scorer is None and len(self._closes) <= self._training:
            return False
        score = self._score()
        assert self._rule is not None
        self._rule = self._rule.step(score, self.equity, live)
        self.signal = float(self._rule.signal)
        return self.signal != before or bool(self.signal and self.sleeve.rule.rehedges)

    def record(self, bar: int) -> None:
        if self._scorer is not None:
            self._history.extend((bar, self.signal, self._scorer.threshold, *self._seen))
            self._seen = [math.nan] * len(self._seen)

    def lines(self) -> dict[str, Floats]:
        return sleeve_lines(self.sleeve, len(self.feeds), np.array(self._history))

    def recent_closes(self) -> Floats:
        return np.array(self._closes[-VOLATILITY_BARS - 1 :]).T
