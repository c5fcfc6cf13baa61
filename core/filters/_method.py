"""A method is an estimator with its parameters, and the style in which its outputs are traded."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import ClassVar, Self

import numpy as np

from kalmanbt import InputError, reject_unknown
from kalmanbt.filters._stream import MOST_LEGS, Fitted, Stream
from kalmanbt.filters._user_estimators import HEDGE_ESTIMATOR, TREND_ESTIMATOR, CustomStream
from kalmanbt.filters._user_models import (
    BuiltModel,
    ModelStream,
    fit_model,
    fitted_parameter_names,
    is_model_class,
    run_models,
)
from kalmanbt.numerics import Floats
from kalmanbt.rules import LOG_SPREAD, PRICE_GAP, STYLES, Style
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS, Scope, check_option
from kalmanbt.text import format_count
from kalmanbt.user_code import ClassInFile, NoSuchClass, Role, UserClass, find_class, is_file_spec

_LEAST_TRAINING = 5


def _require_legs(name: str, legs: int, least: int, most: int, remedy: str = "") -> None:
    """Refuse a number of symbols that the named method cannot trade."""
    if not least <= legs <= most:
        wanted = f"{least} to {most} symbols" if least < most else format_count(most, "symbol")
        given = "1 is" if legs == 1 else f"{legs} are"
        raise InputError(f"{name} takes {wanted}, and {given} given.{remedy}")


def _require_training(name: str, legs: int, bars: int, least: int = 0) -> None:
    """Raise an InputError if there are too few training bars for the named method.

    The minimum is `least`, or by default `_LEAST_TRAINING` plus one for each leg beyond two.
    """
    least = least or _LEAST_TRAINING + max(legs - 2, 0)
    if bars < least:
        raise InputError(f"--train must be at least {least} for {name}; got {bars}.")


@dataclass(frozen=True)
class BuiltInMethod:
    """A filter from the table of methods, with the values chosen for its options as `params`.

    `start_function` makes its stream from the training bars. The rest is from its `MethodEntry`.
    """

    name: str
    start_function: Callable[..., Stream]
    style: Style
    params: Mapping[str, object]
    lanes: tuple[str, ...]
    trains: bool
    first_bars: int
    code: None = None

    def bound(self, values: Mapping[str, object]) -> Self:
        """Return a copy with its parameters set from `values`, ignoring other names and None."""
        given = {n: check_option(n, values[n]) for n in self.params if values.get(n) is not None}
        return replace(self, params={**self.params, **given})

    def require(self, legs: int, training_bars: int) -> None:
        """Refuse a number of symbols, or of training bars, that the method cannot work with."""
        least, most = (2, MOST_LEGS) if self.style.hedged else (1, 1)
        _require_legs(self.name, legs, least, most)
        if self.trains:
            _require_training(self.name, legs, training_bars, self.first_bars)

    def scopes(self, name: str) -> Iterator[Scope]:
        """Yield a `Scope` that marks --alpha as unused, if --fit mle finds the noise instead."""
        if self.params.get("fit") == "mle":
            yield Scope(name, ["alpha"], reason="--fit mle finds the noise itself")

    @property
    def takes_arrays(self) -> bool:
        """Whether `start` accepts an array of values for a parameter, to start many runs."""
        is_fitted_apart = self.params.get("fit") == "mle" and "rho" in self.params
        return bool(self.lanes) and not (
            is_fitted_apart or hasattr(self.start_function, "run_each")
        )

    def start(self, training: Floats, **varied: object) -> Stream:
        """Fit on (leg, bar) training values, and return the filter ready for its first bar."""
        return self.start_function(training, **{**self.params, **varied})

    def outputs(
        self, training: Floats, seen: Floats, varied: Sequence[Mapping[str, object]]
    ) -> Floats:
        """Run the filter over the `seen` bars, once for each set of `varied` parameters.

        Return the outputs that a trade depends on, as (set of parameters, output, bar).
        """
        if run_each := getattr(self.start_function, "run_each", None):
            params = [{**self.params, **changes} for changes in varied]
            return np.asarray(run_each(training, seen, params))
        rows = self.style.outputs_read(len(seen))
        runs = [self.start(training, **changes).run(seen)[:rows] for changes in varied]
        # A lone filter's outputs may be long, and need no copy.
        return np.ascontiguousarray(runs[0][np.newaxis] if len(runs) == 1 else runs)


@dataclass(frozen=True)
class CustomMethod:
    """A user's estimator class, with the interface of `BuiltInMethod`.

    `start` runs it in plain Python, and `outputs` compiles it where it can.
    """

    code: UserClass
    style: Style
    trains: bool
    first_bars: ClassVar[int] = 0

    @property
    def name(self) -> str:
        return self.code.name

    @property
    def params(self) -> Mapping[str, object]:
        return self.code.params

    @property
    def lanes(self) -> tuple[str, ...]:
        return tuple(self.code.params)

    @property
    def _role(self) -> Role:
        return _estimator_role(self.style.hedged)

    def bound(self, values: Mapping[str, object]) -> Self:
        return replace(self, code=self.code.with_params(values))

    def require(self, legs: int, training_bars: int) -> None:
        """Refuse anything but a pair for a hedge, or one symbol for a trend."""
        takes = 2 if self.style.hedged else 1
        remedy = " Baskets need a built-in method." if legs > 2 else ""
        _require_legs(self.name, legs, takes, takes, remedy)
        if self.trains:
            _require_training(self.name, legs, training_bars)

    def scopes(self, name: str) -> Iterator[Scope]:
        return iter(())

    def start(self, training: Floats) -> Stream:
        return CustomStream(self.code, self._role, training, len(self.style.outputs))

    def outputs(
        self, training: Floats, seen: Floats, varied: Sequence[Mapping[str, object]]
    ) -> Floats:
        """Return the outputs for each set of `varied` parameters, as (set, output, bar)."""
        runs = ((changes, seen) for changes in varied)
        return np.array(self.code.run(self._role, training, runs))


@dataclass(frozen=True)
class ModelMethod(CustomMethod):
    """A user's class that gives a Kalman filter as matrices.

    The option --fit counts as one of its parameters, unless the class has its own of that name.
    """

    fit: object = "ls"

    @property
    def _takes_fit(self) -> bool:
        return bool(fitted_parameter_names(self.code)) and "fit" not in self.code.params

    @property
    def params(self) -> Mapping[str, object]:
        return {**self.code.params, "fit": self.fit} if self._takes_fit else self.code.params

    def bound(self, values: Mapping[str, object]) -> Self:
        fit = check_option("fit", values.get("fit", self.fit)) if self._takes_fit else self.fit
        return replace(super().bound(values), fit=fit)

    def scopes(self, name: str) -> Iterator[Scope]:
        """Yield a `Scope` for the options that have no effect on this model, for a note.

        That is --fit if the class names no parameters in `fitted`. Under --fit mle it is those
        parameters, whose given values are only starting points.
        """
        if not fitted_parameter_names(self.code):
            yield Scope(name, ["fit"], reason="its class names no parameters in `fitted`")
        elif self.fit == "mle":
            reason = "--fit mle finds it, and only starts from the value given"
            yield Scope(name, fitted_parameter_names(self.code), reason=reason, covers_own=True)

    def _fitted(
        self, training: Floats, varied: Mapping[str, object], compiles: bool
    ) -> tuple[Mapping[str, object], Fitted]:
        """Return the parameters to run with, fitted under --fit mle, and what the fit found."""
        if self.fit != "mle":
            return varied, Fitted()
        return fit_model(self.code, varied, training, compiles=compiles)

    def start(self, training: Floats) -> Stream:
        params, fitted = self._fitted(training, {}, compiles=False)
        return ModelStream(BuiltModel(self.code, params, training), self.style.hedged, fitted)

    def outputs(
        self, training: Floats, seen: Floats, varied: Sequence[Mapping[str, object]]
    ) -> Floats:
        """Return the outputs for each set of `varied` parameters, as (set, output, bar)."""
        params = (self._fitted(training, changes, compiles=True)[0] for changes in varied)
        return run_models(self.code, training, seen, params, len(seen), compiles=True)


Method = BuiltInMethod | CustomMethod


def _estimator_role(hedged: bool) -> Role:
    return HEDGE_ESTIMATOR if hedged else TREND_ESTIMATOR


def is_method(kind: type, hedged: bool) -> bool:
    """Whether a user's class is a hedge method (if `hedged`) or a trend filter (if not).

    A class with the methods of either kind of estimator is judged by those alone. Any other is
    judged by whether its `model` method fits a state-space model of the wanted kind.
    """
    if any(_estimator_role(either).fits(kind) for either in (True, False)):
        return _estimator_role(hedged).fits(kind)
    return is_model_class(kind, hedged)


def find_method(
    spec: object, kinds: Collection[bool], also: Callable[[type], bool] = lambda kind: False
) -> ClassInFile:
    """Find the class in a user's file that is a hedge method or trend filter, or passes `also`.

    `kinds` holds True if a hedge method will do, and False if a trend filter will. A state-space
    model is looked for only if no other class fits, since an older file may have an unrelated
    method named `model`.
    """
    roles = [_estimator_role(hedged) for hedged in kinds]
    what = " or ".join(role.description for role in roles)
    with suppress(NoSuchClass):
        return find_class(spec, lambda kind: also(kind) or any(r.fits(kind) for r in roles), what)
    calls = " or ".join("model(y, x)" if hedged else "model(prices)" for hedged in kinds)
    what = f"{what}, or class with {calls}"
    return find_class(spec, lambda kind: also(kind) or any(is_method(kind, h) for h in kinds), what)


def resolve_method(spec: object, *, hedged: bool) -> Method:
    """Return the method for a built-in name, or for a user's file, class or instance."""
    if isinstance(spec, Method):
        return spec
    if isinstance(spec, str) and not is_file_spec(spec):
        known = HEDGE_METHODS if hedged else TREND_METHODS
        reject_unknown([spec], known, "method")
        entry = known[spec]
        file, function = entry.start.split(".")
        return BuiltInMethod(
            name=spec,
            start_function=getattr(import_module(f"kalmanbt.filters.{file}"), function),
            style=STYLES[entry.style],
            params=entry.defaults,
            lanes=entry.lanes,
            trains=entry.trains,
            first_bars=entry.first_bars,
        )

    source = find_method(spec, [hedged]) if is_file_spec(spec) else spec
    role = _estimator_role(hedged)
    style = LOG_SPREAD if hedged else PRICE_GAP
    found = UserClass(source)
    if not all(hasattr(found.loaded, name) for name in role.required_methods) and is_model_class(
        found.user_class, hedged
    ):
        return ModelMethod(
            UserClass.of(source, replace(role, required_methods=())), style, trains=True
        )
    return CustomMethod(UserClass.of(source, role), style, trains=hedged)
