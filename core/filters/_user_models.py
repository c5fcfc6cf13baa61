"""Users' own state-space models, which they give as matrices."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Protocol

import numpy as np

from kalmanbt import InputError
from kalmanbt.filters._general_steps import state_noise
from kalmanbt.filters._kalman_filter import KalmanFilter, fixed_matrices
from kalmanbt.filters._likelihood import absorption_notes, fit_positive
from kalmanbt.filters._running_model import RunningModel
from kalmanbt.filters._stream import Fitted
from kalmanbt.numerics import Floats, store_column
from kalmanbt.user_code import Role, UserClass, arguments_needed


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
    found = [
        np.array(row) if isinstance(row, list | np.ndarray) else row  # It may be filled again.
        for x in series[-1].tolist()
        for row in [instance.observe(x) if arguments else instance.observe()]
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


def _matrices(model: object, hedged: bool) -> dict[str, Floats]:
    if not isinstance(model, KalmanFilter):
        raise InputError(f"model must return a KalmanFilter; got {type(model).__name__}.")
    matrices = fixed_matrices(model)
    if len(matrices["H"]) != 1:
        raise InputError(
            f"H must have one row, for the one price observed; got {len(matrices['H'])}."
        )
    if hedged and len(matrices["F"]) < 2:
        raise InputError("F must have two states or more, of which the first are mu and gamma.")
    return matrices


class ModelStream:
    """A new instance of the user's class, and the model that it gives for the training bars."""

    def __init__(self, code: UserClass, params: Mapping[str, object], training: Floats) -> None:
        self.fitted, self._code, self._params, self._training = Fitted(), code, params, training
        with code.pointing_at("model"):
            self.instance = instance = code.instance(params)
            own = _matrices(instance.model(*training.copy()), len(training) > 1)  # type: ignore[attr-defined]
        noise, r = state_noise(own["G"], own["Q"]), own["R"].item()
        self.noises = noise[0, 0] or math.nan, r or math.nan
        self._model = RunningModel(
            own["x0"],
            own["P0"],
            own["F"],
            noise,
            own["H"][0].copy(),
            r,
            updated=len(training) == 1,
            joseph=True,
        )
        self.role = _observing(arguments_needed(type(instance), "observe"), len(noise))

    def instances(self) -> Iterator[object]:
        """Its own, and then as many fresh ones as are needed to check the compiled `observe`."""
        yield self.instance
        while True:
            yield ModelStream(self._code, self._params, self._training).instance

    def filtered(self, seen: Floats, rows: Floats | None) -> Floats:
        """The outputs of `RunningModel`, given the rows of H that `observe` returned."""
        out = self._model.run(seen[0], seen[:0] if rows is None else rows, 0, len(seen))
        if out.size and not (math.isfinite(out[:-1].sum()) and out[-2].min() > 0):
            with self._code.pointing_at("model"):
                raise InputError(
                    "The filter broke down: H P H' + R must stay above zero, and all numbers "
                    "finite. Give R or Q a positive variance, and check F and H."
                )
        return out

    def rows(self, seen: Floats) -> Floats | None:
        with self._code.pointing_at("observe"):
            return self.role.plain(self.instance, seen) if self.role else None

    def run(self, seen: Floats) -> Floats:
        out = self.filtered(seen, self.rows(seen))
        if len(seen) > 1:
            return out
        estimate, error, variance, gain = out
        return np.array(
            [estimate, gain, *np.outer(self.noises, np.ones(len(gain))), error, variance]
        )


def run_compiled(code: UserClass, streams: Sequence[ModelStream], seen: Floats) -> list[Floats]:
    """As `filtered`, with each `observe` compiled if it can be."""
    rows: dict[ModelStream, Floats] = {}
    for role in {id(stream.role): stream.role for stream in streams if stream.role}.values():
        own = [stream for stream in streams if stream.role is role]
        with code.pointing_at("observe"):
            found = code.stepper.run(role, [(each.instances().__next__, seen) for each in own])
        rows.update(zip(own, found, strict=True))
    return [stream.filtered(seen, rows.get(stream)) for stream in streams]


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
        stream = ModelStream(code, {**params, **values}, training)
        if compiles:
            return run_compiled(code, [stream], training)[0][-3:-1]
        return stream.filtered(training, stream.rows(training))[-3:-1]

    found, fitted = fit_positive(errors_of, starts)
    before, after = (ModelStream(code, {**params, **own}, training) for own in ({}, found))
    if before.noises[1] != after.noises[1] > 0:
        traded = "spread" if len(training) > 1 else "price"
        notes = absorption_notes(after.noises[1], errors_of(found)[1], traded)
        fitted = replace(fitted, notes=(*fitted.notes, *notes))
    return {**params, **found}, fitted
