"""What the hedge and trend indicators share: buffer the training bars, then run a filter."""

import backtrader as bt
import numpy as np

from kalmanbt import InputError
from kalmanbt.filters import MOST_LEGS, Method, Stream, filter_inputs, run_to_lines
from kalmanbt.indicators._base import StreamIndicator, Training, with_lines
from kalmanbt.numerics import Floats
from kalmanbt.rules import ratio_names
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS
from kalmanbt.user_code import is_user_defined

# The indicators whose lines are not those of `Hedge` or `Trend`, by their style.
WITH_OWN_LINES: dict[str, type] = {}


class _LinesForTheMethod(type(StreamIndicator)):  # type: ignore[misc]
    """A metaclass that gives a new indicator its method's lines, and a hedge ratio for each x."""

    def __call__(cls, *datas: object, **params: object) -> object:
        is_hedge = cls._mindatas > 1
        methods = HEDGE_METHODS if is_hedge else TREND_METHODS
        name = params.get("method")
        if isinstance(name, Method) and not name.code:
            name = name.name

        indicator = cls
        if isinstance(name, str) and name in methods and not is_user_defined(cls):
            indicator = WITH_OWN_LINES.get(methods[name].style, cls)  # type: ignore[assignment]
        if is_hedge:
            legs = min(sum(isinstance(data, bt.LineRoot) for data in datas), MOST_LEGS)
            existing = indicator.lines.getlinealiases()
            if missing := tuple(line for line in ratio_names(legs)[1:] if line not in existing):
                indicator = with_lines(indicator, missing)  # type: ignore[assignment]
        return type(StreamIndicator).__call__(indicator, *datas, **params)


def _run_filter(training: Training, stream: Stream, observed: Floats) -> dict[str, Floats]:
    """Step a filter over (leg, bar) observations, and return the values of each line."""
    assert training.style is not None
    lines = run_to_lines(training.style, stream, observed)
    # `Hedge` was released without this line, so a subclass may have its own use for the name.
    if "mean" in lines:
        deviations = lines.pop("hedge_ratio_sd")
        if training.unpublished is not None:
            training.unpublished["hedge_ratio_sd"].frombytes(deviations.tobytes())
    return lines


class FilterIndicator(StreamIndicator, metaclass=_LinesForTheMethod):
    """An indicator that holds back its training bars, fits a method on them, and then runs it.

    A subclass's `__init__` ends by calling `_kalmanbt_run`.
    """

    def _kalmanbt_run(self, method: Method, legs: int, train: int) -> None:
        """Set the indicator to run `method` on this many feeds, after `train` bars of training."""
        method.require(legs, train)
        gives_score = method.style.traded == "score"
        has_score_line = isinstance(self, tuple(WITH_OWN_LINES.values()))
        if gives_score != has_score_line:
            raise InputError(
                f"{type(self).__name__} does not have the lines of {method.name}. Subclass "
                "KalmanAutoHedge for kalman-auto, AutoTrend for auto, and else Hedge or Trend."
            )
        self._kalmanbt = Training(style=method.style, train=train)
        self.__method = method
        self.__buffer = np.empty((legs, train))
        self.__buffered = 0
        self.__stream: Stream | None = None
        self.addminperiod(train + 1)

    def qbuffer(self, savemem: int = 0) -> None:
        """Under Cerebro's `exactbars`, keep no history of the outputs that have no line."""
        super().qbuffer(savemem)
        self._kalmanbt.unpublished = None

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        training = self._kalmanbt
        observed = filter_inputs(self.__method.style, inputs[: len(self.__buffer)])
        if self.__stream is not None:
            return _run_filter(training, self.__stream, observed)

        held_back = min(training.train - self.__buffered, observed.shape[1])
        self.__buffer[:, self.__buffered : self.__buffered + held_back] = observed[:, :held_back]
        self.__buffered += held_back
        if self.__buffered < training.train:
            return {}

        # Fit on the training bars, replay them, and carry on with any bars after them.
        self.__stream = self.__method.start(self.__buffer)
        training.fitted = self.__stream.fitted
        training.trained_on = self.__buffer
        training.in_sample = _run_filter(training, self.__stream, self.__buffer)
        lines = _run_filter(training, self.__stream, observed[:, held_back:])
        unknown = np.full(held_back, np.nan)
        return {name: np.append(unknown, line) for name, line in lines.items()}
