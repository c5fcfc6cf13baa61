"""From a backtest's last bar and a user's holdings to orders."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt import listing
from kalmanbt.engines.books import Books, holdings
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.reports._format import Table, number

CERTAIN = ("Market", "Close")
# A difference worth less than this is rounding in the user's file.
LEAST_VALUE = 0.01


def shares_text(shares: float) -> str:
    return number(shares, 0 if float(shares).is_integer() else 4)


def ordered_shares(market: Market, books: Books) -> tuple[Floats, Floats]:
    """The backtest's shares a bar earlier and now, each once its market orders have filled."""
    filled = holdings(market, books.entries)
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
        books: Books,
        stated: Mapping[str, float] | None,
    ) -> "Orders":
        before, target = ordered_shares(market, books)
        table = pd.DataFrame(
            {"expected": before, "target": target, "close": market.close[:, -1]}, market.symbols
        )
        held = {s: size for s, size in (stated or {}).items() if s in table.index}
        others = {s: size for s, size in (stated or {}).items() if size and s not in held}
        table["held"] = (
            before if stated is None else pd.Series(held, table.index, float).fillna(0.0)
        )

        def differs(column: str) -> pd.Series:
            return ((table[column] - table["held"]) * table["close"]).abs() >= LEAST_VALUE

        table["order"] = (table["target"] - table["held"]).where(differs("target"), 0.0)
        astray, notes = table[differs("expected") & differs("target")].iterrows(), []
        details = (f"{s} {shares_text(r.held)} for {shares_text(r.expected)}" for s, r in astray)
        if listed := listing(details):
            notes.append(
                f"Your holdings are not what the model held a bar earlier: {listed}. An order was "
                "missed, revised prices changed a past decision, or --trade-from and --cash are "
                "not your account's. The orders make up the difference."
            )
        if others:
            listed = listing((f"{s} {shares_text(shares)}" for s, shares in others.items()), 50)
            notes.append(f"Left alone, since the model does not trade them: {listed}.")
        used = table[["target", "held"]].any(axis=1) | (not market.label)
        return cls(table[used].rename_axis("symbol"), others, notes)

    def as_given(self) -> "Orders":
        """For a bar whose orders were given on an earlier evening."""
        if not (
            listed := listing(f"{s} {shares_text(n)}" for s, n in self.shares("order").items())
        ):
            return self
        note = (
            f"These orders were due on an earlier evening, and are not given again: {listed}. "
            "Give --holdings to see what is still to do."
        )
        table = self.table.assign(held=self.table["target"], order=0.0)
        return Orders(table, self.others, [note, *self.notes])

    def shares(self, column: str) -> dict[str, float]:
        values = self.table[column]
        return {s: float(v) + 0.0 for s, v in values.items() if v or column == "target"}

    def frame(self, column: str) -> pd.DataFrame:
        """With the columns of a file of holdings."""
        shares = self.shares(column)
        table = pd.DataFrame(shares.items(), columns=["symbol", "shares"])
        return table.astype({"symbol": str, "shares": float})

    def shown(self, title: str) -> Table:
        def order(shares: float) -> str:
            return f"{'buy' if shares > 0 else 'sell'} {shares_text(abs(shares))}" if shares else ""

        rows = [
            [str(s), shares_text(r.held), shares_text(r.target), order(r.order), f"{r.close:.8g}"]
            for s, r in self.table.iterrows()
        ]
        note = "" if self.table["order"].any() else "There is nothing to order."
        return Table(title, ["Symbol", "Held", "Target", "Order", "Close"], rows, note)
