"""What a run leaves behind, on either engine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kalmanbt.engines.books._recording import Recording
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.settings import AccountSettings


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
    a `recording`. Only Backtrader gives `switch_cost`, and the `refused` and `pending` orders.
    """

    account: AccountSettings
    first_bar: int
    equity: Floats
    growth: Floats
    flows: Floats
    entries: Sequence[Entry]
    marks: Sequence[float]
    multipliers: Sequence[float]
    switch_cost: Callable[[int, float, float], float] | None = None
    interest: float = 0.0
    refused: Sequence[Placed] = ()
    pending: Sequence[Placed] = ()
    notes: Sequence[str] = ()
    analyzers: Mapping[str, object] = field(default_factory=dict)
    signal: Sequence[float] = ()
    recording: Recording | None = None


def holdings(market: Market, entries: Sequence[Entry]) -> Floats:
    """Shares after each bar's fills, as (bar, leg)."""
    bought = np.zeros((len(market), len(market.symbols)))
    for entry in entries:
        bought[entry.bar, entry.leg] += entry.shares
    held = bought.cumsum(axis=0)
    dust = np.abs(held) <= 1e-9 * np.maximum.accumulate(np.abs(bought))
    return np.where(dust, 0.0, held)


def spelled(order: Placed, market: Market) -> str:
    side = "buy" if order.shares > 0 else "sell"
    kind = "" if order.kind == "Market" else f"{order.kind.lower()} "
    levels = "".join(f" at {price:.8g}" for price in order.prices[:2] if price)
    return f"{kind}{side} {abs(order.shares):.8g} {market.symbols[order.leg]}{levels}"
