"""One sleeve of a portfolio, a bar at a time."""

import math
from array import array
from collections.abc import Sequence

import backtrader as bt
import numpy as np

from kalmanbt.engines import MOST_MISSING, Scorer, Seat
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import VOLATILITY_BARS, RunningRule, Sizing, position_size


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


class RunningSeat:
    """`shares` are those that it wants, and `marks` its legs' last prices."""

    def __init__(self, seat: Seat, feeds: Sequence[bt.DataBase], now: float) -> None:
        self.seat, self.feeds = seat, feeds
        self.signal, self.equity, self.is_ready = 0.0, 1.0, False
        self.shares = self.weights = self.marks = (0.0,) * len(feeds)
        self.orders: list[tuple[int, PerLeg]] = []
        self.notes: list[str] = []
        self._closes = [] if seat.opens is None else _earlier_closes(feeds, seat.since, now)
        self._training = seat.sleeve.first_bar if seat.opens is None else len(self._closes)
        self._priced = [getattr(feed.lines, "priced", feed.close) for feed in feeds]
        self._scorer: Scorer | None = None
        self._rule: RunningRule | None = None
        self.missing = 0
        self._history, self._latest_score = array("d"), math.nan

    def mark(self, now: float) -> float:
        """Take the bar's prices, and return what its shares have made since the last."""
        before = self.marks
        current = [
            len(feed) > 0 and feed.datetime[0] == now and priced[0] > 0 and feed.close[0] > 0
            for feed, priced in zip(self.feeds, self._priced, strict=True)
        ]
        each = zip(self.feeds, current, before, strict=True)
        self.marks = tuple([feed.close[0] if is_new else last for feed, is_new, last in each])
        self.missing = 0 if all(current) else self.missing + 1
        moves = zip(self.shares, self.marks, before, strict=True)
        return sum([shares * (new - old) for shares, new, old in moves])

    def _score(self) -> float:
        if self._scorer is not None:
            scores, weights = self._scorer.run(np.array(self.marks)[:, np.newaxis])
            del self._closes[: -VOLATILITY_BARS - 1]
        else:
            closes: Floats = np.array(self._closes).T
            self._scorer = Scorer(self.seat, closes[:, :-1])
            scores, weights = self._scorer.run(closes)
            self.notes += self._scorer.notes
            self._rule, self.is_ready = self._scorer.rule(), True
            # A crossover has to know on which side the price was before trading begins.
            for score in () if len(self.feeds) > 1 else scores[:-1].tolist():
                self._rule = self._rule.step(score, self.equity, False)
        self.weights = tuple([float(leg[-1]) for leg in weights])
        return float(scores[-1])

    def decide(self, live: bool) -> bool:
        """Whether its shares are to be sized afresh."""
        before = self.signal
        if self.missing:
            if self.missing == MOST_MISSING and self._scorer is not None:
                self._rule, self.signal = self._scorer.rule(), 0.0
            return self.signal != before
        self._closes.append(self.marks)
        if self._scorer is None and len(self._closes) <= self._training:
            return False
        self._latest_score = score = self._score()
        assert self._rule is not None
        self._rule = self._rule.step(score, self.equity, live)
        self.signal = float(self._rule.signal)
        return self.signal != before or bool(self.signal and self.seat.sleeve.rule.rehedges)

    def record(self, bar: int) -> None:
        if (scorer := self._scorer) is not None:
            seen = (math.nan,) * 2 if self.missing else (scorer.latest, self._latest_score)
            self._history.extend((bar, self.signal, *seen, scorer.threshold))

    def lines(self) -> dict[str, Floats]:
        bar, signal, value, score, threshold = np.array(self._history).reshape(-1, 5).T
        plan, lines = self.seat.sleeve.rule, {"bar": bar, "signal": signal}
        if not plan.style.hedged:
            return lines | {"estimate": value}
        lines |= {"spread": value} if plan.style.on_logs else {}
        return lines | {"zscore": score} | ({"threshold": threshold} if plan.fits_threshold else {})

    def size(self, sizing: Sizing) -> float:
        if not (sizing.vol_target and self.signal):
            return sizing.leverage
        closes = np.array(self._closes[-VOLATILITY_BARS - 1 :]).T.copy()
        return position_size(sizing, self.weights, closes, 0, closes.shape[1] - 1)
