"""The rolling z-score as an indicator."""

from kalmanbt.indicators._base import Lines, StreamIndicator, Training
from kalmanbt.indicators.hedge import Hedge
from kalmanbt.numerics import Floats
from kalmanbt.rules import ScoreStream
from kalmanbt.settings import RuleSettings


class ZScore(StreamIndicator):
    """How many standard deviations a line is from its mean, over its last `window` values.

        zscore[t] = (line[t] - mean of the window) / standard deviation of the window

    The window includes the current bar, and the score is zero where all its values are the same.
    On a `Hedge` or its spread, the training spreads fill the window, so no bars are lost.
    One bar is `RollingScore.step` in core/rules/_zscore.py.

    Example:
        self.score = ZScore(self.hedge.spread, window=60)

    Args:
        window: Bars in the window. The default is that of `--z-window`.
    """

    lines: Lines = ("zscore",)
    params = (("window", None),)

    def __init__(self, *extra: object, **unknown: object) -> None:
        super().__init__(*extra, **unknown)
        window = RuleSettings(z_window=self.p.window).z_window
        self.__stream = ScoreStream(window)

        line = self.data.lines[0]
        is_hedges_spread = isinstance(line._owner, Hedge) and line is line._owner.spread
        self.__hedge_training: Training | None = line._owner._kalmanbt if is_hedges_spread else None
        bars_from_training = self.__hedge_training.train if self.__hedge_training else 0
        self.addminperiod(max(window - bars_from_training, 1))

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        if self.__hedge_training is not None:  # Only before the first bar.
            training_spreads = self.__hedge_training.in_sample["spread"]
            self._kalmanbt.in_sample = {"zscore": self.__stream.run(training_spreads)}
            self.__hedge_training = None
        return {"zscore": self.__stream.run(inputs[0])}
