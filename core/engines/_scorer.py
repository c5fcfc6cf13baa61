"""What both engines share of a portfolio: its sleeves' terms, and how each one reads its prices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.filters import basket_notes
from kalmanbt.numerics import Floats, formula
from kalmanbt.rules import RunningRule, ScoreStream

# A sleeve closes on this many bars in a row without one of its prices.
MOST_MISSING = 5


@dataclass(frozen=True)
class Seat:
    """A sleeve on some symbols, for a time. Times are Backtrader's day numbers.

    It sees the bars from `since` on that all its legs have. With `opens` it trains on those before
    that time, and otherwise on as many as the sleeve asks for. At `closes` it goes flat for good.
    """

    symbols: tuple[str, ...]
    sleeve: Sleeve
    since: float = -math.inf
    opens: float | None = None
    closes: float = math.inf

    @property
    def name(self) -> str:
        return "/".join(self.symbols)


class Scorer:
    """A sleeve's filter and score, which carry on from where the last call ended."""

    def __init__(self, seat: Seat, training: Floats) -> None:
        """`training` holds closes, as (leg, bar). The first call must begin with them."""
        method, self._plan = seat.sleeve.method, seat.sleeve.rule
        self._style, self._training_bars = method.style, training.shape[1]
        method.require(len(training), self._training_bars)
        is_basket = len(training) > 2 and self._training_bars > len(training)
        notes = basket_notes(np.log(training), seat.symbols) if is_basket else []
        self._filter = method.start(self._seen(training))
        self._scores = ScoreStream(self._plan.settings.z_window)
        threshold = self._plan.settings.threshold
        self.threshold = math.nan if threshold == "auto" else threshold
        self.latest = math.nan  # The last bar's spread or estimate.
        self.notes = [*notes, *self._filter.fitted.notes]

    def _seen(self, closes: Floats) -> Floats:
        closes = np.ascontiguousarray(closes)  # Sums round by the layout, and a fit magnifies that.
        return np.log(closes) if self._style.on_logs else closes

    def run(self, closes: Floats) -> tuple[Floats, Sequence[Floats]]:
        """Each bar's score, and each leg's weights."""
        seen = self._seen(closes)
        outputs = self._filter.run(seen)
        values, *weights = self._style.reader.step(tuple(outputs), tuple(seen))
        self.latest = float(values[-1] if self._style.on_logs else outputs[0, -1])
        if self._plan.fits_threshold and math.isnan(self.threshold):
            self.threshold = self._plan.fitted_threshold(values[: self._training_bars])
        return self._scores.run(values) if self._style.on_logs else values, weights

    def rule(self) -> RunningRule:
        """A new one, flat."""
        return self._plan.start(self.threshold)


def failure_note(seat: Seat, error: InputError) -> str:
    return f"{seat.name} could not be traded, and its share stays in cash: {error}"


@formula
def own_equity(
    before: float, profit: float, all_profit: float, equity: float, last_equity: float, slots: int
) -> float:
    """What a stop-loss watches: a sleeve's own profit, and an equal share of costs and interest."""
    shared = (equity - last_equity - all_profit) / slots
    return before * (1 + (profit + shared) * slots / last_equity)
