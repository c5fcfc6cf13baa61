"""Trade a scan's shortlist on the bars after its formation period."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt._errors import KalmanbtError
from kalmanbt.analytics._metrics import simple_returns
from kalmanbt.analytics._overfitting import (
    deflated_sharpe,
    overfitting_probability,
    slice_ends,
    slice_sums,
)
from kalmanbt.engines._result import Result
from kalmanbt.feeds._load import Progress
from kalmanbt.feeds._market import align
from kalmanbt.feeds._series import PriceSeries, stamp
from kalmanbt.reports.pages._scan import Traded
from kalmanbt.runners.recipes._recipe import SleeveRecipe


def _backtests(
    recipe: SleeveRecipe,
    shortlist: pd.DataFrame,
    legs: Mapping[str, PriceSeries],
    progress: Progress,
) -> tuple[list[Result], list[str]]:
    """The results, and a note for each pair that failed."""
    results, notes = [], []
    for done, pair in enumerate(shortlist.itertuples(), 1):
        try:
            market = align([legs[pair.y], legs[pair.x]])
            own = replace(recipe, sleeve=replace(recipe.sleeve, first_bar=int(pair.bars)))
            own.require_single(market)
            result = own.backtest(market)
            results.append(replace(result, notes=result.notes + market.notes))
        except KalmanbtError as error:
            notes.append(
                f"{pair.y}/{pair.x} could not be traded, and its share stays in cash: {error}"
            )
        progress("Trading the best pairs", done, len(shortlist))
    return results, notes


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


def trade_shortlist(
    recipe: SleeveRecipe,
    shortlist: pd.DataFrame,
    legs: Sequence[PriceSeries],
    later: pd.DatetimeIndex,
    bars_a_year: float,
    progress: Progress,
) -> Traded:
    """Each pair gets an equal share of the cash."""
    share, by_name = recipe.account.cash / len(shortlist), {leg.symbol: leg for leg in legs}
    results, failures = _backtests(recipe.on(cash=share), shortlist, by_name, progress)
    # A pair keeps its last value on dates it has no price, and its share is cash until it starts.
    curves = {"/".join(r.symbols): r.equity.reindex(later).ffill().fillna(share) for r in results}
    equity = pd.DataFrame(curves, index=later)
    deflated, overfitting = _selection_tests(results, equity, bars_a_year)
    portfolio = equity.sum(axis=1) + share * (len(shortlist) - len(results))
    ended = [
        f"{name} has no prices after {stamp(r.bars.index[-1])}, and keeps its value from then."
        for name, r in zip(curves, results, strict=True)
        if r.bars.index[-1] < later[-1]
    ]
    return Traded(
        results, equity.assign(portfolio=portfolio), deflated, overfitting, failures + ended
    )
