"""What the sleeves saw and decided, which the books keep beside the fills."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from kalmanbt.filters import MOST_LEGS, Fitted
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import Style, ratio_names

# A result's lines come in this order, and any others after them.
_LINE_ORDER = (
    *("estimate", "gain", "q", "r", "spread", "score", "hedge_ratio", "mean", "innovation"),
    *ratio_names(MOST_LEGS)[1:],
    *("zscore", "hedge_ratio_sd"),
)


class SleeveOrders(NamedTuple):
    """What one sleeve of a portfolio asked for, before the account netted it with the others.

    Attributes:
        legs: Its symbols' rows in the market.
        orders: Each bar on which it wanted other shares, and the shares that it then wanted.
        signal: Its last signal.
        weights: Its legs' last weights.
        lines: What it saw and decided on each bar of its term. The line `bar` numbers those bars.
    """

    legs: tuple[int, ...]
    orders: Sequence[tuple[int, PerLeg]]
    signal: float
    weights: PerLeg
    lines: Mapping[str, Floats]


@dataclass(frozen=True)
class Recording:
    """What a run's sleeves saw and decided. Its arrays have a column for each bar.

    Attributes:
        first_bar: The first bar that may be traded.
        weights: Each leg's share of a long position, as (leg, bar). A portfolio's is empty.
        lines: The filter's lines, by name. `spread` is there only if it is one of log prices.
        estimates: For such a spread, rows for its mean and its hedge ratios, where it has them.
        fitted: What was learned from the training bars.
        sleeves: For a portfolio, what each sleeve asked for. Otherwise None.
        slots: Into how many equal parts a portfolio divides its equity.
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
        """Make the recording of a lone sleeve from its filter's lines, and any `zscore` line."""
        # Put them in one order, whichever engine gave them.
        lines = {name: lines[name] for name in _LINE_ORDER if name in lines} | lines
        if not style.hedged:
            return cls(first_bar, np.ones(closes.shape), lines, None, fitted)

        ratios = tuple(lines[name] for name in ratio_names(len(closes)))
        estimates = None
        if style.traded == "innovation":
            lines = {name: line for name, line in lines.items() if name != "spread"}
            lines["zscore"] = lines["innovation"].copy()
        elif "mean" in lines:
            estimates = np.array([lines["mean"], *ratios])

        weights = np.array(style.weights(ratios, tuple(closes)))
        return cls(first_bar, weights, lines, estimates, fitted)
