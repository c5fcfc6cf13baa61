"""Test every pair of a scan's symbols for cointegration, on the bars of its formation period."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.analytics import (
    FEWEST_COINTEGRATION_BARS,
    PairTests,
    engle_granger,
    half_life_of_slope,
    johansen_summary,
    largest_p_value,
    numbered_pairs,
    q_values,
)
from kalmanbt.feeds import (
    PriceSeries,
    match_timezone,
    not_positive_error,
    parse_date_span,
    to_datetime64,
)
from kalmanbt.jobs import Job
from kalmanbt.numerics import Floats, Ints
from kalmanbt.settings import SearchSettings

# The default formation period is this many bars, or half of the history if that is less.
_DEFAULT_FORMATION_BARS = 756
# A pair is tested if it has prices on half of the formation period, or on this many bars.
_ENOUGH_BARS = 252
# Pairs in one block of a job. It is large, since each block begins with work for every symbol.
PAIRS_PER_BLOCK = 1 << 16


def _test_block(log_closes: Floats, lags: int | None, part: int, start: int, stop: int) -> Floats:
    """Run the Engle-Granger test on the pairs numbered from `start` up to `stop`.

    Return the statistics, with one column for each pair.
    """
    firsts, seconds = numbered_pairs(len(log_closes), start, stop)
    return engle_granger(log_closes, firsts, seconds, lags).rows


def formation_bars(calendar: pd.DatetimeIndex, formation: object) -> int:
    """Count the bars in a scan's --formation, which is a number of bars, its last date, or None."""
    if formation is None:
        bars = min(_DEFAULT_FORMATION_BARS, len(calendar) // 2)
    elif str(formation).isdecimal():
        bars = int(str(formation))
    else:
        _, end = parse_date_span(str(formation), "formation")
        bars = int(calendar.searchsorted(match_timezone(end, calendar), side="right"))

    if not FEWEST_COINTEGRATION_BARS <= bars <= len(calendar) - 2:
        raise InputError(
            f"--formation covers {bars} of {len(calendar)} bars. "
            f"At least {FEWEST_COINTEGRATION_BARS} are needed "
            "to test on, and 2 later ones to trade. Give a number of bars, or the last date."
        )
    return bars


def _testable_closes(
    legs: Sequence[PriceSeries], formation: pd.DatetimeIndex, min_bars: int
) -> tuple[dict[str, Floats], list[str]]:
    """Return each testable symbol's closes on the formation dates, and a note on each other symbol.

    A symbol needs `min_bars` closes on those dates, all positive. Later bars play no part. A date
    that it lacks is NaN.
    """
    closes_by_symbol = {}
    notes = []
    formation_times = to_datetime64(formation)
    for leg in legs:
        times = to_datetime64(leg.bars.index)
        positions = times.searchsorted(formation_times).clip(max=len(times) - 1)
        has_bar = times[positions] == formation_times
        closes = np.where(has_bar, leg.bars["close"].to_numpy()[positions], np.nan)

        bars = int(has_bar.sum())
        bad_bars = np.flatnonzero(closes <= 0)
        if bars < min_bars:
            notes.append(
                f"Left out: {leg.symbol} has {bars} formation bars of the {min_bars} needed."
            )
        elif len(bad_bars):
            bad_bar = bad_bars[0]
            problem = not_positive_error(leg.symbol, closes[bad_bar], formation[bad_bar])
            notes.append(f"Left out: {problem}")
        else:
            closes_by_symbol[leg.symbol] = closes

    if len(closes_by_symbol) < 2:
        raise InputError(" ".join(["A scan needs at least two symbols with prices.", *notes[:3]]))
    return closes_by_symbol, notes


def _pairs_table(
    symbols: Sequence[str], pairs: tuple[Ints, Ints], tests: PairTests, min_bars: int
) -> pd.DataFrame:
    """Tabulate the pairs' tests, with the lowest p-value first.

    Each pair is tested both ways round. `y` on `x` is the way with the stronger statistic, but the
    p-value is that of the weaker. It is NaN for a pair with fewer than `min_bars` common bars.
    """
    firsts, seconds = pairs
    is_reversed = tests.statistics[1] < tests.statistics[0]
    p_values = np.where(tests.bars >= min_bars, largest_p_value(tests.statistics), np.nan)
    table = {
        "y": pd.Categorical.from_codes(np.where(is_reversed, seconds, firsts), symbols),
        "x": pd.Categorical.from_codes(np.where(is_reversed, firsts, seconds), symbols),
        "bars": tests.bars.astype(int),
        "statistic": tests.statistics.min(axis=0),
        "statistic_reversed": tests.statistics.max(axis=0),
        "p_value": p_values,
        "q_value": q_values(p_values),
        "hedge_ratio": np.choose(is_reversed, tests.hedge_ratios),
        "half_life": half_life_of_slope(np.choose(is_reversed, tests.slopes)),
    }
    return pd.DataFrame(table).sort_values(["p_value", "statistic_reversed"], ignore_index=True)


def scan_pairs(
    legs: Sequence[PriceSeries], formation: pd.DatetimeIndex, settings: SearchSettings, job: Job
) -> tuple[pd.DataFrame, list[str]]:
    """Test every pair of the legs for cointegration on the `formation` dates.

    Return a table with a row for each pair, best first, and notes on the symbols left out. All the
    pairs get the Engle-Granger test, and the shortlist gets Johansen's too.
    """
    min_bars = max(FEWEST_COINTEGRATION_BARS, min(len(formation) // 2, _ENOUGH_BARS))
    closes, notes = _testable_closes(legs, formation, min_bars)
    symbols = list(closes)
    log_closes = np.log(list(closes.values()))

    pair_count = math.comb(len(symbols), 2)
    task = partial(_test_block, log_closes, settings.lags)
    blocks = dict(job.run("Testing pairs", task, [pair_count]))
    in_order = [blocks[block] for block in sorted(blocks)]
    table = _pairs_table(
        symbols,
        numbered_pairs(len(symbols), 0, pair_count),
        PairTests.from_rows(np.hstack(in_order)),
        min_bars,
    )
    table["significant"] = table["q_value"] <= settings.fdr

    johansen_tests = []
    for row in shortlist_of(table, settings.top).itertuples():
        logs = log_closes[[symbols.index(row.y), symbols.index(row.x)]]
        both_priced = ~np.isnan(logs).any(axis=0)
        johansen_tests.append(johansen_summary(logs[:, both_priced]))
    if not johansen_tests:
        raise InputError(
            f"No pair could be tested: each needs {min_bars} common bars on which both move. "
            "Change --formation, or lower --lags."
        )
    return table.join(pd.DataFrame(johansen_tests)), notes


def shortlist_of(table: pd.DataFrame, top: int) -> pd.DataFrame:
    """Return the `top` rows of a scan's table of pairs, without any that could not be tested."""
    return table.head(top).dropna(subset="p_value")
