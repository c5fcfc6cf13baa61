"""The built-in trading rules: when to enter a position, and when to leave it.

    rule                    trades            goes long when
    ThresholdRule           a pair or basket  z < -threshold. This is the default entry rule.
    ThresholdRuleWithStops  a pair or basket  likewise, unless it was just stopped out
    LinearRule              a pair or basket  z < 0, in proportion to z
    CrossoverRule           one symbol        the price crosses above its trend estimate
    DriftRule               one symbol        the trend filter's score > threshold

`TradingRule.built_in` picks one from the user's options. A rule is a tuple of its settings and its
state. After each bar's close, `step(score, equity, live)` returns the rule's next state, whose
`signal` is the position wanted: 1 is long, -1 short and 0 flat.

`equity` matters only to a stop-loss. `live` is false before the first tradable bar, and no position
opens until it is true. A NaN score neither opens nor closes a position.

The same `step` runs in Python for Backtrader, and as vector code in the compiled engine. To keep it
free of branches, it uses `&` and `|` for `and` and `or`, and works out both sides of each choice.
`unmasked_store(x)` is just x, with a hint to the compiler.
"""

import math
from typing import NamedTuple, Protocol

from kalmanbt.numerics import dispatched, formula, unmasked_store


@formula
def _holds_and_enters(
    position: float, z: float, threshold: float, exit_z: float
) -> tuple[bool, bool]:
    """Return whether the open `position` is kept at this z-score, and whether a new one opens.

    The exit is tested first, so one bar can close a position and open the opposite one.
    """
    is_open = position != 0
    # For a long this is z >= -exit_z, and for a short z <= exit_z. A NaN has not reverted.
    has_reverted = position * z >= -exit_z
    holds = is_open & (not has_reverted)
    enters = (not holds) & (abs(z) > threshold)
    return holds, enters


class ThresholdRule(NamedTuple):
    """The default rule for a spread: bet against a large z-score, and leave once it has reverted.

        position  opens when      closes when
        long      z < -threshold  z >= -exit_z
        short     z > threshold   z <= exit_z

    With the default `exit_z` of 0, a trade lasts until the spread is back at its mean.
    """

    threshold: float
    exit_z: float
    signal: float = 0.0

    def step(self, z: float, equity: float, live: bool) -> "ThresholdRule":
        """Hold, enter or go flat on this bar's z-score, and return the next state."""
        threshold, exit_z, position = self
        holds, enters = _holds_and_enters(position, z, threshold, exit_z)

        # Enter against the sign of z: buy a spread that is low, and sell one that is high.
        entry_or_flat = math.copysign(1.0, -z) if enters & live else 0.0
        signal = position if holds else entry_or_flat
        return ThresholdRule(threshold, exit_z, unmasked_store(signal))


class ThresholdRuleWithStops(NamedTuple):
    """`ThresholdRule` with three stops, any of which closes a position early.

    A position is stopped out when z is `stop_z` or more against it, when it has lost the fraction
    `stop_loss` of its `entry_equity`, or when `bars_held` reaches `max_hold`. A stop that is not in
    use is infinite. After a stop, `is_barred` is 1 and nothing opens until |z| <= threshold again.

    This is a class of its own because the stops would slow every run that has none.
    """

    threshold: float
    exit_z: float
    stop_z: float
    stop_loss: float
    max_hold: float
    signal: float = 0.0
    is_barred: float = 0.0
    bars_held: float = 0.0
    entry_equity: float = 0.0

    def step(self, z: float, equity: float, live: bool) -> "ThresholdRuleWithStops":
        """Hold, stop out, enter or go flat on this bar's z-score, and return the next state."""
        (
            threshold,
            exit_z,
            stop_z,
            stop_loss,
            max_hold,
            position,
            was_barred,
            bars_held,
            entry_equity,
        ) = self
        holds, enters = _holds_and_enters(position, z, threshold, exit_z)
        bars_held += 1.0

        # Stop out a position that would otherwise be held.
        hits_stop_loss = entry_equity - equity >= stop_loss * entry_equity
        hits_stop_z = position * z <= -stop_z
        hits_max_hold = bars_held >= max_hold
        stops_out = holds & (hits_stop_z | hits_stop_loss | hits_max_hold)
        is_barred = ((was_barred != 0) | stops_out) & (not abs(z) <= threshold)
        signal = position if holds & (not stops_out) else 0.0

        # Enter against the sign of z, unless z is already at the stop.
        may_enter = enters & live & (not is_barred) & (abs(z) < stop_z)
        signal = math.copysign(1.0, -z) if may_enter else signal

        # Any change of position restarts the count of bars and the measure of loss.
        bars_held = bars_held if signal == position else 0.0
        entry_equity = unmasked_store(entry_equity if signal == position else equity)
        return ThresholdRuleWithStops(
            threshold,
            exit_z,
            stop_z,
            stop_loss,
            max_hold,
            signal,
            1.0 * is_barred,
            bars_held,
            entry_equity,
        )


class LinearRule(NamedTuple):
    """A rule that scales the position with the z-score: signal = clip(-z / threshold, -1, 1)."""

    threshold: float
    signal: float = 0.0

    def step(self, z: float, equity: float, live: bool) -> "LinearRule":
        """Resize the position to this bar's z-score, and return the next state."""
        wanted = max(-1.0, min(1.0, -z / self.threshold))
        signal = wanted if live & (not math.isnan(z)) else self.signal
        return LinearRule(self.threshold, unmasked_store(signal))


class CrossoverRule(NamedTuple):
    """The trend rule: go long when the price crosses above its estimate, and short when below.

    It stays flat until the first crossing on a tradable bar. `min_position` is the signal after a
    crossing down: -1, or 0 with --long-only. `side` is where the price last was: 1 above the
    estimate, -1 below, and 0 until it has first been on either side.
    """

    min_position: float
    signal: float = 0.0
    side: float = 0.0

    def step(self, gap: float, equity: float, live: bool) -> "CrossoverRule":
        """Follow a crossing, and return the next state. `gap` is (price - estimate) / |price|."""
        # A tie keeps the last side, so touching the estimate is not a crossing.
        side = math.copysign(1.0, gap) if abs(gap) > 0 else self.side
        # The side is tracked before trading begins too, so the first tradable bar can cross.
        has_crossed = live & (side * self.side < 0)

        wanted = 1.0 if side > 0 else self.min_position
        signal = wanted if has_crossed else self.signal
        return CrossoverRule(self.min_position, unmasked_store(signal), unmasked_store(side))


class DriftRule(NamedTuple):
    """A rule that trades with a trend filter's score, where `ThresholdRule` trades against one.

    It goes long when score > threshold, and to `min_position` (-1, or 0 with --long-only) when
    score < -threshold. A position closes when the score is back at zero.
    """

    threshold: float
    min_position: float
    signal: float = 0.0

    def step(self, score: float, equity: float, live: bool) -> "DriftRule":
        """Hold, enter or go flat on this bar's score, and return the next state."""
        threshold, min_position, position = self
        holds, enters = _holds_and_enters(position, -score, threshold, 0.0)

        direction = 1.0 if score > 0 else min_position
        entry_or_flat = direction if enters & live else 0.0
        signal = position if holds else entry_or_flat
        return DriftRule(threshold, min_position, unmasked_store(signal))


class PrecomputedRule(NamedTuple):
    """A rule that passes on signals worked out beforehand, which it is given in place of scores."""

    signal: float = 0.0

    def step(self, signal: float, equity: float, live: bool) -> "PrecomputedRule":
        return PrecomputedRule(signal)


BuiltInRule = (
    ThresholdRule
    | ThresholdRuleWithStops
    | LinearRule
    | CrossoverRule
    | DriftRule
    | PrecomputedRule
)


class RunningRule(Protocol):
    """Any rule that Python can step a bar at a time: a built-in one, or a user's."""

    @property
    def signal(self) -> float: ...

    def step(self, score: float, equity: float, live: bool, /) -> "RunningRule": ...


@dispatched
def rule_step(state: BuiltInRule, score: float, equity: float, live: bool) -> BuiltInRule:
    """Call a built-in rule's `step`. Compiled code cannot call the method directly."""
    return state.step(score, equity, live)


@formula
def sleeve_equity(
    previous: float,
    sleeve_profit: float,
    total_profit: float,
    equity: float,
    last_equity: float,
    slots: int,
) -> float:
    """Advance by one bar the equity index of a portfolio's sleeve, which its stop-loss watches.

    The index grows by the sleeve's return on its slot: its own profit, plus an equal share of the
    account's costs and interest. `total_profit` is that of all sleeves, and `equity` and
    `last_equity` are the whole account's.
    """
    shared_income = (equity - last_equity - total_profit) / slots
    return previous * (1 + (sleeve_profit + shared_income) * slots / last_equity)
