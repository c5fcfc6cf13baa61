"""Run a user's own state-space model, which is given as matrices, with our Kalman filter.

The user's class builds a `KalmanFilter` from the training bars, and may give each bar's row of H
from an `observe` method. Only `observe` is called on every bar, so only that needs compiling.
"""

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
from kalmanbt.user_code import USER_CODE_LOCK, Role, UserClass, arguments_needed


class HedgeStateSpace(Protocol):
    """The interface of a hedge of your own that is given as matrices, and observes log y.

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
    """The interface of a trend filter of your own that is given as matrices, and observes a price.

    Its first state, once a bar is seen, is the estimate. `fitted` is as for `HedgeStateSpace`, and
    an `observe` may take the price or nothing. See `examples/local_linear_trend.py`.
    """

    def model(self, prices: Floats) -> KalmanFilter:
        """Return the model, given the training bars' prices. It then runs from bar 0."""


def is_model_class(kind: type, hedged: bool) -> bool:
    """Whether a user's class has `model(y, x)` for a hedge, or `model(prices)` for a trend."""
    is_ours = kind.__module__.startswith("kalmanbt.")
    legs = 2 if hedged else 1
    return not is_ours and arguments_needed(kind, "model") == legs


def fitted_parameter_names(code: UserClass) -> tuple[str, ...]:
    """List the parameters that a user's class names in `fitted`, for `--fit mle` to find."""
    names = getattr(code.loaded, "fitted", ())
    return (names,) if isinstance(names, str) else tuple(names or ())


class _Observer(Protocol):
    """A user's model whose `observe` returns each bar's row of H, and may take that bar's price."""

    def observe(self, *x: float) -> Sequence[float]: ...


def _plain_observe_loop(states: int, arguments: int, instance: _Observer, seen: Floats) -> Floats:
    """Call `observe` in Python on each bar, and return the checked rows of H as (state, bar).

    If `observe` takes `arguments`, it gets the last leg's price: a hedge's x, or a trend's own.
    """
    observe = instance.observe if arguments else lambda _: instance.observe()
    # Copied, since it may fill the same list or array on every bar.
    rows = [row if type(row) is tuple else deepcopy(row) for row in map(observe, seen[-1].tolist())]
    try:
        h_by_bar: Floats = np.array(rows, dtype=float).reshape(len(rows), states).T
        if np.isfinite(h_by_bar).all():
            return h_by_bar
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"observe must return H's row on every bar: {states} finite numbers, one for each state. "
        f"Its first was {rows[0]!r}."
    )


def _compiled_loop_with_price(instance: _Observer, seen: Floats, out: Floats) -> None:
    """Fill (state, bar) `out` with the rows of H from a compiled `observe(price)`."""
    for bar in range(seen.shape[1]):
        row = instance.observe(seen[-1, bar])
        if len(row) != len(out):
            raise ValueError
        store_column(row, out, bar)


def _compiled_loop_without_price(instance: _Observer, seen: Floats, out: Floats) -> None:
    """Fill (state, bar) `out` with the rows of H from a compiled `observe()`."""
    for bar in range(seen.shape[1]):
        row = instance.observe()
        if len(row) != len(out):
            raise ValueError
        store_column(row, out, bar)


@cache
def _observe_role(arguments: int | None, states: int) -> Role | None:
    """Build the `Role` that calls a user's `observe` method on each bar, to get its row of H.

    `arguments` is how many `observe` takes. If the class has no `observe`, `arguments` is None and
    so is the result.
    """
    if arguments is None:
        return None
    plain_loop = partial(_plain_observe_loop, states, arguments)
    compiled_loop = _compiled_loop_with_price if arguments else _compiled_loop_without_price
    stepped = {"observe": min(arguments, 1)}
    return Role("model", ("model",), stepped, plain_loop, compiled_loop, states)


class BuiltModel:
    """A new instance of a user's model class, and the matrices that it gives for the training bars.

    Attributes:
        code: The user's class.
        instance: Its instance, made with these parameters.
        state_space: The matrices that the instance's `model` returned.
        role: How to step the instance's `observe`, or None if it has none and H is constant.
    """

    def __init__(self, code: UserClass, params: Mapping[str, object], training: Floats) -> None:
        self.code = code
        self._params = params
        self._training = training

        with code.locate_errors_in("model"):
            self.instance = code.new_instance(params)
            model = self.instance.model(*training.copy())  # type: ignore[attr-defined]
            if not isinstance(model, KalmanFilter):
                raise InputError(f"model must return a KalmanFilter; got {type(model).__name__}.")
            self.state_space = constant_state_space(model)
            if len(model.x) < len(training):
                raise InputError("F must have two states or more: the first are mu and gamma.")

        model_class: type = type(self.instance)
        self.role = _observe_role(arguments_needed(model_class, "observe"), len(model.x))

    def instances(self) -> Iterator[object]:
        """Yield this instance, and then any fresh ones needed to check the compiled `observe`."""
        yield self.instance
        while True:
            yield BuiltModel(self.code, self._params, self._training).instance

    def plain_h_by_bar(self, seen: Floats) -> Floats:
        """Get each bar's row of H in plain Python, as (state, bar). Empty if H is constant."""
        with self.code.locate_errors_in("observe"):
            return self.role.run_in_python(self.instance, seen) if self.role else seen[:0]


def _raise_breakdown(code: UserClass) -> NoReturn:
    """Raise the error for a filter whose numbers became unsound, pointing at the user's `model`."""
    with code.locate_errors_in("model"):
        raise InputError(
            "The filter broke down: H P H' + R must stay above zero, and all numbers finite. "
            "Give R or Q a positive variance, and check F and H."
        )


class ModelStream:
    """A stream that filters with a user's matrices, and calls their `observe` in plain Python."""

    def __init__(self, built: BuiltModel, hedged: bool, fitted: Fitted) -> None:
        self.fitted = fitted
        self._built = built
        self._filter = RunningFilter(built.state_space, posterior=not hedged, joseph=True)

    def run(self, seen: Floats) -> Floats:
        """Filter further (leg, bar) prices, and return a hedge's or a trend's outputs."""
        built = self._built
        legs = len(seen)
        out = self._filter.run(seen[0], built.plain_h_by_bar(seen), h_offset=0, states_out=legs)
        if not is_sound(out):
            _raise_breakdown(built.code)
        if legs > 1:
            return out

        # A trend also outputs its first state's Q, and R. One that is zero is given as NaN.
        estimate, error, variance, gain = out
        q = np.full(len(gain), built.state_space.noise[0, 0] or np.nan)
        r = np.full(len(gain), built.state_space.r or np.nan)
        return np.array([estimate, gain, q, r, error, variance])


def run_models(
    code: UserClass,
    training: Floats,
    seen: Floats,
    param_sets: Iterable[Mapping[str, object]],
    outputs: int,
    *,
    compiles: bool,
) -> Floats:
    """Filter (leg, bar) prices with a user's model, once for each set of its parameters.

    Returns the first `outputs` rows that `RunningFilter.run` gives, as (set, output, bar). With
    `compiles`, the user's `observe` is compiled where it can be.
    """
    with USER_CODE_LOCK:
        models = [BuiltModel(code, params, training) for params in param_sets]
        batches = []
        # A parameter may change the size of the state, and a batch has one size.
        for _, group in groupby(models, lambda model: len(model.state_space.x)):
            same_size = list(group)
            spaces = [model.state_space for model in same_size]
            batches.append(
                prepare_batch(spaces, seen, _h_by_bar(same_size, seen, compiles), outputs)
            )

    results = []
    for run_batch in batches:
        result = run_batch()
        if result is None:
            _raise_breakdown(code)
        results.append(result)
    return results[0] if len(results) == 1 else np.concatenate(results)


def _h_by_bar(models: Sequence[BuiltModel], seen: Floats, compiles: bool) -> list[Floats]:
    """Get each bar's row of H for models of one class and size, as a (state, bar) array each."""
    code = models[0].code
    role = models[0].role
    if not (compiles and role):
        return [model.plain_h_by_bar(seen) for model in models]
    with code.locate_errors_in("observe"):
        return code.stepper.run(role, [(model.instances().__next__, seen) for model in models])


def _starting_values(code: UserClass, params: Mapping[str, object]) -> dict[str, float]:
    """Look up the value of each parameter that the class names in `fitted`. It must be positive."""
    all_params = {**code.params, **params}
    starts = {}
    for name in fitted_parameter_names(code):
        value = all_params.get(name)
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            fault = f"it is {value!r}" if name in all_params else "there is none of that name"
            raise InputError(
                f"{code.user_class.__name__}.fitted names {name!r}, "
                "which must be a keyword of __init__ "
                f"with a positive number to start from; {fault}."
            )
        starts[name] = float(value)
    return starts


def fit_model(
    code: UserClass, params: Mapping[str, object], training: Floats, *, compiles: bool
) -> tuple[dict[str, object], Fitted]:
    """Fit the parameters that a user's model names in `fitted`, by maximum likelihood.

    Returns `params` with the fitted values put in, and what the report says of the fit.
    """
    if not inspect.isclass(code.loaded):
        raise InputError(
            f"--fit mle needs the class {code.user_class.__name__}, and not an instance."
        )
    starts = _starting_values(code, params)
    legs = len(training)

    def errors_of(values: Mapping[str, float]) -> Floats:
        """Filter the training bars with these values, and return rows of errors and variances."""
        param_sets = [{**params, **values}]
        outputs = run_models(code, training, training, param_sets, legs + 2, compiles=compiles)
        return outputs[0, -2:]

    best_values, fitted = fit_positive_parameters(errors_of, starts)
    best_params = {**params, **best_values}

    # A small R is only the fit's doing if the fit moved it.
    initial_r = BuiltModel(code, params, training).state_space.r
    fitted_r = BuiltModel(code, best_params, training).state_space.r
    if fitted_r != initial_r:
        traded = "spread" if legs > 1 else "price"
        notes = absorption_notes(fitted_r, errors_of(best_values)[1], traded)
        fitted = replace(fitted, notes=(*fitted.notes, *notes))
    return best_params, fitted
