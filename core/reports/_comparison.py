"""The results of several methods on one market, from which most reports are made."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge, stale_notes
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS, AccountSettings

# These stand where a method's name would: the baseline, and the two accounts of a walk-forward.
BUY_AND_HOLD = "buy-and-hold"
WALK_FORWARD = "walk-forward"
FIXED = "fixed"

_COLOURS = {name: method.colour for name, method in (HEDGE_METHODS | TREND_METHODS).items()}
_COLOURS |= {BUY_AND_HOLD: "#777777", WALK_FORWARD: "#0072B2", FIXED: "#D55E00"}
_SPARE_COLOURS = ("#6A3D9A", "#8C564B", "#222222", "#999933", "#882255")


def colour_of(method: str, all_methods: Sequence[str]) -> str:
    """Return a method's colour in charts.

    A built-in method always has the same colour. Users' methods take the spare colours, in the
    order in which `all_methods` lists them.
    """
    if method in _COLOURS:
        return _COLOURS[method]
    user_methods = [name for name in all_methods if name not in _COLOURS]
    return _SPARE_COLOURS[user_methods.index(method) % len(_SPARE_COLOURS)]


def _has_values(line: Floats) -> bool:
    # The last value nearly always settles it, which spares reading a long line.
    return not (np.isnan(line[-1]) and np.isnan(line).all())


@dataclass(frozen=True)
class Evidence:
    """The tables behind a verdict, from resampling the backtests and running them again.

    Attributes:
        differences: For every two methods, the better one's lead in Sharpe and its 95% interval.
        by_cost: Total returns, with a row for each cost in bps and a column for each method re-run.
        by_delay: Total returns likewise, with a row for each delay in bars from signal to fill.
        luck: The Sharpe ratio of each method on each simulated history.
    """

    differences: pd.DataFrame
    by_cost: pd.DataFrame
    by_delay: pd.DataFrame
    luck: pd.DataFrame


@dataclass(frozen=True)
class Comparison:
    """The backtests of several methods on one market, with the verdict on them.

    Attributes:
        results: One for each method. Buy-and-hold, where there is one, comes last.
        edge: The verdict on the whole search that these backtests were part of.
        evidence: The tables behind the verdict, or None if none were made.
        cointegration: The tests' figures for each period tested, "training" or "all".
        warnings: Notes for the report that belong neither to the market nor to one result.
    """

    market: Market
    results: list[Result]
    account: AccountSettings
    edge: Edge
    evidence: Evidence | None = None
    cointegration: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def with_metrics(self, figures: Mapping[str, Mapping[str, float]]) -> Self:
        """Return a copy with more metrics in its results. `figures` gives them by method."""
        results = [
            replace(result, metrics={**result.metrics, **figures.get(result.method, {})})
            for result in self.results
        ]
        return replace(self, results=results)

    def with_notes(self, notes: Iterable[str]) -> Self:
        """Return a copy with `notes` added to its warnings."""
        return replace(self, warnings=(*self.warnings, *notes))

    @property
    def notes(self) -> list[str]:
        """Every note for the report: those on the prices, the warnings, and each result's."""
        result_notes = (note for result in self.results for note in result.notes)
        return [*self.market.notes, *stale_notes(self.market), *self.warnings, *result_notes]

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        """Each result's metrics, by the name of its method."""
        return {result.method: result.metrics for result in self.results}

    @property
    def strategy_results(self) -> list[Result]:
        """The results without the buy-and-hold baseline."""
        return [result for result in self.results if result.method != BUY_AND_HOLD]

    def results_with(self, line: str) -> list[Result]:
        """Return the results whose bars have a column named `line` that is not all NaN."""
        return [
            result
            for result in self.results
            if line in result.bars and _has_values(result.bars[line].to_numpy())
        ]

    def colour(self, method: str) -> str:
        """Return the colour that `method` has in every chart of this comparison."""
        return colour_of(method, [result.method for result in self.results])
