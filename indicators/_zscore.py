"""The rolling z-score as an indicator."""

from typing import Any

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._options import checked
from kalmanbt.indicators._base import StreamIndicator
from kalmanbt.indicators._hedge import Hedge
from kalmanbt.rules._zscore import ScoreStream


class ZScore(StreamIndicator):
    """Of the last `window` values, this bar's included. Zero where they are all the same.

    On a `Hedge` or its spread, the training spreads fill the window, so no bars are lost.
    """

    lines: Any = ("zscore",)
    params = (("window", None),)

    def __init__(self, *extra: Any, **unknown: Any) -> None:
        super().__init__(*extra, **unknown)
        window, line = checked("z_window", self.p.window), self.data.lines[0]
        self._stream = ScoreStream(window)
        is_spread = isinstance(line._owner, Hedge) and line is line._owner.lines.spread
        self._primer = line._owner if is_spread else None
        self._training = np.empty((1, 0))
        self.addminperiod(max(window - (line._owner._train if is_spread else 0), 1))

    def _compute(self, inputs: Floats) -> Floats:
        if self._primer is not None:
            self._training = self._stream.run(self._primer._training[0])[np.newaxis]
            self._primer = None
        return self._stream.run(inputs[0])[np.newaxis]
