"""What a report on single backtests is made from."""

from dataclasses import dataclass, field

import pandas as pd

from kalmanbt.engines._execution import Execution
from kalmanbt.engines._result import Result
from kalmanbt.feeds._market import Market
from kalmanbt.filters._methods import HEDGE_METHODS, TREND_METHODS

BUY_AND_HOLD, WALK_FORWARD, FIXED = "buy-and-hold", "walk-forward", "fixed"
TYPICAL_COST_BPS = 5.0
_COLOURS = {name: method.colour for name, method in (HEDGE_METHODS | TREND_METHODS).items()}
_COLOURS |= {BUY_AND_HOLD: "#777777", WALK_FORWARD: "#0072B2", FIXED: "#777777"}
_SPARE_COLOURS = ("#6A3D9A", "#8C564B", "#222222", "#999933", "#882255")


@dataclass(frozen=True)
class Evidence:
    """`by_cost` and `by_delay` have a column of returns for each method that was re-run."""

    differences: pd.DataFrame
    by_cost: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_delay: pd.DataFrame = field(default_factory=pd.DataFrame)
    luck: pd.DataFrame = field(default_factory=pd.DataFrame)
    not_rerun: tuple[str, ...] = ()


@dataclass(frozen=True)
class Study:
    """Several methods on one market."""

    market: Market
    results: list[Result]
    execution: Execution
    evidence: Evidence | None = None
    cointegration: dict[str, dict[str, float]] = field(default_factory=dict)

    def having(self, line: str) -> list[Result]:
        return [r for r in self.results if line in r.bars and r.bars[line].notna().any()]

    def colour(self, method: str) -> str:
        others = [result.method for result in self.results if result.method not in _COLOURS]
        return _COLOURS.get(method) or _SPARE_COLOURS[others.index(method) % len(_SPARE_COLOURS)]
