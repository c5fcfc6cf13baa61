"""Sleeves stepped over all their bars beforehand, and laid out as arrays for one compiled loop."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines._scorer import Scorer, failure_note
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.engines.compiled._gaps import give_up_bars
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints, PerLeg, kernel, remade
from kalmanbt.rules import BuiltInRule, ThresholdRuleWithStops, custom_signals, rule_step

_NO_STOP = (0.0,) * len(ThresholdRuleWithStops._fields)


class ScoredSleeve(NamedTuple):
    """A sleeve on the `bars` that all its `legs` have, of which it trains on the first `training`.

    The other arrays have a column for each of those bars. At the market's bar `end` it is over, and
    on those in `gives_up` it closes for lack of prices. Only a lone sleeve keeps all its filter's
    `outputs`.
    """

    sleeve: Sleeve
    scorer: Scorer
    legs: list[int]
    bars: Ints
    training: int
    end: int
    gives_up: Ints
    closes: Floats
    outputs: Floats
    shown: Sequence[Floats]
    scores: Floats
    weights: Floats


class Stretches(NamedTuple):
    """A stretch lasts from when a sleeve's rule starts flat to a long gap, or the end of its term.

    These have a row for each stretch, in the order in which they open: its sleeve's number and
    `legs`, padded with -1; the bars on which it `opens` and `ends`; the places at which its prices
    begin (`origins`) and its decisions begin and end (`starts`, `stops`); and its stop-loss rule,
    or zeros where `values` holds signals and not scores. The others have a column for each place,
    which is one bar of one sleeve.
    """

    sleeves: Ints
    legs: Ints
    opens: Ints
    ends: Ints
    origins: Ints
    starts: Ints
    stops: Ints
    rules: Floats
    bars: Ints
    rehedges: Bools
    values: Floats
    weights: Floats
    closes: Floats


def _scored(sleeve: Sleeve, market: Market) -> ScoredSleeve | None:
    legs, term = sleeve.legs_in(market), sleeve.term
    first, end = np.searchsorted(market.clock, [term.since, term.closes])
    bars = market.shared_bars(legs)
    bars = bars[(bars >= first) & (bars < end)]
    training = (
        sleeve.first_bar if term.opens is None else int(np.sum(market.clock[bars] < term.opens))
    )
    if len(bars) <= training:
        return None
    closes = market.close[legs]
    closes = closes if len(bars) == len(market) else closes.take(bars, axis=1)
    scorer = Scorer(sleeve, closes[:, :training].copy())
    shown, scores, weights = scorer.run(closes)
    outputs, scorer.outputs = scorer.outputs, np.zeros(0)
    return ScoredSleeve(
        sleeve,
        scorer,
        legs,
        bars,
        training,
        end,
        give_up_bars(market, legs, sleeve),
        closes,
        outputs if market.present is None else np.zeros(0),
        shown,
        scores,
        np.array(weights),
    )


def score_sleeves(
    sleeves: Sequence[Sleeve], market: Market
) -> tuple[list[ScoredSleeve], list[str]]:
    """Those that can trade, and notes. One that cannot be fitted leaves a portfolio's others be."""
    scored, notes = [], []
    for sleeve in sleeves:
        try:
            if found := _scored(sleeve, market):
                scored.append(found)
                notes += [f"{sleeve.name}: {note}" for note in found.scorer.notes if sleeve.symbols]
        except InputError as error:
            if sleeve.user_code or not sleeve.symbols:
                raise
            notes.append(failure_note(sleeve, error))
    return scored, notes


@kernel
def _signals(rule: BuiltInRule, scores: Floats, first_live: int) -> None:
    for place in range(len(scores)):
        rule = rule_step(rule, scores[place], 1.0, place >= first_live)
        scores[place] = rule.signal


def _decide(scored: ScoredSleeve, scores: Floats, first_live: int) -> PerLeg:
    """Turn scores into signals in place. A stop-loss must wait for the account, and is returned."""
    rule = scored.sleeve.rule
    if rule.code is not None:
        runs = [(dict[str, object](), scores[first_live:])]
        scores[first_live:] = custom_signals(rule.code, runs, rule.min_position)[0]
        return _NO_STOP
    state = rule.built_in(scored.scorer.threshold)
    if isinstance(state, ThresholdRuleWithStops) and rule.settings.stop_loss:
        return tuple(map(float, state))
    _signals(remade(state, map(float, state)), scores, first_live)
    return _NO_STOP


def _spans(scored: ScoredSleeve, start: int) -> Iterator[tuple[int, int, int, int]]:
    """Between long gaps: where the rule starts, may first trade and stops, and its last bar."""
    ends = [*scored.gives_up[scored.gives_up > scored.bars[scored.training]].tolist(), scored.end]
    stops = np.searchsorted(scored.bars, ends).tolist()
    for begin, stop, end in zip([0, *stops], stops, ends, strict=False):
        live = max(scored.training, begin, int(np.searchsorted(scored.bars, start)))
        if live < stop:
            yield begin, live, stop, end


def stretches_of(sleeves: Sequence[ScoredSleeve], start: int) -> Stretches | None:
    """None if no sleeve can trade. `start` is the account's first bar."""
    width = max((len(scored.legs) for scored in sleeves), default=1)
    origins = np.cumsum([0, *(len(scored.bars) for scored in sleeves)]).tolist()
    places, rows = origins[-1], []
    values, weights, closes = np.empty(places), np.zeros((width, places)), np.ones((width, places))
    for number, scored in enumerate(sleeves):
        origin, own, count = origins[number], slice(*origins[number : number + 2]), len(scored.legs)
        values[own], weights[:count, own] = scored.scores, scored.weights
        closes[:count, own], legs = scored.closes, scored.legs + [-1] * (width - count)
        for begin, live, stop, end in _spans(scored, start):
            rule = _decide(scored, values[own][begin:stop], live - begin)
            bars = scored.bars[live], end
            spans = origin, origin + live, origin + stop
            rows.append((number, legs, *bars, *spans, rule))
    if not rows:
        return None
    columns = map(np.array, zip(*sorted(rows, key=lambda row: row[2]), strict=True))
    every_bar = np.concatenate([scored.bars for scored in sleeves])
    rehedges = np.repeat([scored.sleeve.rule.rehedges for scored in sleeves], np.diff(origins))
    return Stretches._make([*columns, every_bar, rehedges, values, weights, closes])


def scripted_stretch(
    closes: Floats, signals: Floats, weights: Floats, rehedges: Bools, first_bar: int
) -> Stretches:
    """Of signals that were worked out beforehand, on every leg and bar."""
    bars = len(signals)
    row = (0, list(range(len(closes))), first_bar, bars, 0, first_bar, bars, _NO_STOP)
    places = np.arange(bars), rehedges, *map(np.ascontiguousarray, (signals, weights, closes))
    return Stretches._make([*(np.array([each]) for each in row), *places])
