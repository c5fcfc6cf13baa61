"""A sleeve's filter and score over its prices, and what both engines say of a sleeve."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.filters import basket_notes
from kalmanbt.numerics import Floats
from kalmanbt.rules import RunningRule, ScoreStream, Style, ratio_names

NO_WHOLE_SHARE = "some signals were skipped: the cash buys no whole share of a leg."


def _shown(style: Style, legs: int) -> list[str]:
    """The lines that a portfolio keeps of each sleeve, beside its signal."""
    scores = {"spread": ["spread", "zscore"], "innovation": ["zscore"]}.get(style.traded, [])
    kept = {"estimate", "score", "reverting", "trending", "hedge_ratio_sd", *ratio_names(legs)}
    return scores + [name for name in style.output_names(legs) if name in kept]


class Scorer:
    """A sleeve's filter and score, which carry on from where the last call ended."""

    def __init__(self, sleeve: Sleeve, training: Floats) -> None:
        """`training` holds closes, as (leg, bar). The first call must begin with them."""
        method, self._rule = sleeve.method, sleeve.rule
        self._style, self._training_bars = method.style, training.shape[1]
        method.require(len(training), self._training_bars)
        is_basket = len(sleeve.symbols) > 2 and self._training_bars > len(training)
        notes = basket_notes(np.log(training), sleeve.symbols) if is_basket else []
        self._filter = method.start(self._seen(training))
        self._scores = ScoreStream(self._rule.settings.z_window)
        names, shown = self._style.output_names(len(training)), _shown(self._style, len(training))
        self._rows = [names.index(name) for name in shown if name in names]
        self.threshold = self._rule.threshold
        self.fitted, self.outputs = self._filter.fitted, np.zeros(0)
        self.notes = [*notes, *self.fitted.notes]

    def _seen(self, closes: Floats) -> Floats:
        closes = np.ascontiguousarray(closes)  # Sums round by the layout, and a fit magnifies that.
        return np.log(closes) if self._style.on_logs else closes

    def run(self, closes: Floats) -> tuple[Sequence[Floats], Floats, Sequence[Floats]]:
        """Each bar's lines for the report, its score, and each leg's weights."""
        seen = self._seen(closes)
        outputs = self._filter.run(seen)
        self.outputs = outputs
        values, *weights = self._style.reader.step(tuple(outputs), tuple(seen))
        if self._rule.fits_threshold and math.isnan(self.threshold):
            self.threshold = self._rule.fitted_threshold(values[: self._training_bars])
        shown = [outputs[row] for row in self._rows]
        if self._style.z_scored:
            scores = self._scores.run(values)
            return [values, scores, *shown], scores, weights
        return [values, *shown] if self._style.traded == "innovation" else shown, values, weights

    def rule(self) -> RunningRule:
        """A new one, flat."""
        return self._rule.start(self.threshold)


def failure_note(sleeve: Sleeve, error: InputError) -> str:
    return f"{sleeve.name} could not be traded, and its share stays in cash: {error}"


def gap_note(sleeve: Sleeve, day_number: float) -> str:
    return (
        f"{sleeve.name} was closed on {date.fromordinal(int(day_number))} after too many bars "
        "without a price. The missing leg went at its last one, which a halted or delisted stock "
        "seldom fetches."
    )


def sleeve_lines(sleeve: Sleeve, legs: int, history: Floats) -> dict[str, Floats]:
    """Name each bar's number, signal and threshold, and the lines that its `Scorer` gave."""
    names = _shown(sleeve.rule.style, legs)
    bar, signal, threshold, *shown = history.reshape(-1, 3 + len(names)).T
    lines = {"bar": bar, "signal": signal, **dict(zip(names, shown, strict=True))}
    return lines | ({"threshold": threshold} if sleeve.rule.fits_threshold else {})
