"""What the hedge and trend indicators share: buffer the training bars, then run a filter."""

import backtrader as bt
import numpy as np

from kalmanbt import InputError
from kalmanbt.filters import MOST_LEGS, Method, Stream, filter_inputs, filter_lines
from kalmanbt.indicators._base import StreamIndicator, Training, with_lines
from kalmanbt.numerics import Floats
from kalmanbt.rules import ratio_names
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS
from kalmanbt.user_code import is_users

# The indicators whose lines are not those of `Hedge` or `Trend`, by their style.
WITH_OWN_LINES: dict[str, type] = {}


class _LinesForTheMethod(type(StreamIndicator)):  # type: ignore[misc]
    """Picks the class that has the method's lines, and adds one for each further hedge."""

    def __call__(cls, *given: object, **params: object) -> object:
        name, kind = params.get("method"), cls
        name = getattr(name, "name", None) if isinstance(name, Method) and not name.code else name
        known = HEDGE_METHODS if cls._mindatas > 1 else TREND_METHODS
        if isinstance(name, str) and name in known and not is_users(cls):
            kind = WITH_OWN_LINES.get(known[name].style, cls)  # type: ignore[assignment]
        legs = min(sum(isinstance(item, bt.LineRoot) for item in given), MOST_LEGS)
        more = tuple(n for n in ratio_names(legs)[1:] if n not in kind.lines.getlinealiases())
        kind = with_lines(kind, more) if more and cls._mindatas > 1 else kind  # type: ignore[assignment]
        return type(StreamIndicator).__call__(kind, *given, **params)


def _lines(training: Training, stream: Stream, seen: Floats) -> dict[str, Floats]:
    assert training.style is not None
    lines = filter_lines(training.style, stream, seen)
    # `Hedge` was released without this line, so a subclass may have its own use for the name.
    if "mean" in lines:
        deviations = lines.pop("hedge_ratio_sd")
        if training.unpublished is not None:
            training.unpublished["hedge_ratio_sd"].frombytes(deviations.tobytes())
    return lines


class FilterIndicator(StreamIndicator, metaclass=_LinesForTheMethod):
    """A subclass's `__init__` ends by calling `_kalmanbt_run`."""

    def _kalmanbt_run(self, method: Method, legs: int, train: int) -> None:
        method.require(legs, train)
        if (method.style.traded == "score") != isinstance(self, tuple(WITH_OWN_LINES.values())):
            raise InputError(
                f"{type(self).__name__} does not have the lines of {method.name}. Subclass "
                "KalmanAutoHedge for kalman-auto, AutoTrend for auto, and else Hedge or Trend."
            )
        self.__method, self._kalmanbt = method, Training(style=method.style, train=train)
        self.__buffer, self.__buffered = np.empty((legs, train)), 0
        self.__stream: Stream | None = None
        self.addminperiod(train + 1)

    def qbuffer(self, savemem: int = 0) -> None:
        super().qbuffer(savemem)
        self._kalmanbt.unpublished = None

    def _compute(self, inputs: Floats) -> dict[str, Floats]:
        training, held = self._kalmanbt, 0
        seen = filter_inputs(self.__method.style, inputs[: len(self.__buffer)])
        if self.__stream is None:
            held = min(training.train - self.__buffered, seen.shape[1])
            self.__buffer[:, self.__buffered : self.__buffered + held] = seen[:, :held]
            self.__buffered += held
            if self.__buffered < training.train:
                return {}
            self.__stream = self.__method.start(self.__buffer)
            training.fitted, training.trained_on = self.__stream.fitted, self.__buffer
            training.in_sample = _lines(training, self.__stream, self.__buffer)
        lines, unknown = _lines(training, self.__stream, seen[:, held:]), np.full(held, np.nan)
        return {name: np.append(unknown, line) for name, line in lines.items()} if held else lines
