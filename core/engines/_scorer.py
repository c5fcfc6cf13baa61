"""Run a sleeve's filter and score over its prices, and word the notes that both engines share."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.filters import check_basket
from kalmanbt.numerics import Floats
from kalmanbt.rules import RunningRule, ScoreStream, Style, ratio_names

NO_WHOLE_SHARE = "some signals were skipped: the cash buys no whole share of a leg."


def _reported_lines(style: Style, legs: int) -> list[str]:
    """Name the lines that a portfolio keeps of each sleeve, beside its signal."""
    scores = {"spread": ["spread", "zscore"], "innovation": ["zscore"]}.get(style.traded, [])
    kept = {"estimate", "score", "reverting", "trending", "hedge_ratio_sd", *ratio_names(legs)}
    return scores + [name for name in style.output_names(legs) if name in kept]


class Scorer:
    """Turns a sleeve's closes into scores and weights, carrying on from where the last call ended.

    Attributes:
        threshold: The entry threshold. With --threshold auto it is NaN until the first `run`.
        fitted: What the filter learned from the training bars.
        outputs: The filter's outputs from the last `run`, as (output, bar).
        notes: Warnings from training.
    """

    def __init__(self, sleeve: Sleeve, training: Floats) -> None:
        """Fit the filter to the (leg, bar) `training` closes. The first `run` must repeat them."""
        method = sleeve.method
        legs, self._training_bars = training.shape
        self._rule = sleeve.rule
        self._style = method.style
        method.require(legs, self._training_bars)

        checks_basket = len(sleeve.symbols) > 2 and self._training_bars > legs
        notes = check_basket(np.log(training), sleeve.symbols) if checks_basket else []
        self._filter = method.start(self._filter_inputs(training))
        self._scores = ScoreStream(self._rule.settings.z_window)

        names = self._style.output_names(legs)
        reported = _reported_lines(self._style, legs)
        self._reported_rows = [names.index(name) for name in reported if name in names]

        self.threshold = self._rule.threshold
        self.fitted = self._filter.fitted
        self.outputs = np.zeros(0)
        self.notes = [*notes, *self.fitted.notes]

    def _filter_inputs(self, closes: Floats) -> Floats:
        """Return the closes as the filter takes them: contiguous, and as logs if it needs those."""
        closes = np.ascontiguousarray(closes)  # Sums round by the layout, and a fit magnifies that.
        return np.log(closes) if self._style.on_logs else closes

    def run(self, closes: Floats) -> tuple[Sequence[Floats], Floats, Sequence[Floats]]:
        """Step through further (leg, bar) closes. Return the report's lines, scores and weights.

        Each line, the scores and each leg's weights are an array with a value for each bar.
        """
        prices = self._filter_inputs(closes)
        outputs = self._filter.run(prices)
        self.outputs = outputs
        values, *weights = self._style.reader.step(tuple(outputs), tuple(prices))
        if self._rule.fits_threshold and math.isnan(self.threshold):
            self.threshold = self._rule.fitted_threshold(values[: self._training_bars])

        lines = [outputs[row] for row in self._reported_rows]
        if self._style.z_scored:
            scores = self._scores.run(values)
            return [values, scores, *lines], scores, weights
        if self._style.traded == "innovation":  # It is standardised, and reported as the z-score.
            return [values, *lines], values, weights
        return lines, values, weights

    def start_rule(self) -> RunningRule:
        """Start a new, flat rule with this sleeve's threshold."""
        return self._rule.start(self.threshold)


def failure_note(sleeve: Sleeve, error: InputError) -> str:
    """Word the note that a portfolio's sleeve could not be traded because of `error`."""
    return f"{sleeve.name} could not be traded, and its share stays in cash: {error}"


def gap_note(sleeve: Sleeve, day_number: float) -> str:
    """Word the note that a sleeve was closed on this day because a leg had no prices."""
    return (
        f"{sleeve.name} was closed on {date.fromordinal(int(day_number))} after too many bars "
        "without a price. The missing leg went at its last one, which a halted or delisted stock "
        "seldom fetches."
    )


def sleeve_lines(sleeve: Sleeve, legs: int, history: Floats) -> dict[str, Floats]:
    """Split a sleeve's recorded history into named lines.

    For each bar, `history` has the bar's number, the signal, the threshold, and then the lines that
    its `Scorer` gave. The threshold is kept only if it was fitted.
    """
    names = _reported_lines(sleeve.rule.style, legs)
    bar, signal, threshold, *reported = history.reshape(-1, 3 + len(names)).T
    lines = {"bar": bar, "signal": signal, **dict(zip(names, reported, strict=True))}
    if sleeve.rule.fits_threshold:
        lines["threshold"] = threshold
    return lines
