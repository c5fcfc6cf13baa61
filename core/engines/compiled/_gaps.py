"""Missing prices in a portfolio: when a sleeve gives up, and when an order can be filled."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints, dispatched, kernel

MOST_MISSING = 5
# No exchange's holiday lasts longer, in calendar days.
_LONGEST_HOLIDAY = 21
# Legs that have parted and met again this often are on different calendars.
_OTHER_CALENDARS = 3


class Gaps(NamedTuple):
    """Tells a halt from a holiday, by earlier bars alone.

    A leg is halted if it lacks five prices that another leg has. Where all legs stop together, or
    often part, their market may just be closed, and the sleeve waits longer than any holiday.
    """

    last_whole: float = math.nan
    missed: float = 0.0
    parted: float = 0.0
    partings: float = 0.0
    is_over: float = 0.0

    def step(self, now: float, priced: int, legs: int) -> tuple["Gaps", bool]:
        """Also whether the sleeve gives up on this bar, on which so many legs are `priced`."""
        last_whole, missed, parted, partings, is_over = self
        if priced == legs:
            return Gaps(now, 0.0, 0.0, partings + (parted > 0), 0.0), False
        if math.isnan(last_whole) or is_over:
            return self, False
        missed, parted = missed + 1, parted + (priced > 0)
        is_halted = parted >= MOST_MISSING and partings < _OTHER_CALENDARS
        gives_up = is_halted or (missed >= MOST_MISSING and now - last_whole > _LONGEST_HOLIDAY)
        return Gaps(last_whole, missed, parted, partings, 1.0 * gives_up), gives_up


@dispatched
def _gaps_step(state: Gaps, now: float, priced: int, legs: int) -> tuple[Gaps, bool]:
    return state.step(now, priced, legs)


@kernel
def _mark_giving_up(state: Gaps, clock: Floats, priced: Ints, legs: int, out: Bools) -> None:
    for bar in range(len(clock)):
        state, out[bar] = _gaps_step(state, clock[bar], priced[bar], legs)


def give_up_bars(market: Market, legs: Sequence[int], sleeve: Sleeve | None = None) -> Ints:
    """The bars on which a sleeve on these legs closes for lack of prices."""
    first, end = 0, len(market)
    if sleeve is not None and sleeve.term.opens is not None:
        first, end = np.searchsorted(market.clock, [sleeve.term.opens, sleeve.term.closes])
    if market.present is None or (present := market.present[list(legs), first:end]).all():
        return np.zeros(0, np.int64)
    out = np.empty(end - first, bool)
    _mark_giving_up(Gaps(), market.clock[first:end], present.sum(axis=0), len(legs), out)
    return first + np.flatnonzero(out)


def fillable_bars(market: Market, sleeves: Sequence[Sleeve]) -> Bools | None:
    """As (leg, bar), or None for all: those with a price, and those once it is given up for lost.

    A lost leg can only go at its last price.
    """
    if market.present is None:
        return None
    fillable = market.present | ~np.logical_or.accumulate(market.present, axis=1)
    if not (gappy := np.flatnonzero(~fillable.all(axis=1)).tolist()):
        return None
    watched = [([leg], None) for leg in gappy] + [(each.legs_in(market), each) for each in sleeves]
    for legs, sleeve in watched:
        for bar, leg in product(give_up_bars(market, legs, sleeve), legs):
            if not market.present[leg, bar + 1 - MOST_MISSING : bar + 1].any():
                fillable[leg, bar:] |= ~np.logical_or.accumulate(market.present[leg, bar:])
    return fillable
