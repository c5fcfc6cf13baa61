"""What the sleeves saw and decided, which the books keep beside the fills."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from kalmanbt.filters import MOST_LEGS, Fitted
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import Style, ratio_names

_LEADING = ("estimate", "gain", "q", "r", "spread", "score", "hedge_ratio", "mean", "innovation")
_FIRST = (*_LEADING, *ratio_names(MOST_LEGS)[1:], "zscore", "hedge_ratio_sd")


class SleeveOrders(NamedTuple):
    """A portfolio's sleeve: each bar on which it wanted other shares, and those shares.

    `signal` and `weights` are its last. `lines` has what it saw and decided on each `bar` of its
    term.
    """

    legs: tuple[int, ...]
    orders: Sequence[tuple[int, PerLeg]]
    signal: float
    weights: PerLeg
    lines: Mapping[str, Floats]


@dataclass(frozen=True)
class Recording:
    """Arrays have a column for each bar.

    `weights` has a row for each leg. `lines` holds `spread` only if that is a spread of log
    prices, and then `estimates` may have rows for its mu and gammas. A portfolio has `sleeves`,
    which share its equity in this many `slots`.
    """

    first_bar: int
    weights: Floats
    lines: Mapping[str, Floats] = field(default_factory=dict)
    estimates: Floats | None = None
    fitted: Fitted = Fitted()
    sleeves: Sequence[SleeveOrders] | None = None
    slots: int = 1

    @classmethod
    def of_lines(
        cls, style: Style, lines: dict[str, Floats], closes: Floats, first_bar: int, fitted: Fitted
    ) -> Self:
        """Of one sleeve, from the lines of its filter and, for a spread, its `zscore`."""
        # In one order, whichever engine gave them.
        lines = {name: lines[name] for name in _FIRST if name in lines} | lines
        if not style.hedged:
            return cls(first_bar, np.ones(closes.shape), lines, None, fitted)
        ratios, estimates = tuple(lines[name] for name in ratio_names(len(closes))), None
        if style.traded == "innovation":
            lines = {name: line for name, line in lines.items() if name != "spread"}
            lines["zscore"] = lines["innovation"].copy()
        elif "mean" in lines:
            estimates = np.array([lines["mean"], *ratios])
        return cls(
            first_bar, np.array(style.weights(ratios, tuple(closes))), lines, estimates, fitted
        )
