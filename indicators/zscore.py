"""The rolling z-score as an indicator."""

from kalmanbt.indicators._base import Lines, StreamIndicator, Training
from kalmanbt.indicators.hedge import Hedge
from kalmanbt.numerics import Floats
from kalmanbt.rules import ScoreStream
from kalmanbt.settings import RuleSettings


class ZScore(StreamIndicator):
    """How many standard deviations a line is from its mean, over its last `window` values.

    The window includes the current bar, and the score is zero where all its values are the same.
    On a `Hedge` or its spread, the training spreads fill the window, so no bars are lost.

    Example:
        self.score = ZScore(self.hedge.spread, window=60)

    Args:
        window: Bars in the window. The default is that of `--z-window`.
    """

    lines: Lines = ("zscore",)
    params = (("window", None),)

    def __init__(self, *extra: object, **unknown: object) -> None:
        super().__init__(*extra, **unknown)
        window, line = RuleSettings(z_window=self.p.window).z_window, self.data.lines[0]
        self.__stream = ScoreStream(window)
        is_spread = isinstance(line._owner, Hedge) and line is line._owner.spread
        self.__primer: Training | None = line._owner._kalmanbt if is_spread else None
        self.addminperiod(max(window - (self.__primer.train if self.__primer else 0), 1))

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        if self.__primer is not None:
            earlier = self.__stream.run(self.__primer.in_sample["spread"])
            self._kalmanbt.in_sample, self.__primer = {"zscore": earlier}, None
        return {"zscore": self.__stream.run(inputs[0])}
