"""Missing prices in a portfolio: when a sleeve gives up, and when an order can be filled."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints, dispatched, kernel

# A sleeve can give up once so many bars have lacked a price.
_MISSING_BARS = 5
# No exchange's holiday lasts longer, in calendar days.
_LONGEST_HOLIDAY = 21
# Legs that have had so many partial gaps, and come back from them, are on different calendars.
_GAPS_OF_OTHER_CALENDARS = 3


class Gaps(NamedTuple):
    """Tracks a sleeve's missing prices, to tell a halt from a holiday by earlier bars alone.

    A leg is halted if it lacks five prices that another leg has. Where all legs stop together, or
    often have gaps apart, their market may just be closed, and the sleeve waits longer than any
    holiday.

    Attributes:
        last_complete: The day number of the last bar on which every leg had a price.
        missed_bars: How many bars there have been since.
        partial_bars: On how many of those some leg had a price.
        partial_gaps: How many earlier gaps had such bars.
        has_given_up: 1 if the sleeve has already given up in this gap.
    """

    last_complete: float = math.nan
    missed_bars: float = 0.0
    partial_bars: float = 0.0
    partial_gaps: float = 0.0
    has_given_up: float = 0.0

    def step(self, now: float, priced: int, legs: int) -> tuple["Gaps", bool]:
        """Take in a bar. Return the next state, and whether the sleeve gives up on this bar.

        `now` is the bar's day number, and `priced` is how many of the `legs` have a price on it.
        """
        last_complete, missed_bars, partial_bars, partial_gaps, has_given_up = self
        if priced == legs:
            return Gaps(now, 0.0, 0.0, partial_gaps + (partial_bars > 0), 0.0), False
        if math.isnan(last_complete) or has_given_up:
            return self, False

        missed_bars = missed_bars + 1
        partial_bars = partial_bars + (priced > 0)
        is_halted = partial_bars >= _MISSING_BARS and partial_gaps < _GAPS_OF_OTHER_CALENDARS
        gives_up = is_halted or (
            missed_bars >= _MISSING_BARS and now - last_complete > _LONGEST_HOLIDAY
        )
        next_state = Gaps(last_complete, missed_bars, partial_bars, partial_gaps, 1.0 * gives_up)
        return next_state, gives_up


@dispatched
def _gaps_step(state: Gaps, now: float, priced: int, legs: int) -> tuple[Gaps, bool]:
    """Call `Gaps.step`. Compiled code cannot call the method directly."""
    return state.step(now, priced, legs)


@kernel
def _flag_give_ups(state: Gaps, clock: Floats, priced: Ints, legs: int, out: Bools) -> None:
    """Write to `out` whether a sleeve gives up on each bar, given how many legs are `priced`."""
    for bar in range(len(clock)):
        state, out[bar] = _gaps_step(state, clock[bar], priced[bar], legs)


def give_up_bars(market: Market, legs: Sequence[int], sleeve: Sleeve | None = None) -> Ints:
    """Find the bars on which a sleeve on these legs closes for lack of prices.

    If `sleeve` is a selected pair, only the bars on which it trades are looked at.
    """
    if market.present is None:
        return np.zeros(0, np.int64)

    first = 0
    end = len(market)
    if sleeve is not None and sleeve.term.opens is not None:
        first, end = np.searchsorted(market.clock, [sleeve.term.opens, sleeve.term.closes])
    present = market.present[list(legs), first:end]
    if present.all():
        return np.zeros(0, np.int64)

    gives_up = np.empty(end - first, bool)
    _flag_give_ups(Gaps(), market.clock[first:end], present.sum(axis=0), len(legs), gives_up)
    return first + np.flatnonzero(gives_up)


def fillable_bars(market: Market, sleeves: Sequence[Sleeve]) -> Bools | None:
    """Flag the bars on which each leg's orders can fill, as (leg, bar). None means that all can.

    A leg can be filled where it has a price. Once it is given up for lost, it can also be filled
    until its prices return, since it can only go at its last price.
    """
    if market.present is None:
        return None

    # The bars before a leg's first price are not a gap.
    fillable = market.present | ~np.logical_or.accumulate(market.present, axis=1)
    legs_with_gaps = np.flatnonzero(~fillable.all(axis=1)).tolist()
    if not legs_with_gaps:
        return None

    # A leg can be given up on its own, or by any sleeve that trades it.
    lone_legs = [([leg], None) for leg in legs_with_gaps]
    sleeve_legs = [(sleeve.legs_in(market), sleeve) for sleeve in sleeves]
    for legs, sleeve in [*lone_legs, *sleeve_legs]:
        for bar, leg in product(give_up_bars(market, legs, sleeve), legs):
            is_lost = not market.present[leg, bar + 1 - _MISSING_BARS : bar + 1].any()
            if is_lost:
                fillable[leg, bar:] |= ~np.logical_or.accumulate(market.present[leg, bar:])
    return fillable
