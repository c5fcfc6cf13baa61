"""The rolling z-score as an indicator."""

import numpy as np

from kalmanbt.indicators._base import Lines, StreamIndicator
from kalmanbt.indicators._hedges import Hedge
from kalmanbt.numerics import Floats
from kalmanbt.rules import ScoreStream
from kalmanbt.settings import RuleSettings


class ZScore(StreamIndicator):
    """Of the last `window` values, this bar's included. Zero where they are all the same.

    On a `Hedge` or its spread, the training spreads fill the window, so no bars are lost.
    """

    lines: Lines = ("zscore",)
    params = (("window", None),)

    def __init__(self, *extra: object, **unknown: object) -> None:
        super().__init__(*extra, **unknown)
        window, line = RuleSettings(z_window=self.p.window).z_window, self.data.lines[0]
        self._stream = ScoreStream(window)
        is_spread = isinstance(line._owner, Hedge) and line is line._owner.spread
        self._primer = line._owner if is_spread else None
        self.addminperiod(max(window - (line._owner.train if is_spread else 0), 1))

    def _compute(self, inputs: Floats) -> Floats:
        if self._primer is not None:
            self.in_sample = {"zscore": self._stream.run(self._primer.in_sample["spread"])}
            self._primer = None
        return self._stream.run(inputs[0])[np.newaxis]
