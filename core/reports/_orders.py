"""The orders that take a user's holdings to the position on a backtest's last bar."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt import join_names
from kalmanbt.engines.books import Books, holdings
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.reports._format import Table, number

# The kinds of order that are sure to fill, unlike limits and stops.
MARKET_ORDER_KINDS = ("Market", "Close")
# A difference worth less money than this is rounding in the user's file.
MIN_ORDER_VALUE = 0.01
# A position below this fraction of the symbol's largest is floating-point error.
_DUST = 1e-9
_MAX_UNTRADED_LISTED = 50


def shares_text(shares: float) -> str:
    """Format a number of shares: with no decimals if it is whole, and otherwise with four."""
    return number(shares, 0 if float(shares).is_integer() else 4)


def _order_text(shares: float) -> str:
    """Word an order for signed shares, as in "sell 83". No shares give an empty string."""
    if not shares:
        return ""
    side = "buy" if shares > 0 else "sell"
    return f"{side} {shares_text(abs(shares))}"


def _list_shares(shares: Mapping[str, float]) -> list[str]:
    return [f"{symbol} {shares_text(count)}" for symbol, count in shares.items()]


def wanted_shares(market: Market, books: Books) -> tuple[Floats, Floats]:
    """Return a backtest's target shares by symbol, on its second-to-last bar and on its last.

    Each target counts the market orders placed by that bar as filled, even if they are pending.
    """
    filled = holdings(market, books.entries)
    before = filled[-1].copy()
    now = filled[-1].copy()
    for order in books.pending:
        if order.order_type in MARKET_ORDER_KINDS:
            now[order.leg] += order.shares
            if order.bar < len(market) - 1:
                before[order.leg] += order.shares

    dust = _DUST * np.maximum(np.abs(filled).max(axis=0), np.abs(now))
    return np.where(np.abs(before) > dust, before, 0.0), np.where(np.abs(now) > dust, now, 0.0)


@dataclass(frozen=True)
class Orders:
    """The orders that lead from the shares held to the model's target.

    Attributes:
        table: A row for each symbol of the model, or for a portfolio each that is held or wanted.
            It has the shares `held`, the `target`, the signed `order`, and the last `close`.
        others: The shares held of symbols that the model does not trade.
        notes: Warnings for the report.
    """

    table: pd.DataFrame
    others: dict[str, float]
    notes: list[str]

    @classmethod
    def from_backtest(
        cls, market: Market, books: Books, user_holdings: Mapping[str, float] | None
    ) -> "Orders":
        """Work out the orders that lead from a user's holdings to a backtest's last position.

        Without `user_holdings`, they lead from the position that the backtest had a bar earlier.
        """
        expected, target = wanted_shares(market, books)
        table = pd.DataFrame(
            {"expected": expected, "target": target, "close": market.close[:, -1]}, market.symbols
        )
        others = {}
        if user_holdings is None:
            table["held"] = expected
        else:
            held = {}
            for symbol, shares in user_holdings.items():
                if symbol in table.index:
                    held[symbol] = shares
                elif shares:
                    others[symbol] = shares
            table["held"] = pd.Series(held, table.index, float).fillna(0.0)

        def differs_from_held(column: str) -> pd.Series:
            return ((table[column] - table["held"]) * table["close"]).abs() >= MIN_ORDER_VALUE

        table["order"] = (table["target"] - table["held"]).where(differs_from_held("target"), 0.0)

        notes = []
        unexpected = table[differs_from_held("expected") & differs_from_held("target")]
        mismatches = join_names(
            f"{symbol} {shares_text(row.held)} instead of {shares_text(row.expected)}"
            for symbol, row in unexpected.iterrows()
        )
        if mismatches:
            notes.append(
                f"Your holdings are not what the model held a bar earlier: {mismatches}. An order "
                "was missed, revised prices changed a past decision, or --trade-from and --cash "
                "are not your account's. The orders make up the difference."
            )
        if others:
            untraded = join_names(_list_shares(others), _MAX_UNTRADED_LISTED)
            notes.append(f"Left alone, since the model does not trade them: {untraded}.")

        # A market with a label is a portfolio's, and may have hundreds of idle symbols.
        is_listed = table[["target", "held"]].any(axis=1) | (not market.label)
        return cls(table[is_listed].rename_axis("symbol"), others, notes)

    def as_already_placed(self) -> "Orders":
        """Return a copy with no orders, for a bar whose orders were due on an earlier evening.

        The target shares count as already held, and a note lists the orders that are not repeated.
        """
        due = join_names(_list_shares(self.shares("order")))
        if not due:
            return self
        note = (
            f"These orders were due on an earlier evening, and are not given again: {due}. "
            "Give --holdings to see what is still to do."
        )
        table = self.table.assign(held=self.table["target"], order=0.0)
        return Orders(table, self.others, [note, *self.notes])

    def shares(self, column: str) -> dict[str, float]:
        """Return the "held", "target" or "order" shares by symbol. Only targets include zeros."""
        keep_zeros = column == "target"
        return {
            symbol: float(shares) + 0.0  # Adding zero turns -0.0 into 0.0.
            for symbol, shares in self.table[column].items()
            if shares or keep_zeros
        }

    def frame(self, column: str) -> pd.DataFrame:
        """Return the "held", "target" or "order" shares, laid out like a file of holdings."""
        table = pd.DataFrame(self.shares(column).items(), columns=["symbol", "shares"])
        return table.astype({"symbol": str, "shares": float})

    def display_table(self, title: str) -> Table:
        """Make the table that users read: each symbol's holding, target, order and close."""
        rows = [
            [
                str(symbol),
                shares_text(row.held),
                shares_text(row.target),
                _order_text(row.order),
                f"{row.close:.8g}",
            ]
            for symbol, row in self.table.iterrows()
        ]
        note = "" if self.table["order"].any() else "There is nothing to order."
        return Table(title, ["Symbol", "Held", "Target", "Order", "Close"], rows, note)
