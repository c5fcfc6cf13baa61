"""What a report on single backtests is made from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from kalmanbt.analytics import Edge, stale_notes
from kalmanbt.engines import Result
from kalmanbt.feeds import Market
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS, AccountSettings

BUY_AND_HOLD, WALK_FORWARD, FIXED = "buy-and-hold", "walk-forward", "fixed"
_COLOURS = {name: method.colour for name, method in (HEDGE_METHODS | TREND_METHODS).items()}
_COLOURS |= {BUY_AND_HOLD: "#777777", WALK_FORWARD: "#0072B2", FIXED: "#D55E00"}
_SPARE_COLOURS = ("#6A3D9A", "#8C564B", "#222222", "#999933", "#882255")


def colour_of(method: str, among: Sequence[str]) -> str:
    others = [name for name in among if name not in _COLOURS]
    return _COLOURS.get(method) or _SPARE_COLOURS[others.index(method) % len(_SPARE_COLOURS)]


@dataclass(frozen=True)
class Evidence:
    """`by_cost` and `by_delay` have a column of returns for each method that was re-run."""

    differences: pd.DataFrame
    by_cost: pd.DataFrame
    by_delay: pd.DataFrame
    luck: pd.DataFrame


@dataclass(frozen=True)
class Comparison:
    """Several methods on one market. `edge` is the verdict on the search that they were part of."""

    market: Market
    results: list[Result]
    account: AccountSettings
    edge: Edge
    evidence: Evidence | None = None
    cointegration: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def with_figures(self, figures: Mapping[str, Mapping[str, float]]) -> Self:
        """With more metrics for some methods."""
        full = [
            replace(r, metrics={**r.metrics, **figures.get(r.method, {})}) for r in self.results
        ]
        return replace(self, results=full)

    def noting(self, notes: Iterable[str]) -> Self:
        return replace(self, warnings=(*self.warnings, *notes))

    @property
    def notes(self) -> list[str]:
        own = (note for result in self.results for note in result.notes)
        return [*self.market.notes, *stale_notes(self.market), *self.warnings, *own]

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        return {result.method: result.metrics for result in self.results}

    @property
    def tried(self) -> list[Result]:
        return [result for result in self.results if result.method != BUY_AND_HOLD]

    def having(self, line: str) -> list[Result]:
        lines = ((r, r.bars[line].to_numpy()) for r in self.results if line in r.bars)
        # The last value nearly always settles it, which spares reading a long line.
        return [r for r, own in lines if not (np.isnan(own[-1]) and np.isnan(own).all())]

    def colour(self, method: str) -> str:
        return colour_of(method, [result.method for result in self.results])
