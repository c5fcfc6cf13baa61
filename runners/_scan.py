"""`scan`: test every pair on a formation period, then trade the best on later bars only."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats, Ints
from kalmanbt._errors import InputError, KalmanbtError
from kalmanbt._options import EXECUTION, JOB, SCAN_PAIRS
from kalmanbt.analytics._cointegration import FEWEST_BARS, engle_granger, johansen, pair_p_value
from kalmanbt.analytics._diagnostics import half_life_of_slope
from kalmanbt.analytics._metrics import simple_returns
from kalmanbt.analytics._overfitting import (
    deflated_sharpe,
    overfitting_probability,
    slice_ends,
    slice_sums,
)
from kalmanbt.engines._result import Result
from kalmanbt.feeds._frequency import infer_frequency, instants
from kalmanbt.feeds._load import Progress, on_clock_of, quiet, span
from kalmanbt.feeds._market import align, require_distinct, require_positive, require_same_clock
from kalmanbt.feeds._series import PriceSeries, stamp
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._scan import Scan, scan_report
from kalmanbt.runners import _setup
from kalmanbt.runners.jobs._checkpoint import digest, identity_of
from kalmanbt.runners.jobs._job import Job
from kalmanbt.runners.recipes._recipe import PairsRecipe, Recipe
from kalmanbt.runners.search._grid import MOST_RUNS

_USUAL_FORMATION, _ENOUGH_BARS = 756, 252


@dataclass(frozen=True)
class _TestTask:
    logs: Floats
    lags: int | None

    def pairs(self, start: int, stop: int) -> tuple[Ints, Ints]:
        """Pairs by their number, in the order (0, 1), (0, 2), ..., (1, 2), ..."""
        firsts_at = np.r_[0, np.arange(len(self.logs) - 1, 0, -1).cumsum()]
        numbers = np.arange(start, stop)
        firsts = np.searchsorted(firsts_at, numbers, side="right") - 1
        return firsts, numbers - firsts_at[firsts] + firsts + 1

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        return engle_granger(self.logs, *self.pairs(start, stop), self.lags)


def _formation_bars(calendar: pd.DatetimeIndex, formation: Any) -> int:
    if formation is None:
        bars = min(_USUAL_FORMATION, len(calendar) // 2)
    elif str(formation).isdigit():
        bars = int(formation)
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
    legs: Sequence[PriceSeries], end: pd.Timestamp, least: int
) -> tuple[list[PriceSeries], list[str]]:
    """The symbols that can be tested, judged on the formation period alone."""
    kept, notes = [], []
    for leg in legs:
        early = replace(leg, bars=leg.bars.loc[:end])
        try:
            if len(early.bars) < least:
                raise InputError(
                    f"{leg.symbol} has {len(early.bars)} formation bars of the {least} needed."
                )
            require_positive(early)
            kept.append(early)
        except InputError as error:
            notes.append(f"Left out: {error}")
    if len(kept) < 2:
        raise InputError(" ".join(["A scan needs at least two symbols with prices.", *notes[:3]]))
    return kept, notes


def _pairs_table(
    symbols: Sequence[str], pairs: tuple[Ints, Ints], tested: Floats, least: int
) -> pd.DataFrame:
    """Best first, each pair in the order that tests stronger."""
    from statsmodels.stats.multitest import fdrcorrection

    flip = tested[2] < tested[1]
    p_values = np.where(tested[0] >= least, pair_p_value(tested[1:3]), np.nan)
    q_values, known = np.full_like(p_values, np.nan), ~np.isnan(p_values)
    if known.any():
        q_values[known] = fdrcorrection(p_values[known])[1]
    table = {
        "y": pd.Categorical.from_codes(np.where(flip, pairs[1], pairs[0]), symbols),
        "x": pd.Categorical.from_codes(np.where(flip, pairs[0], pairs[1]), symbols),
        "bars": tested[0].astype(int),
        "statistic": tested[1:3].min(axis=0),
        "statistic_reversed": tested[1:3].max(axis=0),
        "p_value": p_values,
        "q_value": q_values,
        "hedge_ratio": np.where(flip, tested[4], tested[3]),
        "half_life": half_life_of_slope(np.where(flip, tested[6], tested[5])),
    }
    return pd.DataFrame(table).sort_values(["p_value", "statistic_reversed"], ignore_index=True)


def _trade(
    recipe: Recipe, shortlist: pd.DataFrame, legs: Mapping[str, PriceSeries], progress: Progress
) -> tuple[list[Result], list[str]]:
    """The results, and a note for each pair that failed."""
    results, notes = [], []
    for done, pair in enumerate(shortlist.itertuples(), 1):
        try:
            market, own = align([legs[pair.y], legs[pair.x]]), recipe.changed(train=pair.bars)
            _setup.single_runs([own], market)
            result = own.backtest(market)
            results.append(replace(result, notes=result.notes + market.notes))
        except KalmanbtError as error:
            notes.append(
                f"{pair.y}/{pair.x} could not be traded, and its share stays in cash: {error}"
            )
        progress("Trading the best pairs", done, len(shortlist))
    return results, notes


def _calendar(legs: Sequence[PriceSeries]) -> pd.DatetimeIndex:
    """Every date that any symbol has."""
    judged = [leg for leg in legs if len(leg.bars) >= FEWEST_BARS] or legs
    require_same_clock(judged, [infer_frequency(leg.bars.index) for leg in judged])
    return judged[0].bars.index.append([leg.bars.index for leg in judged]).unique().sort_values()


def _test_all(
    legs: Sequence[PriceSeries], formation: pd.DatetimeIndex, options: Mapping[str, Any], job: Job
) -> tuple[pd.DataFrame, list[str]]:
    """Every pair's tests, best first, with Johansen's for the shortlist."""
    least = max(FEWEST_BARS, min(len(formation) // 2, _ENOUGH_BARS))
    usable, notes = _usable(legs, formation[-1], least)
    names = [leg.symbol for leg in usable]
    logs = np.log([leg.bars["close"].reindex(formation).to_numpy() for leg in usable])
    task, count = _TestTask(logs, options["lags"]), math.comb(len(names), 2)
    tested = np.empty((7, count))
    for (_, start, stop), block in job.run("Testing pairs", task, [count], compiled=True):
        tested[:, start:stop] = block
    table = _pairs_table(names, task.pairs(0, count), tested, least)
    table["significant"] = table["q_value"] <= options["fdr"]
    shortlist = _shortlist(table, options["top"]).itertuples()
    both = (logs[[names.index(pair.y), names.index(pair.x)]] for pair in shortlist)
    traces = [johansen(*pair[:, ~np.isnan(pair).any(axis=0)]) for pair in both]
    if not traces:
        raise InputError(
            f"No pair could be tested: each needs {least} common bars on which both move. "
            "Change --formation, or lower --lags."
        )
    return table.join(pd.DataFrame(traces)), notes


def _shortlist(table: pd.DataFrame, top: int) -> pd.DataFrame:
    return table.head(top).dropna(subset="p_value")


def _selection_tests(
    results: Sequence[Result], equity: pd.DataFrame, a_year: float
) -> tuple[float, float]:
    """Deflated Sharpe and overfitting among the traded pairs: only they were seen to trade."""
    sharpes = np.array([result.metrics["sharpe"] for result in results])
    if not np.isfinite(sharpes).any():
        return np.nan, np.nan
    ends = slice_ends(0, len(equity))
    sums = [slice_sums(simple_returns(curve), ends) for curve in equity.to_numpy().T]
    return (
        deflated_sharpe(results[int(np.nanargmax(sharpes))].returns, sharpes, a_year),
        overfitting_probability(np.stack(sums, -1), np.diff(ends, prepend=0).astype(float)),
    )


def scan(
    *symbols: Any,
    data: Any = None,
    formation: Any = None,
    method: Any = "kalman",
    params: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Test all pairs of the symbols, or of everything in `data`, or of the sample.

    `formation` is a number of bars or the last date; by default 756 bars, or half if that is
    fewer. The `top` pairs are trained on it, and each gets an equal share of `cash` afterwards.
    """
    options = _setup.accept(options, SCAN_PAIRS, EXECUTION, JOB, ["top", "fdr", "lags"])
    recipe, *others = _setup.recipes_of(method, PairsRecipe, options, params)
    if others or not isinstance(recipe, PairsRecipe):
        raise InputError("scan trades with one hedge method. Give one, such as kalman.")
    _setup.check_rule(recipe)
    legs = _setup.load(symbols, data, options, progress)
    require_distinct(legs)
    if (count := math.comb(len(legs), 2)) > MOST_RUNS:
        raise InputError(f"That is {count:,} pairs; the limit is {MOST_RUNS:,}. Use fewer symbols.")
    calendar = _calendar(legs)
    bars = _formation_bars(calendar, formation)
    data_hash = digest([(s.symbol, instants(s.bars.index), s.bars.to_numpy()) for s in legs])
    settings = digest([bars, options["lags"], options["top"], options["fdr"], identity_of(recipe)])
    job = Job(options, out, {"data": data_hash, "settings": settings}, 1024, progress)
    table, notes = _test_all(legs, calendar[:bars], options, job)

    shortlist, later = _shortlist(table, options["top"]), calendar[bars:]
    share, by_name = options["cash"] / len(shortlist), {leg.symbol: leg for leg in legs}
    results, failures = _trade(recipe.changed(cash=share), shortlist, by_name, progress or quiet)
    # A pair keeps its last value on dates it has no price, and its share is cash until it starts.
    curves = {"/".join(r.symbols): r.equity.reindex(later).ffill().fillna(share) for r in results}
    equity, a_year = pd.DataFrame(curves, index=later), infer_frequency(calendar).bars_a_year
    deflated, overfitting = _selection_tests(results, equity, a_year)
    equity["portfolio"] = equity.sum(axis=1) + share * (len(shortlist) - len(results))
    ended = [
        f"{name} has no prices after {stamp(r.bars.index[-1])}, and keeps its value from then."
        for name, r in zip(curves, results, strict=True)
        if r.bars.index[-1] < later[-1]
    ]
    found = Scan(
        pairs=table,
        shortlisted=len(shortlist),
        results=results,
        equity=equity,
        formation=calendar[:bars],
        bars_a_year=a_year,
        execution=recipe.execution,
        deflated_sharpe=deflated,
        overfitting=overfitting,
        data_hash=data_hash,
    )
    notes = [*failures, *ended, *notes, *(note for result in results for note in result.notes)]
    notes += [note for leg in legs for note in leg.notes]
    notes += _setup.unused_notes([recipe], options)
    return scan_report(found, options | {"formation": bars, "method": recipe.method.name}, notes)
