"""A method is an estimator with its parameters, and the style in which its outputs are traded."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Self

from kalmanbt import InputError, reject_unknown
from kalmanbt.filters._stream import MOST_LEGS, TREND_OUTPUTS, Stream, hedge_outputs
from kalmanbt.filters._user_estimators import HEDGE_ESTIMATOR, TREND_ESTIMATOR, CustomStream
from kalmanbt.numerics import Floats
from kalmanbt.rules import LOG_SPREAD, PRICE_GAP, STYLES, Style
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS, checked
from kalmanbt.text import counted
from kalmanbt.user_code import Role, UserClass, is_file_spec

_LEAST_TRAINING = 5


def _require_legs(name: str, legs: int, least: int, most: int, remedy: str = "") -> None:
    if not least <= legs <= most:
        wanted = f"{least} to {most} symbols" if least < most else counted(most, "symbol")
        given = "1 is" if legs == 1 else f"{legs} are"
        raise InputError(f"{name} takes {wanted}, and {given} given.{remedy}")


def _require_training(name: str, legs: int, bars: int) -> None:
    if bars < (least := _LEAST_TRAINING + legs - 2):
        raise InputError(f"--train must be at least {least} for {name}; got {bars}.")


@dataclass(frozen=True)
class BuiltInMethod:
    """An entry of the table of methods, with the values chosen for its parameters."""

    name: str
    begin: Callable[..., Stream]
    style: Style
    params: Mapping[str, object]
    lanes: tuple[str, ...]
    trains: bool
    code: None = None

    def bound(self, values: Mapping[str, object]) -> Self:
        """With those of the `values` that are its parameters. None keeps the present one."""
        given = {n: checked(n, values[n]) for n in self.params if values.get(n) is not None}
        return replace(self, params={**self.params, **given})

    def require(self, legs: int, training_bars: int) -> None:
        _require_legs(self.name, legs, *((2, MOST_LEGS) if self.style.hedged else (1, 1)))
        if self.style.hedged and self.trains:
            _require_training(self.name, legs, training_bars)

    def start(self, training: Floats, **varied: object) -> Stream:
        return self.begin(training, **{**self.params, **varied})

    def outputs(
        self, training: Floats, seen: Floats, varied: Sequence[Mapping[str, object]]
    ) -> list[Floats]:
        """Over the whole series, for each set of parameters."""
        return [self.start(training, **own).run(seen) for own in varied]


@dataclass(frozen=True)
class CustomMethod:
    """The user's class. `start` is plain Python; `outputs` is compiled where it can be."""

    code: UserClass
    style: Style
    trains: bool = True

    @property
    def name(self) -> str:
        return self.code.name

    @property
    def params(self) -> Mapping[str, object]:
        return self.code.params

    @property
    def lanes(self) -> tuple[str, ...]:
        return tuple(self.params)

    @property
    def _role(self) -> Role:
        return HEDGE_ESTIMATOR if self.style.hedged else TREND_ESTIMATOR

    def bound(self, values: Mapping[str, object]) -> Self:
        return replace(self, code=self.code.bound(values))

    def require(self, legs: int, training_bars: int) -> None:
        takes = 2 if self.style.hedged else 1
        remedy = " Baskets need a built-in method." if legs > 2 else ""
        _require_legs(self.name, legs, takes, takes, remedy)
        if self.style.hedged:
            _require_training(self.name, legs, training_bars)

    def start(self, training: Floats) -> Stream:
        names = hedge_outputs(2) if self.style.hedged else TREND_OUTPUTS
        return CustomStream(self.code, self._role, training, len(names))

    def outputs(
        self, training: Floats, seen: Floats, varied: Sequence[Mapping[str, object]]
    ) -> list[Floats]:
        """Only the first outputs, which are all that a trade needs."""
        return self.code.run(self._role, training, ((own, seen) for own in varied))


Method = BuiltInMethod | CustomMethod


def resolve_method(spec: object, *, hedged: bool) -> Method:
    """From a built-in name, or a file, class or instance that follows the estimators' protocol."""
    if isinstance(spec, Method):
        return spec
    if isinstance(spec, str) and not is_file_spec(spec):
        known = HEDGE_METHODS if hedged else TREND_METHODS
        reject_unknown([spec], known, "method")
        entry, (file, function) = known[spec], known[spec].start.split(".")
        begin, style = (
            getattr(import_module(f"kalmanbt.filters.{file}"), function),
            STYLES[entry.style],
        )
        return BuiltInMethod(spec, begin, style, entry.params, entry.lanes, entry.trains)
    if hedged:
        return CustomMethod(UserClass.of(spec, HEDGE_ESTIMATOR), LOG_SPREAD)
    return CustomMethod(UserClass.of(spec, TREND_ESTIMATOR), PRICE_GAP)
