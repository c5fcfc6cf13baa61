"""The records that a run leaves behind on either engine: orders, fills, fees and equity."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from kalmanbt.engines.books._recording import Recording
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints
from kalmanbt.settings import BACKTRADER, AccountSettings

# Shares that are this small a part of the trades that left them are rounding error.
DUST = 1e-9


class Entry(NamedTuple):
    """One line of the ledger: a fill at a price of `bar`, or a fee for holding a position.

    A purchase has positive `shares`. A fee has none, and its amount is in `borrow`: a borrow fee,
    or the interest of a strategy's own commission scheme. Costs are in cash, and `price` already
    includes the `slippage`. `extra` is any profit that the broker realised beyond shares x price x
    multiplier, as it does for a contract whose value is not linear in its price.
    """

    bar: int
    leg: int
    shares: float
    price: float
    commission: float = 0.0
    slippage: float = 0.0
    borrow: float = 0.0
    multiplier: float = 1.0
    extra: float = 0.0

    @property
    def outlay(self) -> float:
        """The cash that the entry takes from the account, costs included. A sale's is negative."""
        return (
            self.shares * self.price * self.multiplier + self.commission + self.borrow - self.extra
        )


class Entries:
    """A ledger: many entries in the order of booking, as an array for each field of `Entry`."""

    def __init__(self, fields: Sequence[Floats | Ints]) -> None:
        bar, leg, shares, price, commission, slippage, borrow, multiplier, extra = fields
        self.bar = np.asarray(bar, np.int64)
        self.leg = np.asarray(leg, np.int64)
        self.shares = np.asarray(shares, float)
        self.price = np.asarray(price, float)
        self.commission = np.asarray(commission, float)
        self.slippage = np.asarray(slippage, float)
        self.borrow = np.asarray(borrow, float)
        self.multiplier = np.asarray(multiplier, float)
        self.extra = np.asarray(extra, float)

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> "Entries":
        """Gather single entries into a ledger."""
        flat = np.fromiter(chain.from_iterable(entries), float)
        return cls(list(flat.reshape(-1, len(Entry._fields)).T))

    @property
    def _columns(self) -> list[Floats | Ints]:
        return [getattr(self, name) for name in Entry._fields]

    @property
    def outlay(self) -> Floats:
        """The cash that each entry takes from the account, as in `Entry.outlay`."""
        return np.asarray(Entry._make(self._columns).outlay)

    @property
    def costs(self) -> Floats:
        """Each entry's commission, slippage and borrow fee, added together."""
        return np.asarray(self.commission + self.slippage + self.borrow)

    def __len__(self) -> int:
        return len(self.bar)

    def __iter__(self) -> Iterator[Entry]:
        return map(Entry, *(column.tolist() for column in self._columns))

    def __getitem__(self, chosen: Bools | Ints) -> "Entries":
        return Entries([column[chosen] for column in self._columns])


class PlacedOrder(NamedTuple):
    """The record of an order that a strategy gave, or withdrew, on `bar`.

    `order_type` is Backtrader's name for the type of order, such as "Market", or "Cancel".
    `prices` are its price, limit, trailing amount, trailing percentage and expiry, where it has
    them. `can_fill_same_bar` says that it could fill within its own bar, before the close is known.
    """

    bar: int
    leg: int
    shares: float
    order_type: str
    prices: tuple[float | None, ...]
    can_fill_same_bar: bool = False


@dataclass(frozen=True)
class Books:
    """Everything that a run leaves behind, on either engine. A `Result` is read from these.

    Attributes:
        account: The settings that really applied.
        first_bar: The first bar that may be traded.
        equity: The account's value on each bar, up to the last that was run.
        growth: The equity as if there had been no deposits or withdrawals.
        flows: Each bar's deposits less withdrawals.
        entries: The fills and fees.
        marks: The value of each leg's holding at the end, as the broker sees it.
        multipliers: Each leg's contract multiplier, which is 1 for shares.
        switch_cost: Gives the commission and slippage of a fill, from its leg, shares and price.
        interest: The interest earned on cash, less that paid on loans.
        refused: The orders that the broker rejected. Only Backtrader has any.
        pending: The orders that were still unfilled at the end.
        notes: Warnings from the run.
        analyzers: What the strategy's own Backtrader analyzers found.
        signal: The signal on each bar. Only sleeves have one.
        recording: What the sleeves saw and decided. A plain Backtrader strategy has none.
        engine: What ran it: "backtrader" or "compiled".
    """

    account: AccountSettings
    first_bar: int
    equity: Floats
    growth: Floats
    flows: Floats
    entries: Entries
    marks: Sequence[float]
    multipliers: Sequence[float]
    switch_cost: Callable[[int, float, float], float] | None = None
    interest: float = 0.0
    refused: Sequence[PlacedOrder] = ()
    pending: Sequence[PlacedOrder] = ()
    notes: Sequence[str] = ()
    analyzers: Mapping[str, object] = field(default_factory=dict)
    signal: Sequence[float] | Floats = ()
    recording: Recording | None = None
    engine: str = BACKTRADER


def running_shares(steps: Ints, legs: Ints, shares: Floats, shape: tuple[int, int]) -> Floats:
    """Add up fills into the shares held after each step, as a (step, leg) array of this `shape`.

    Each fill has an item in `steps`, `legs` and `shares`. The dust of closed trades is set to zero.
    """
    step_count, leg_count = shape
    bought = np.bincount(legs * step_count + steps, shares, step_count * leg_count)
    bought = bought.reshape(leg_count, step_count)
    held = bought.cumsum(axis=1, dtype=float)
    held[np.abs(held) <= DUST * np.maximum.accumulate(np.abs(bought), axis=1)] = 0.0
    return held.T


def holdings(market: Market, entries: Entries) -> Floats:
    """Return the shares held after each bar's fills, as (bar, leg)."""
    # Sum over bar 0 and the bars that have entries, and repeat each row until the next.
    bars, steps = np.unique(np.r_[0, entries.bar], return_inverse=True)
    held = running_shares(steps[1:], entries.leg, entries.shares, (len(bars), len(market.symbols)))
    return np.repeat(held.T, np.diff(bars, append=len(market)), axis=1).T


def describe_order(order: PlacedOrder, market: Market) -> str:
    """Describe an order in words, such as "limit buy 100 KO at 61.5"."""
    side = "buy" if order.shares > 0 else "sell"
    order_type = "" if order.order_type == "Market" else f"{order.order_type.lower()} "
    levels = "".join(f" at {price:.8g}" for price in order.prices[:2] if price)
    return f"{order_type}{side} {abs(order.shares):.8g} {market.symbols[order.leg]}{levels}"
