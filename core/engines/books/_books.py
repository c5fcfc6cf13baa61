"""What a run leaves behind, on either engine."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from kalmanbt.engines.books._recording import Recording
from kalmanbt.feeds import Market
from kalmanbt.numerics import Bools, Floats, Ints
from kalmanbt.settings import BACKTRADER, AccountSettings


class Entry(NamedTuple):
    """A fill at the price of `bar`, or with no shares, interest or a borrow fee.

    `price` includes slippage. `extra` is any profit that the broker realised beyond shares x
    price x multiplier, as it does for a contract whose value is not linear in its price.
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
        return (
            self.shares * self.price * self.multiplier + self.commission + self.borrow - self.extra
        )


class Entries:
    """Many of them in the order of booking, kept as an array for each field."""

    def __init__(self, fields: Sequence[Floats | Ints]) -> None:
        self.bar, self.leg = (np.asarray(each, np.int64) for each in fields[:2])
        self.shares, self.price, self.commission, self.slippage, self.borrow = (
            np.asarray(each, float) for each in fields[2:7]
        )
        self.multiplier, self.extra = (np.asarray(each, float) for each in fields[7:])

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> "Entries":
        flat = np.fromiter(chain.from_iterable(entries), float)
        return cls(list(flat.reshape(-1, len(Entry._fields)).T))

    @property
    def _fields(self) -> list[Floats | Ints]:
        return [getattr(self, name) for name in Entry._fields]

    @property
    def outlay(self) -> Floats:
        return np.asarray(Entry._make(self._fields).outlay)

    @property
    def costs(self) -> Floats:
        return np.asarray(self.commission + self.slippage + self.borrow)

    def __len__(self) -> int:
        return len(self.bar)

    def __iter__(self) -> Iterator[Entry]:
        return map(Entry, *(each.tolist() for each in self._fields))

    def __getitem__(self, chosen: Bools | Ints) -> "Entries":
        return Entries([each[chosen] for each in self._fields])


class Placed(NamedTuple):
    """An order as a strategy gave it, or withdrew it.

    It is `early` if it could fill within its own bar, before that bar's close is known.
    """

    bar: int
    leg: int
    shares: float
    kind: str
    prices: tuple[float | None, ...]
    early: bool = False


@dataclass(frozen=True)
class Books:
    """`equity` has a value for each bar up to the last that was run.

    `flows` are deposits less withdrawals, and `growth` is equity as if there had been none.
    `marks` has each leg's holding at the end, as the broker values it. `switch_cost(leg, shares,
    price)` is the commission and slippage of a fill. Only sleeves have a `signal` for each bar, and
    a `recording`. Only Backtrader has `refused` orders.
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
    refused: Sequence[Placed] = ()
    pending: Sequence[Placed] = ()
    notes: Sequence[str] = ()
    analyzers: Mapping[str, object] = field(default_factory=dict)
    signal: Sequence[float] | Floats = ()
    recording: Recording | None = None
    engine: str = BACKTRADER


def running_shares(steps: Ints, legs: Ints, shares: Floats, shape: tuple[int, int]) -> Floats:
    """What is held after each step's fills, as (step, leg), without the dust of closed trades."""
    length, width = shape
    bought = np.bincount(legs * length + steps, shares, length * width).reshape(width, length)
    held = bought.cumsum(axis=1, dtype=float)
    held[np.abs(held) <= 1e-9 * np.maximum.accumulate(np.abs(bought), axis=1)] = 0.0
    return held.T


def holdings(market: Market, entries: Entries) -> Floats:
    """Shares after each bar's fills, as (bar, leg)."""
    bars, steps = np.unique(np.r_[0, entries.bar], return_inverse=True)
    held = running_shares(steps[1:], entries.leg, entries.shares, (len(bars), len(market.symbols)))
    return np.repeat(held.T, np.diff(bars, append=len(market)), axis=1).T


def spelled(order: Placed, market: Market) -> str:
    side = "buy" if order.shares > 0 else "sell"
    kind = "" if order.kind == "Market" else f"{order.kind.lower()} "
    levels = "".join(f" at {price:.8g}" for price in order.prices[:2] if price)
    return f"{kind}{side} {abs(order.shares):.8g} {market.symbols[order.leg]}{levels}"
