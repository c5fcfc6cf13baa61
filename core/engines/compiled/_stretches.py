"""A portfolio's sleeves, stepped over all their bars beforehand, as flat arrays for the kernel."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines._scorer import MOST_MISSING, Scorer, Seat
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Ints, kernel
from kalmanbt.rules import VOLATILITY_BARS, BuiltInRule, StoppedRule, custom_signals, rule_step

_RULE_FIELDS = len(StoppedRule._fields)


class Tracks(NamedTuple):
    """A track is a sleeve from when its rule starts flat to when it is closed.

    These have a row for each track, in order of their `opens`: its `legs`, padded with -1; the
    bars on which it `opens` and `ends`; the places at which its prices begin (`origins`) and its
    decisions begin and end (`starts`, `stops`); and its stop-loss rule, or zeros where `values`
    holds signals and not scores. The others have a column for each place: a bar that all legs have.
    """

    legs: Ints
    opens: Ints
    ends: Ints
    origins: Ints
    starts: Ints
    stops: Ints
    rehedges: Ints
    rules: Floats
    bars: Ints
    values: Floats
    weights: Floats
    closes: Floats


@kernel
def _signals(rule: BuiltInRule, scores: Floats, first_live: int, out: Floats) -> None:
    for place in range(len(scores)):
        rule = rule_step(rule, scores[place], 1.0, place >= first_live)
        out[place] = rule.signal


def _decisions(
    seat: Seat, scorer: Scorer, scores: Floats, first_live: int
) -> tuple[Floats, Floats]:
    """The rule's row, and the values. Only a stop-loss has to wait for the account."""
    plan, signals = seat.sleeve.rule, np.zeros(len(scores))
    if plan.code is not None:
        runs = [(dict[str, object](), scores[first_live:])]
        signals[first_live:] = custom_signals(plan.code, runs, plan.least_position)[0]
        return np.zeros(_RULE_FIELDS), signals
    rule = plan.built_in(scorer.threshold)
    if isinstance(rule, StoppedRule) and plan.settings.stop_loss:
        return np.array(rule, float), scores
    _signals(type(rule)(*map(float, rule)), scores, first_live, signals)
    return np.zeros(_RULE_FIELDS), signals


def _tracks(seat: Seat, market: Market, start: int, width: int) -> Iterator[Tracks]:
    """One for each stretch between long gaps, with places counted from the seat's first."""
    assert market.present is not None
    legs, clock = [market.symbols.index(symbol) for symbol in seat.symbols], market.clock
    first, end = np.searchsorted(clock, [seat.since, seat.closes])
    bars = first + np.flatnonzero(market.present[legs, first:end].all(axis=0))
    training = (
        seat.sleeve.first_bar if seat.opens is None else int(np.sum(clock[bars] < seat.opens))
    )
    if len(bars) <= training:
        return
    closes, weights = np.ones((width, len(bars))), np.zeros((width, len(bars)))
    closes[: len(legs)] = market.close[np.ix_(legs, bars)]
    scorer = Scorer(seat, closes[: len(legs), :training].copy())
    scores, weights[: len(legs)] = scorer.run(closes[: len(legs)])
    gaps = np.flatnonzero(np.diff(bars) > MOST_MISSING) + 1
    for begin, stop in pairwise([0, *gaps[gaps > training].tolist(), len(bars)]):
        live = max(training, begin, int(np.searchsorted(bars, start)))
        if live < stop:
            own = slice(max(live - VOLATILITY_BARS, 0), stop)
            rule, values = _decisions(seat, scorer, scores[begin:stop], live - begin)
            ends = min(bars[stop - 1] + MOST_MISSING, end)
            yield Tracks(
                np.array([legs + [-1] * (width - len(legs))]),
                np.array([bars[live]]),
                np.array([ends]),
                np.array([0]),
                np.array([live - own.start]),
                np.array([stop - own.start]),
                np.array([int(seat.sleeve.rule.rehedges)]),
                rule[np.newaxis],
                bars[own],
                np.r_[np.zeros(live - own.start), values[live - begin :]],
                weights[:, own],
                closes[:, own],
            )


def tracks_of(seats: Sequence[Seat], market: Market, start: int) -> Tracks | None:
    """None if no sleeve can trade. `start` is the account's first bar."""
    width, found = max((len(seat.symbols) for seat in seats), default=1), []
    for seat in seats:
        try:
            found += list(_tracks(seat, market, start, width))
        except InputError:  # The run through Backtrader says which, and why.
            if seat.sleeve.user_code:
                raise
    if not found:
        return None
    found.sort(key=lambda track: track.opens[0])
    fields = dict(zip(Tracks._fields, zip(*found, strict=True), strict=True))
    joined = Tracks(
        *(
            np.concatenate(parts, axis=int(name in ("weights", "closes")))
            for name, parts in fields.items()
        )
    )
    origins = np.cumsum([0, *(len(track.bars) for track in found[:-1])])
    return joined._replace(
        origins=origins, starts=origins + joined.starts, stops=origins + joined.stops
    )
