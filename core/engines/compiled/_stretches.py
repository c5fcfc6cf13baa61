"""Score sleeves over all their bars, and lay them out as arrays for one compiled loop."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines._scorer import Scorer, failure_note
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.engines.compiled._gaps import give_up_bars
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints, PerLeg, kernel, rebuild_state
from kalmanbt.rules import BuiltInRule, ThresholdRuleWithStops, custom_signals, rule_step

# The row of `Stretches.rules` for a stretch whose signals are already known.
_NO_RULE = (0.0,) * len(ThresholdRuleWithStops._fields)


class ScoredSleeve(NamedTuple):
    """A sleeve whose filter has been run over all its bars, with the scores and weights it gave.

    Attributes:
        sleeve: The sleeve.
        scorer: Its scorer, which has the threshold and whatever was fitted.
        legs: Its symbols' rows in the market.
        bars: The market's bars that all those legs have, within its term. The arrays from `closes`
            on have a column for each.
        training_bars: On how many of the first of those it trains.
        end: The market's bar at which its term is over.
        give_up_bars: The market's bars on which it closes for lack of prices.
        closes: Each leg's closes.
        outputs: All its filter's outputs. They are kept only for a lone sleeve.
        lines: The lines that a report shows of it.
        scores: What its rule looks at.
        weights: Each leg's weights.
    """

    sleeve: Sleeve
    scorer: Scorer
    legs: list[int]
    bars: Ints
    training_bars: int
    end: int
    give_up_bars: Ints
    closes: Floats
    outputs: Floats
    lines: Sequence[Floats]
    scores: Floats
    weights: Floats


class Stretches(NamedTuple):
    """The stretches in which an account's sleeves can trade, as arrays for the compiled loop.

    A stretch lasts from when a sleeve's rule starts flat to a long gap in its prices, or the end of
    its term. The fields up to `rules` have a row for each stretch, in the order in which they open.
    The others have a column for each bar of the first sleeve, then of the second, and so on.

    Attributes:
        sleeves: The number of the stretch's sleeve.
        legs: Its symbols' rows in the market, padded with -1.
        open_bars: The market's bar on which it may first trade.
        end_bars: The market's bar on which it is closed.
        origins: The column at which its sleeve's prices begin.
        starts: The column of its first decision.
        stops: The column after that of its last decision.
        rules: The state of its rule if that has a stop-loss, and otherwise zeros.
        bars: The market's bar that the column stands for.
        rehedges: Whether the position is sized afresh there, even if the signal is the same.
        values: The score, for a stretch that has a row of `rules`, and otherwise the signal.
        weights: Each leg's weight.
        closes: Each leg's close.
    """

    sleeves: Ints
    legs: Ints
    open_bars: Ints
    end_bars: Ints
    origins: Ints
    starts: Ints
    stops: Ints
    rules: Floats
    bars: Ints
    rehedges: Bools
    values: Floats
    weights: Floats
    closes: Floats


class _Stretch(NamedTuple):
    """One period in which a sleeve can trade without a break. `Stretches` describes the fields."""

    sleeve: int
    legs: list[int]
    open_bar: int
    end_bar: int
    origin: int
    start: int
    stop: int
    rule: PerLeg


def _score_sleeve(sleeve: Sleeve, market: Market) -> ScoredSleeve | None:
    """Train and score one sleeve on the bars of its term. None if no bar is left to trade."""
    legs = sleeve.legs_in(market)
    term = sleeve.term
    first, end = np.searchsorted(market.clock, [term.since, term.closes])
    bars = market.shared_bars(legs)
    bars = bars[(bars >= first) & (bars < end)]
    if term.opens is None:
        training_bars = sleeve.first_bar
    else:
        training_bars = int(np.sum(market.clock[bars] < term.opens))
    if len(bars) <= training_bars:
        return None

    closes = market.close[legs]
    if len(bars) != len(market):
        closes = closes.take(bars, axis=1)
    scorer = Scorer(sleeve, closes[:, :training_bars].copy())
    lines, scores, weights = scorer.run(closes)
    # Take the outputs from the scorer, so that a portfolio does not keep them alive.
    outputs = scorer.outputs
    scorer.outputs = np.zeros(0)
    return ScoredSleeve(
        sleeve=sleeve,
        scorer=scorer,
        legs=legs,
        bars=bars,
        training_bars=training_bars,
        end=end,
        give_up_bars=give_up_bars(market, legs, sleeve),
        closes=closes,
        outputs=outputs if market.present is None else np.zeros(0),
        lines=lines,
        scores=scores,
        weights=np.array(weights),
    )


def score_sleeves(
    sleeves: Sequence[Sleeve], market: Market
) -> tuple[list[ScoredSleeve], list[str]]:
    """Score the sleeves that can trade, and return them with any notes.

    In a portfolio, a built-in sleeve that cannot be fitted is left out with a note. For a lone
    sleeve, or one that runs the user's code, the error is raised.
    """
    scored_sleeves = []
    notes = []
    for sleeve in sleeves:
        try:
            scored = _score_sleeve(sleeve, market)
        except InputError as error:
            if sleeve.user_code or not sleeve.symbols:
                raise
            notes.append(failure_note(sleeve, error))
            continue

        if scored is not None:
            scored_sleeves.append(scored)
            if sleeve.symbols:
                notes += [f"{sleeve.name}: {note}" for note in scored.scorer.notes]
    return scored_sleeves, notes


@kernel
def _run_rule(rule: BuiltInRule, scores: Floats, first_live: int) -> None:
    """Overwrite each score with the signal of a built-in rule that has no stop-loss."""
    for index in range(len(scores)):
        rule = rule_step(rule, scores[index], 1.0, index >= first_live)
        scores[index] = rule.signal


def _precompute_signals(scored: ScoredSleeve, scores: Floats, first_live: int) -> PerLeg:
    """Turn a stretch's scores into signals in place, and return its row of `Stretches.rules`.

    A rule with a stop-loss must wait for the account's equity. Its scores are left as they are, and
    its starting state is returned.
    """
    rule = scored.sleeve.rule
    if rule.code is not None:
        runs = [(dict[str, object](), scores[first_live:])]
        scores[first_live:] = custom_signals(rule.code, runs, rule.min_position)[0]
        return _NO_RULE

    state = rule.built_in(scored.scorer.threshold)
    if isinstance(state, ThresholdRuleWithStops) and rule.settings.stop_loss:
        return tuple(map(float, state))
    _run_rule(rebuild_state(state, map(float, state)), scores, first_live)
    return _NO_RULE


def _split_at_gaps(scored: ScoredSleeve, start: int) -> Iterator[tuple[int, int, int, int]]:
    """Split a sleeve's bars at its long gaps, and yield the bounds of each part that can trade.

    The first three bounds are indexes into `scored.bars`: where the rule starts, where it may first
    trade, and where it stops. The fourth is the market's bar on which the part is closed.
    """
    first_tradable = scored.bars[scored.training_bars]
    gaps = scored.give_up_bars[scored.give_up_bars > first_tradable]
    end_bars = [*gaps.tolist(), scored.end]
    stops = np.searchsorted(scored.bars, end_bars).tolist()
    account_start = int(np.searchsorted(scored.bars, start))
    for begin, stop, end_bar in zip([0, *stops], stops, end_bars, strict=False):
        first_live = max(scored.training_bars, begin, account_start)
        if first_live < stop:
            yield begin, first_live, stop, end_bar


def stretches_of(sleeves: Sequence[ScoredSleeve], start: int) -> Stretches | None:
    """Lay scored sleeves out as `Stretches`, or return None if none of them can trade.

    `start` is the account's first bar.
    """
    most_legs = max((len(scored.legs) for scored in sleeves), default=1)
    origins = np.cumsum([0, *(len(scored.bars) for scored in sleeves)]).tolist()
    column_count = origins[-1]
    values = np.empty(column_count)
    # A padded leg has no weight, and a price of 1.
    weights = np.zeros((most_legs, column_count))
    closes = np.ones((most_legs, column_count))

    rows = []
    for number, scored in enumerate(sleeves):
        origin = origins[number]
        columns = slice(origin, origins[number + 1])
        leg_count = len(scored.legs)
        values[columns] = scored.scores
        weights[:leg_count, columns] = scored.weights
        closes[:leg_count, columns] = scored.closes

        padded_legs = scored.legs + [-1] * (most_legs - leg_count)
        for begin, first_live, stop, end_bar in _split_at_gaps(scored, start):
            rule = _precompute_signals(scored, values[columns][begin:stop], first_live - begin)
            stretch = _Stretch(
                sleeve=number,
                legs=padded_legs,
                open_bar=scored.bars[first_live],
                end_bar=end_bar,
                origin=origin,
                start=origin + first_live,
                stop=origin + stop,
                rule=rule,
            )
            rows.append(stretch)
    if not rows:
        return None

    rows.sort(key=lambda stretch: stretch.open_bar)
    by_stretch = map(np.array, zip(*rows, strict=True))
    bars = np.concatenate([scored.bars for scored in sleeves])
    rehedges = np.repeat([scored.sleeve.rule.rehedges for scored in sleeves], np.diff(origins))
    return Stretches._make([*by_stretch, bars, rehedges, values, weights, closes])


def scripted_stretch(
    closes: Floats, signals: Floats, weights: Floats, rehedges: Bools, first_bar: int
) -> Stretches:
    """Make one stretch, over all legs and bars, of signals and weights that are already known."""
    bars = len(signals)
    stretch = _Stretch(
        sleeve=0,
        legs=list(range(len(closes))),
        open_bar=first_bar,
        end_bar=bars,
        origin=0,
        start=first_bar,
        stop=bars,
        rule=_NO_RULE,
    )
    by_stretch = (np.array([value]) for value in stretch)
    by_bar = np.arange(bars), rehedges, *map(np.ascontiguousarray, (signals, weights, closes))
    return Stretches._make([*by_stretch, *by_bar])
