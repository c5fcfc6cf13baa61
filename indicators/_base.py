"""What all our indicators share: the same values in every mode of Cerebro, or a clear error."""

from array import array
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING

import backtrader as bt
import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.filters import Fitted, Method, resolve_method
from kalmanbt.numerics import Floats
from kalmanbt.rules import Style
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS, add_args_to_docstring

# Backtrader turns these tuples into classes, and a subclass adds to them.
Params = tuple[tuple[str, object], ...]
Lines = tuple[str, ...]


def _feed_of(data: bt.LineRoot) -> bt.AbstractDataBase | None:
    """Return the feed whose bars drive a line or an indicator."""
    while data is not None and not isinstance(data, bt.AbstractDataBase):
        if isinstance(data, bt.LineSeriesStub):
            data = data.lines[0]
        clock = getattr(data, "_clock", None)
        data = getattr(data, "_owner", None) if clock is None else clock
    return data


def _misaligned(moment: float) -> InputError:
    """Return the error for feeds whose dates first differ at this Backtrader day number."""
    return InputError(
        f"The feeds have different dates, first near {bt.num2date(moment):%Y-%m-%d %H:%M}. Give "
        "them the same dates, for example with y.align(x, join='inner', axis=0) in pandas."
    )


def method_with_params(spec: object, given: Mapping[str, object], *, hedged: bool) -> Method:
    """Return the method that `spec` names, with an indicator's keywords. None means the default."""
    method = resolve_method(spec, hedged=hedged)
    chosen = {name: value for name, value in given.items() if value is not None}
    reject_unknown(chosen, method.params, f"parameter of {method.name}")
    return method.bound(chosen)


def document_method(indicator: type[bt.Indicator]) -> None:
    """Add a built-in method's options, from the table of methods, to its indicator's docstring."""
    entry = (HEDGE_METHODS | TREND_METHODS)[indicator.params.method]
    params = [name for name in indicator.params._getkeys() if name != "method"]
    add_args_to_docstring(indicator, [*params, *entry.defaults], entry.defaults)


@dataclass
class Training:
    """What one of our indicators learned in training. All of it is known once its lines begin.

    Attributes:
        in_sample: Each line's values on the training bars, which the line itself does not show.
        fitted: The values that training found, and any warnings.
        style: How the filter's outputs are traded.
        train: The number of training bars.
        trained_on: What the filter observed on those bars, as (leg, bar).
        unpublished: The history of each output that has no line. None where memory is being saved.
    """

    in_sample: dict[str, Floats] = field(default_factory=dict)
    fitted: Fitted = Fitted()
    style: Style | None = None
    train: int = 0
    trained_on: Floats = field(default_factory=lambda: np.empty((1, 0)))
    unpublished: dict[str, "array[float]"] | None = field(
        default_factory=lambda: defaultdict(lambda: array("d"))
    )


@cache
def with_lines(indicator: type, names: Lines) -> type:
    """Return a subclass with these further lines, since Backtrader fixes lines on the class."""
    members = {"lines": names, "__module__": indicator.__module__}
    # Backtrader also files each class by its name, where the original has to stay.
    subclass: type = type(indicator)(f"_{indicator.__name__}", (indicator,), members)
    subclass.__name__ = indicator.__name__
    return subclass


class StreamIndicator(bt.Indicator):
    """An indicator that sees each bar exactly once and in order, in every mode of Cerebro.

    A subclass gives `_compute`, which gets the bars alone or many at a time.

    Users subclass our indicators, so we keep our state where no name of theirs can reach it: in
    `_kalmanbt`, or behind two underscores.
    """

    def __init__(self, *extra: object, **unknown: object) -> None:
        # Backtrader has already taken the feeds and the known parameters.
        if extra:
            raise InputError(f"Give {type(self).__name__}'s parameters by name; got {extra[0]!r}.")
        reject_unknown(unknown, self.p._getkeys(), "parameter")
        self.__seen = 0
        self._kalmanbt = Training()
        self.__feeds = [feed for feed in map(_feed_of, self.datas) if feed is not None]
        if any(feed.replaying for feed in self.__feeds):
            raise InputError("A filter cannot take back a bar. Use resampledata, not replaydata.")
        # Inputs that are themselves indicators have no values before this many bars.
        self.__skip = max(data._minperiod for data in self.datas) - 1

    if not TYPE_CHECKING:  # It would hide every attribute of Backtrader's from mypy.

        def __getattr__(self, name: str) -> object:
            """Look a missing attribute up in `Training`, such as `fitted`, or else among the lines.

            A line wins over a field of `Training` with the same name.
            """
            if name in Training.__dataclass_fields__ and not hasattr(self.lines, name):
                return getattr(self._kalmanbt, name)
            return getattr(self.lines, name)

    def __len__(self) -> int:
        return int(self.lines.lines[0].lencount)

    def advance(self, size: int = 1) -> None:
        """Move the lines on, as Backtrader does but without its four calls for each line."""
        if len(self) < len(self._clock):
            for line in self.lines.lines:
                line._idx += size
                line.lencount += size

    def qbuffer(self, savemem: int = 0) -> None:
        """Under `exactbars`, keep two bars of each feed. With one, Backtrader fails as it ends."""
        super().qbuffer(savemem)
        for feed in self.__feeds:
            feed.minbuffer(2)

    def _compute(self, inputs: Floats) -> Mapping[str, Floats]:
        """Return each line's values for new bars, whose inputs come as (input, bar)."""
        raise NotImplementedError

    def next(self) -> None:
        """Compute the current bar, unless Backtrader calls only because another feed moved."""
        is_new = len(self) > self.__seen
        self.__seen = len(self)
        for other in self.__feeds[1:]:
            first = self.__feeds[0]
            if len(other) != len(first) or other.datetime[0] != first.datetime[0]:
                raise _misaligned(first.datetime[0])
        if is_new and len(self) > self.__skip:
            outputs = self._compute(np.array([[data[0]] for data in self.datas], dtype=float))
            for name, values in outputs.items():
                getattr(self.lines, name)[0] = float(values[0])

    def prenext(self) -> None:
        """Give the filter the bars before its lines begin, which it learns from."""
        self.next()

    def preonce(self, start: int, end: int) -> None:
        """Compute the whole series. In `runonce` mode Backtrader calls this first, and once."""
        times = [np.array(feed.datetime.array)[: feed.buflen()] for feed in self.__feeds]
        for other in times[1:]:
            if not np.array_equal(times[0], other):
                differing = np.setxor1d(times[0], other)
                raise _misaligned(differing[0] if len(differing) else other[0])
        bars = self.buflen()
        if bars > self.__skip:
            inputs = np.array([data.array[self.__skip : bars] for data in self.datas], dtype=float)
            for name, values in self._compute(inputs).items():
                getattr(self.lines, name).array[self.__skip : bars] = array("d", values.tobytes())

    def once(self, start: int, end: int) -> None:
        """Do nothing, since `preonce` has computed every bar."""
