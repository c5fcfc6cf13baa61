"""One backtest's outcome."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kalmanbt.analytics import simple_returns
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """One method on one symbol, pair or basket.

    `bars` has a row for every bar: `equity`, and the strategy's `signal` and indicator lines if
    it is a built-in one. `weights` then has each symbol's share of a long position. Rows before
    `first_bar` are training or warm-up. `fitted` holds what was learned from them. `positions`
    has the shares held after each bar's fills, and `account` the terms that really applied. If
    the strategy paid cash in or out, `bars` also has `cash_flow` and `growth`. `closes` has the
    prices. A portfolio's `sleeves` has each one's lines and running profit, by its name.
    """

    method: str
    symbols: tuple[str, ...]
    params: dict[str, object]
    metrics: dict[str, float]
    bars: pd.DataFrame
    trades: pd.DataFrame
    fills: pd.DataFrame
    first_bar: int
    fitted: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    weights: pd.DataFrame = field(default_factory=pd.DataFrame)
    positions: pd.DataFrame = field(default_factory=pd.DataFrame)
    analyzers: dict[str, object] = field(default_factory=dict)
    account: AccountSettings = AccountSettings()
    label: str = ""
    closes: pd.DataFrame = field(default_factory=pd.DataFrame)
    sleeves: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """Of what was traded."""
        return self.label or "/".join(self.symbols)

    @property
    def equity(self) -> pd.Series:
        """From the first tradable bar."""
        return self.bars["equity"].iloc[self.first_bar :]

    @property
    def growth(self) -> pd.Series:
        """Equity as if nothing had been paid in or out. Every measure of return is of this."""
        return self.bars.get("growth", self.bars["equity"]).iloc[self.first_bar :]

    @property
    def returns(self) -> Floats:
        """Simple returns of the bars after the first tradable one."""
        return simple_returns(self.growth.to_numpy())

    @property
    def riskless(self) -> Floats:
        """What --cash-rate pays on each of all bars."""
        return np.asarray(self.bars.get("riskless_return", np.zeros(len(self.bars))))

    @property
    def excess_returns(self) -> Floats:
        """`returns` less --cash-rate. Sharpe ratios are of these."""
        return self.returns - self.riskless[self.first_bar + 1 :]

    def __repr__(self) -> str:
        return f"<Result {self.method} {self.name} {self.metrics['total_return']:+.2%}>"
