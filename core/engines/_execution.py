"""How orders fill and what they cost. Both engines call these formulas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kalmanbt._jit import formula
from kalmanbt._options import EXECUTION

BPS = 1e-4


@dataclass(frozen=True)
class Execution:
    """`delay` is the number of further bars that a next-open or next-close order waits."""

    cost_bps: float
    slippage_bps: float
    borrow_bps: float
    fill: str
    cash: float
    whole_shares: bool
    delay: int = 0

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "Execution":
        return cls(**{name: params[name] for name in (*EXECUTION, "delay") if name in params})

    def describe(self) -> str:
        fills = {
            "close": "the close that gave the signal",
            "next-open": "the next open",
            "next-close": "the next close",
        }
        return (
            f"Cost {self.cost_bps:g} bps, slippage {self.slippage_bps:g} bps, borrow "
            f"{self.borrow_bps:g} bps a year; fills at {fills[self.fill]}; "
            f"{'whole' if self.whole_shares else 'fractional'} shares; cash {self.cash:,.0f}."
        )


@formula
def borrow_fee(shares: float, price: float, yearly_rate: float, days: float) -> float:
    """On a short's market value at the last close, for calendar time."""
    return max(-shares, 0.0) * price * yearly_rate * (days / 365.0)
