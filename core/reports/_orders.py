"""From a backtest's last bar and a user's holdings to orders."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.reports._format import Table, number

CERTAIN = ("Market", "Close")
# A difference worth less than this is rounding in the user's file.
_LEAST_VALUE = 0.01


def shares_text(shares: float) -> str:
    return number(shares, 0 if float(shares).is_integer() else 4)


def ordered_shares(market: Market, result: Result, books: Books) -> tuple[Floats, Floats]:
    """The backtest's shares a bar earlier and now, each once its market orders have filled."""
    filled = result.positions.to_numpy()
    before, now = filled[-1].copy(), filled[-1].copy()
    for order in (order for order in books.pending if order.kind in CERTAIN):
        now[order.leg] += order.shares
        before[order.leg] += order.shares if order.bar < len(market) - 1 else 0.0
    largest = np.maximum(np.abs(filled).max(axis=0), np.abs(now))
    before, now = (np.where(np.abs(each) > 1e-9 * largest, each, 0.0) for each in (before, now))
    return before, now


@dataclass(frozen=True)
class Orders:
    """`table` has a row for each symbol of the model that is held, wanted or ordered."""

    table: pd.DataFrame
    others: dict[str, float]
    notes: list[str]

    @classmethod
    def of(
        cls,
        market: Market,
        result: Result,
        books: Books,
        holdings: Mapping[str, float] | None,
    ) -> "Orders":
        before, target = ordered_shares(market, result, books)
        table = pd.DataFrame(
            {"expected": before, "target": target, "close": market.close[:, -1]}, market.symbols
        )
        own = {symbol.casefold(): symbol for symbol in market.symbols}
        held, others = dict[str, float](), dict[str, float]()
        for symbol, shares in (holdings or {}).items():
            if isinstance(shares, str) or not math.isfinite(shares):
                raise InputError(f"The holding of {symbol} is not a number: {shares!r}.")
            name = symbol if symbol in table.index else own.get(str(symbol).strip().casefold())
            kept = others if name is None else held
            kept[name or symbol] = kept.get(name or symbol, 0.0) + float(shares)
        table["held"] = (
            before if holdings is None else pd.Series(held, table.index, float).fillna(0.0)
        )

        def differs(column: str) -> pd.Series:
            return ((table[column] - table["held"]) * table["close"]).abs() >= _LEAST_VALUE

        table["order"] = (table["target"] - table["held"]).where(differs("target"), 0.0)
        astray, notes = table[differs("expected") & differs("target")].iterrows(), []
        details = (f"{s} {shares_text(r.held)} for {shares_text(r.expected)}" for s, r in astray)
        if listed := listing(details):
            notes.append(
                f"Your holdings are not what the model held a bar earlier: {listed}. An order was "
                "missed, revised prices changed a past decision, or --trade-from and --cash are "
                "not your account's. The orders make up the difference."
            )
        others = {symbol: shares for symbol, shares in others.items() if shares}
        if others:
            listed = listing((f"{s} {shares_text(shares)}" for s, shares in others.items()), 50)
            notes.append(f"Left alone, since the model does not trade them: {listed}.")
        used = table[["target", "held"]].any(axis=1) | (not market.label)
        return cls(table[used].rename_axis("symbol"), others, notes)

    def shares(self, column: str) -> dict[str, float]:
        values = self.table[column]
        return {s: float(v) + 0.0 for s, v in values.items() if v or column == "target"}

    def frame(self, column: str) -> pd.DataFrame:
        """With the columns of a file of holdings."""
        shares = self.shares(column)
        table = pd.DataFrame(shares.items(), columns=["symbol", "shares"])
        return table.astype({"symbol": str, "shares": float})

    @property
    def shown(self) -> Table:
        def order(shares: float) -> str:
            return f"{'buy' if shares > 0 else 'sell'} {shares_text(abs(shares))}" if shares else ""

        rows = [
            [str(s), shares_text(r.held), shares_text(r.target), order(r.order), f"{r.close:.8g}"]
            for s, r in self.table.iterrows()
        ]
        note = "" if self.table["order"].any() else "There is nothing to order."
        return Table(
            "The backtest's account", ["Symbol", "Held", "Target", "Order", "Close"], rows, note
        )
