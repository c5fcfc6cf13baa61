"""One backtest's outcome."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt.analytics._metrics import simple_returns


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """One method on one symbol or pair.

    `bars` has a row for every bar: `equity`, and the strategy's `signal` and indicator lines if
    it is a built-in one. Rows before `first_bar` are training or warm-up. `fitted` holds what was
    learned from them.
    """

    method: str
    symbols: tuple[str, ...]
    params: dict[str, Any]
    metrics: dict[str, Any]
    bars: pd.DataFrame
    trades: pd.DataFrame
    fills: pd.DataFrame
    first_bar: int
    fitted: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def equity(self) -> pd.Series:
        """From the first tradable bar."""
        return self.bars["equity"].iloc[self.first_bar :]

    @property
    def returns(self) -> Floats:
        """Simple returns of the bars after the first tradable one."""
        return simple_returns(self.equity.to_numpy())

    def __repr__(self) -> str:
        return (
            f"<Result {self.method} {'/'.join(self.symbols)} {self.metrics['total_return']:+.2%}>"
        )
