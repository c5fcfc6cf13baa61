"""Test every pair of a universe on its formation period."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.analytics import (
    FEWEST_BARS,
    PairTests,
    engle_granger,
    half_life_of_slope,
    johansen,
    largest_p_value,
    numbered_pairs,
    q_values,
)
from kalmanbt.feeds import PriceSeries, instants, not_positive, on_clock_of, span
from kalmanbt.jobs import Job
from kalmanbt.numerics import Floats, Ints
from kalmanbt.settings import SearchSettings

_USUAL_FORMATION, _ENOUGH_BARS = 756, 252
# Pairs in a unit of work, each of which begins with some for every symbol.
PAIRS_A_BLOCK = 1 << 16


def _block(logs: Floats, lags: int | None, part: int, start: int, stop: int) -> Floats:
    return engle_granger(logs, *numbered_pairs(len(logs), start, stop), lags).rows


def formation_bars(calendar: pd.DatetimeIndex, formation: object) -> int:
    if formation is None:
        bars = min(_USUAL_FORMATION, len(calendar) // 2)
    elif str(formation).isdecimal():
        bars = int(str(formation))
    else:
        end = on_clock_of(span(str(formation), "formation")[1], calendar)
        bars = int(calendar.searchsorted(end, side="right"))
    if not FEWEST_BARS <= bars <= len(calendar) - 2:
        raise InputError(
            f"--formation covers {bars} of {len(calendar)} bars. At least {FEWEST_BARS} are needed "
            "to test on, and 2 later ones to trade. Give a number of bars, or the last date."
        )
    return bars


def _usable(
    legs: Sequence[PriceSeries], formation: pd.DatetimeIndex, least: int
) -> tuple[dict[str, Floats], list[str]]:
    """The closes of the symbols that can be tested, judged on the formation period alone."""
    kept, notes, wanted = {}, [], instants(formation)
    for leg in legs:
        own = instants(leg.bars.index)
        places = own.searchsorted(wanted).clip(max=len(own) - 1)
        is_there = own[places] == wanted
        closes = np.where(is_there, leg.bars["close"].to_numpy()[places], np.nan)
        if (bars := int(is_there.sum())) < least:
            notes.append(f"Left out: {leg.symbol} has {bars} formation bars of the {least} needed.")
        elif len(bad := np.flatnonzero(closes <= 0)):
            notes.append(f"Left out: {not_positive(leg.symbol, closes[bad[0]], formation[bad[0]])}")
        else:
            kept[leg.symbol] = closes
    if len(kept) < 2:
        raise InputError(" ".join(["A scan needs at least two symbols with prices.", *notes[:3]]))
    return kept, notes


def _pairs_table(
    symbols: Sequence[str], pairs: tuple[Ints, Ints], tested: PairTests, least: int
) -> pd.DataFrame:
    """Best first, each pair in the order that tests stronger."""
    flip = tested.statistics[1] < tested.statistics[0]
    p_values = np.where(tested.bars >= least, largest_p_value(tested.statistics), np.nan)
    table = {
        "y": pd.Categorical.from_codes(np.where(flip, pairs[1], pairs[0]), symbols),
        "x": pd.Categorical.from_codes(np.where(flip, pairs[0], pairs[1]), symbols),
        "bars": tested.bars.astype(int),
        "statistic": tested.statistics.min(axis=0),
        "statistic_reversed": tested.statistics.max(axis=0),
        "p_value": p_values,
        "q_value": q_values(p_values),
        "hedge_ratio": np.choose(flip, tested.hedge_ratios),
        "half_life": half_life_of_slope(np.choose(flip, tested.slopes)),
    }
    return pd.DataFrame(table).sort_values(["p_value", "statistic_reversed"], ignore_index=True)


def test_all(
    legs: Sequence[PriceSeries], formation: pd.DatetimeIndex, settings: SearchSettings, job: Job
) -> tuple[pd.DataFrame, list[str]]:
    """Every pair's tests, best first, with Johansen's for the shortlist."""
    least = max(FEWEST_BARS, min(len(formation) // 2, _ENOUGH_BARS))
    usable, notes = _usable(legs, formation, least)
    names, logs = list(usable), np.log(list(usable.values()))
    task, count = partial(_block, logs, settings.lags), math.comb(len(names), 2)
    blocks = dict(job.run("Testing pairs", task, [count]))
    tested = [blocks[block] for block in sorted(blocks)]
    table = _pairs_table(
        names, numbered_pairs(len(names), 0, count), PairTests.of(np.hstack(tested)), least
    )
    table["significant"] = table["q_value"] <= settings.fdr
    shortlist = shortlist_of(table, settings.top).itertuples()
    both = (logs[[names.index(pair.y), names.index(pair.x)]] for pair in shortlist)
    traces = [johansen(pair[:, ~np.isnan(pair).any(axis=0)]) for pair in both]
    if not traces:
        raise InputError(
            f"No pair could be tested: each needs {least} common bars on which both move. "
            "Change --formation, or lower --lags."
        )
    return table.join(pd.DataFrame(traces)), notes


def shortlist_of(table: pd.DataFrame, top: int) -> pd.DataFrame:
    return table.head(top).dropna(subset="p_value")
