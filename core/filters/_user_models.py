"""Users' own state-space models, which they give as matrices."""

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
from numbers import Real
from typing import NoReturn, Protocol

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._kalman_filter import KalmanFilter, constant_state_space
from kalmanbt.filters._likelihood import absorption_notes, fit_positive_parameters
from kalmanbt.filters._running_filter import RunningFilter, is_sound, prepare_batch
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, store_column
from kalmanbt.user_code import USERS_PYTHON, Role, UserClass, arguments_needed


class HedgeStateSpace(Protocol):
    """What a hedge needs if you give it as matrices. It observes log y.

    Its first two states are mu and gamma, which are read before each bar is seen. The keywords of
    its `__init__` are its parameters. It need not inherit from this; see
    `examples/reverting_hedge.py`.

    Two more members are optional. `observe(x)` returns the row of H for a bar on which the hedge's
    log price is x, such as `(1.0, x)`. `fitted` names the positive parameters that `--fit mle`
    finds.
    """

    def model(self, y: Floats, x: Floats) -> KalmanFilter:
        """Return the model, given the training bars' log prices. It then runs from bar 0."""


class TrendStateSpace(Protocol):
    """What a trend filter needs if you give it as matrices. It observes the price.

    Its first state, once a bar is seen, is the estimate. `fitted` is as for `HedgeStateSpace`, and
    an `observe` may take the price or nothing. See `examples/local_linear_trend.py`.
    """

    def model(self, prices: Floats) -> KalmanFilter:
        """Return the model, given the training bars' prices. It then runs from bar 0."""


def is_model(kind: type, hedged: bool) -> bool:
    is_ours = kind.__module__.startswith("kalmanbt.")
    return not is_ours and arguments_needed(kind, "model") == 1 + hedged


def fitted_names(code: UserClass) -> tuple[str, ...]:
    names = getattr(code.loaded, "fitted", ())
    return (names,) if isinstance(names, str) else tuple(names or ())


class _Observer(Protocol):
    def observe(self, *x: float) -> Sequence[float]: ...


def _plain_rows(states: int, arguments: int, instance: _Observer, series: Floats) -> Floats:
    observe = instance.observe if arguments else lambda _: instance.observe()
    # Copied, since it may fill the same list or array on every bar.
    found = [
        row if type(row) is tuple else deepcopy(row) for row in map(observe, series[-1].tolist())
    ]
    try:
        rows: Floats = np.array(found, dtype=float).reshape(len(found), states).T
        if np.isfinite(rows).all():
            return rows
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"observe must return H's row on every bar: {states} finite numbers, one for each state. "
        f"Its first was {found[0]!r}."
    )


def _rows_by_price(instance: _Observer, series: Floats, out: Floats) -> None:
    for bar in range(series.shape[1]):
        row = instance.observe(series[-1, bar])
        if len(row) != len(out):
            raise ValueError
        store_column(row, out, bar)


def _rows_by_time(instance: _Observer, series: Floats, out: Floats) -> None:
    for bar in range(series.shape[1]):
        row = instance.observe()
        if len(row) != len(out):
            raise ValueError
        store_column(row, out, bar)


@cache
def _observing(arguments: int | None, states: int) -> Role | None:
    if arguments is None:
        return None
    plain, loop = (
        partial(_plain_rows, states, arguments),
        _rows_by_price if arguments else _rows_by_time,
    )
    return Role("model", ("model",), {"observe": min(arguments, 1)}, plain, loop, states)


class BuiltModel:
    """A new instance of the user's class, and the model that it gives for the training bars."""

    def __init__(self, code: UserClass, params: Mapping[str, object], training: Floats) -> None:
        self.code, self._params, self._training = code, params, training
        with code.pointing_at("model"):
            self.instance = instance = code.instance(params)
            model = instance.model(*training.copy())  # type: ignore[attr-defined]
            if not isinstance(model, KalmanFilter):
                raise InputError(f"model must return a KalmanFilter; got {type(model).__name__}.")
            self.linear = constant_state_space(model)
            if len(model.x) < len(training):
                raise InputError("F must have two states or more: the first are mu and gamma.")
        kind: type = type(instance)
        self.role = _observing(arguments_needed(kind, "observe"), len(model.x))

    def instances(self) -> Iterator[object]:
        """Its own, and then as many fresh ones as are needed to check the compiled `observe`."""
        yield self.instance
        while True:
            yield BuiltModel(self.code, self._params, self._training).instance

    def plain_rows(self, seen: Floats) -> Floats:
        with self.code.pointing_at("observe"):
            return self.role.plain(self.instance, seen) if self.role else seen[:0]


def _break_down(code: UserClass) -> NoReturn:
    with code.pointing_at("model"):
        raise InputError(
            "The filter broke down: H P H' + R must stay above zero, and all numbers finite. "
            "Give R or Q a positive variance, and check F and H."
        )


class ModelStream:
    """With `observe` in plain Python."""

    def __init__(self, built: BuiltModel, hedged: bool, fitted: Fitted) -> None:
        self.fitted, self._built = fitted, built
        self._model = RunningFilter(built.linear, updated=not hedged, joseph=True)

    def run(self, seen: Floats) -> Floats:
        built = self._built
        out = self._model.run(seen[0], built.plain_rows(seen), 0, len(seen))
        if not is_sound(out):
            _break_down(built.code)
        if len(seen) > 1:
            return out
        (estimate, error, variance, gain), linear = out, built.linear
        q, r = (np.full(len(gain), noise or np.nan) for noise in (linear.noise[0, 0], linear.r))
        return np.array([estimate, gain, q, r, error, variance])


def run_models(
    code: UserClass,
    training: Floats,
    seen: Floats,
    varied: Iterable[Mapping[str, object]],
    outputs: int,
    *,
    compiles: bool,
) -> Floats:
    """The first `outputs` of `RunningModel`, for each set of parameters."""
    with USERS_PYTHON:
        built = [BuiltModel(code, params, training) for params in varied]
        sizes = (list(own) for _, own in groupby(built, lambda each: len(each.linear.x)))
        calls = [
            prepare_batch([each.linear for each in own], seen, _rows(own, seen, compiles), outputs)
            for own in sizes
        ]
    found = [_break_down(code) if (out := call()) is None else out for call in calls]
    return found[0] if len(found) == 1 else np.concatenate(found)


def _rows(models: Sequence[BuiltModel], seen: Floats, compiles: bool) -> list[Floats]:
    code, role = models[0].code, models[0].role
    if not (compiles and role):
        return [each.plain_rows(seen) for each in models]
    with code.pointing_at("observe"):
        return code.stepper.run(role, [(each.instances().__next__, seen) for each in models])


def fit_model(
    code: UserClass, params: Mapping[str, object], training: Floats, *, compiles: bool
) -> tuple[dict[str, object], Fitted]:
    """The parameters, with those that the class names as `fitted` at their likeliest."""
    if not inspect.isclass(code.loaded):
        raise InputError(f"--fit mle needs the class {code.kind.__name__}, and not an instance.")
    given, starts = {**code.params, **params}, {}
    for name in fitted_names(code):
        if not (isinstance(value := given.get(name), Real) and 0 < float(value) < math.inf):
            fault = f"it is {value!r}" if name in given else "there is none of that name"
            raise InputError(
                f"{code.kind.__name__}.fitted names {name!r}, which must be a keyword of __init__ "
                f"with a positive number to start from; {fault}."
            )
        starts[name] = float(value)

    def errors_of(values: Mapping[str, float]) -> Floats:
        own, outputs = [{**params, **values}], len(training) + 2
        return run_models(code, training, training, own, outputs, compiles=compiles)[0, -2:]

    found, fitted = fit_positive_parameters(errors_of, starts)
    before, r = (BuiltModel(code, {**params, **own}, training).linear.r for own in ({}, found))
    if r != before:
        notes = absorption_notes(r, errors_of(found)[1], "spread" if len(training) > 1 else "price")
        fitted = replace(fitted, notes=(*fitted.notes, *notes))
    return {**params, **found}, fitted
