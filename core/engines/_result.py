"""`Result`, which holds one backtest's equity curve, trades, fills and measures."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kalmanbt.analytics import simple_returns
from kalmanbt.numerics import Floats
from kalmanbt.settings import BACKTRADER, AccountSettings


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The full outcome of a backtest of one method on one symbol, pair, basket or portfolio.

    Example:
        result = compare(methods="kalman").results[0]
        result.bars[["equity", "signal", "zscore"]].plot(subplots=True)

    Attributes:
        method: The name of the method or strategy.
        symbols: What it traded, in order.
        params: The options and parameters that were in force.
        metrics: Figures such as `total_return`, `sharpe` and `max_drawdown`. NaN is undefined.
        bars: A row for every bar, with `equity`. A built-in strategy adds its `signal` and its
            indicators' lines; one that pays cash in or out adds `cash_flow` and `growth`.
        trades: A row for each round trip, with its profit after costs.
        fills: A row for each order that was filled.
        first_bar: The first row of `bars` that may be traded. Those before train or warm up.
        fitted: What was learned from the training bars.
        notes: Warnings about this run.
        weights: Each symbol's share of a long position, on each bar.
        positions: The shares held after each bar's fills.
        analyzers: What the strategy's own Backtrader analyzers found.
        account: The costs, fills and sizing that really applied.
        label: The name of a portfolio; otherwise empty.
        closes: The prices at which the account was marked.
        engine: What ran it: "backtrader" or "compiled".
        sleeves: For a portfolio, each sleeve's lines and running profit, by its name.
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
    engine: str = BACKTRADER

    @property
    def name(self) -> str:
        """The name of what was traded: a portfolio's label, or the symbols, as in `KO/PEP`."""
        return self.label or "/".join(self.symbols)

    @property
    def equity(self) -> pd.Series:
        """The account's value at each close, from the first tradable bar on."""
        return self.bars["equity"].iloc[self.first_bar :]

    @property
    def growth(self) -> pd.Series:
        """The equity curve as if nothing had been paid in or out, from the first tradable bar on.

        Every measure of return is taken from this.
        """
        return self.bars.get("growth", self.bars["equity"]).iloc[self.first_bar :]

    @property
    def returns(self) -> Floats:
        """The simple return of `growth` on each bar after the first tradable one."""
        return simple_returns(self.growth.to_numpy())

    @property
    def riskless(self) -> Floats:
        """The return that --cash-rate pays on each row of `bars`, training bars included."""
        return np.asarray(self.bars.get("riskless_return", np.zeros(len(self.bars))))

    @property
    def excess_returns(self) -> Floats:
        """The returns less what --cash-rate pays. Sharpe ratios are taken from these."""
        return self.returns - self.riskless[self.first_bar + 1 :]

    def __repr__(self) -> str:
        return f"<Result {self.method} {self.name} {self.metrics['total_return']:+.2%}>"
