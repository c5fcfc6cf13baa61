"""Trading rules. `step(score, equity, live)` gives the next state, whose `signal` is in [-1, 1].

`live` is false before the first tradable bar. A NaN score changes nothing.
"""

import math
from typing import NamedTuple, Protocol

from kalmanbt.numerics import dispatched, formula, stored_whole


@formula
def _keeps_and_opens(before: float, z: float, threshold: float, exit_z: float) -> tuple[bool, bool]:
    """Whether the position stays, and whether one opens against z. A bar can do a reversal."""
    # `&` and `|` instead of `and` and `or` keep these steps free of branches.
    keeps = (before != 0) & (not before * z >= -exit_z)
    return keeps, (not keeps) & (abs(z) > threshold)


class ThresholdRule(NamedTuple):
    threshold: float
    exit_z: float
    signal: float = 0.0

    def step(self, z: float, equity: float, live: bool) -> "ThresholdRule":
        threshold, exit_z, before = self
        keeps, opens = _keeps_and_opens(before, z, threshold, exit_z)
        signal = math.copysign(1.0, -z) if opens & live else 0.0
        return ThresholdRule(threshold, exit_z, stored_whole(before if keeps else signal))


class ThresholdRuleWithStops(NamedTuple):
    """The thresholded rule with stops. It is apart because they slow every run that has none."""

    threshold: float
    exit_z: float
    stop_z: float
    stop_loss: float
    max_hold: float
    signal: float = 0.0
    stopped: float = 0.0
    held: float = 0.0
    entry_equity: float = 0.0

    def step(self, z: float, equity: float, live: bool) -> "ThresholdRuleWithStops":
        threshold, exit_z, stop_z, stop_loss, max_hold, before, stopped, held, entry_equity = self
        keeps, opens = _keeps_and_opens(before, z, threshold, exit_z)
        held += 1.0
        lost = entry_equity - equity >= stop_loss * entry_equity
        stops = keeps & ((before * z <= -stop_z) | lost | (held >= max_hold))
        barred = ((stopped != 0) | stops) & (not abs(z) <= threshold)
        signal = before if keeps & (not stops) else 0.0
        signal = (
            math.copysign(1.0, -z) if opens & live & (not barred) & (abs(z) < stop_z) else signal
        )
        held = held if signal == before else 0.0
        entry_equity = stored_whole(entry_equity if signal == before else equity)
        return ThresholdRuleWithStops(
            threshold, exit_z, stop_z, stop_loss, max_hold, signal, 1.0 * barred, held, entry_equity
        )


class LinearRule(NamedTuple):
    threshold: float
    signal: float = 0.0

    def step(self, z: float, equity: float, live: bool) -> "LinearRule":
        wanted = max(-1.0, min(1.0, -z / self.threshold))
        signal = wanted if live & (not math.isnan(z)) else self.signal
        return LinearRule(self.threshold, stored_whole(signal))


class CrossoverRule(NamedTuple):
    """`short` is the signal below the estimate; `side` is where the price last was."""

    short: float
    signal: float = 0.0
    side: float = 0.0

    def step(self, gap: float, equity: float, live: bool) -> "CrossoverRule":
        side = math.copysign(1.0, gap) if abs(gap) > 0 else self.side
        crossed = live & (side * self.side < 0)
        wanted = 1.0 if side > 0 else self.short
        signal = wanted if crossed else self.signal
        return CrossoverRule(self.short, stored_whole(signal), stored_whole(side))


class DriftRule(NamedTuple):
    """The thresholded rule turned round, to go with the score. `short` is its least signal."""

    threshold: float
    short: float
    signal: float = 0.0

    def step(self, score: float, equity: float, live: bool) -> "DriftRule":
        threshold, short, before = self
        keeps, opens = _keeps_and_opens(before, -score, threshold, 0.0)
        signal = (1.0 if score > 0 else short) if opens & live else 0.0
        return DriftRule(threshold, short, stored_whole(before if keeps else signal))


class PrecomputedRule(NamedTuple):
    """For signals that were worked out beforehand, and arrive as the score."""

    signal: float = 0.0

    def step(self, given: float, equity: float, live: bool) -> "PrecomputedRule":
        return PrecomputedRule(given)


BuiltInRule = (
    ThresholdRule
    | ThresholdRuleWithStops
    | LinearRule
    | CrossoverRule
    | DriftRule
    | PrecomputedRule
)


class RunningRule(Protocol):
    @property
    def signal(self) -> float: ...

    def step(self, score: float, equity: float, live: bool, /) -> "RunningRule": ...


@dispatched
def rule_step(state: BuiltInRule, score: float, equity: float, live: bool) -> BuiltInRule:
    return state.step(score, equity, live)


@formula
def own_equity(
    before: float, profit: float, all_profit: float, equity: float, last_equity: float, slots: int
) -> float:
    """What a stop-loss watches: a sleeve's own profit, and an equal share of costs and interest."""
    shared = (equity - last_equity - all_profit) / slots
    return before * (1 + (profit + shared) * slots / last_equity)
