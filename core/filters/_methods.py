"""Every method, declared once. The CLI, indicators, engines and reports read this."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from kalmanbt._errors import InputError
from kalmanbt._options import OPTIONS, checked, reject_unknown
from kalmanbt.filters import _least_squares, _training, _trend
from kalmanbt.filters._custom import CustomHedge, CustomTrend
from kalmanbt.filters._stream import Stream


@dataclass(frozen=True)
class Method:
    """`start(*training, **params)` gives a running filter. Only hedges have training bars."""

    name: str
    start: Callable[..., Stream]
    defaults: Mapping[str, Any]
    colour: str | None = None
    built_in: bool = True

    def params(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """This method's parameters out of `given`, checked, with defaults for the rest."""
        if not self.built_in:
            return {name: given.get(name, default) for name, default in self.defaults.items()}
        return {
            name: default if given.get(name) is None else checked(name, given[name])
            for name, default in self.defaults.items()
        }

    def bound(self, params: Mapping[str, Any]) -> "Method":
        """The same method, with `params` as its defaults."""
        return replace(self, defaults=params)


def _usual(*names: str) -> dict[str, Any]:
    return {name: OPTIONS[name].default for name in names}


def _by_name(*methods: Method) -> dict[str, Method]:
    return {method.name: method for method in methods}


_KALMAN = _usual("fit", "center")
# Colours are Okabe and Ito's, which readers with colour blindness can tell apart.
HEDGE_METHODS = _by_name(
    Method("ls", _least_squares.start_fixed, {}, "#56B4E9"),
    Method("rolling-ls", _least_squares.start_rolling, {}, "#009E73"),
    Method("kalman", _training.start_basic, {"alpha": 1e-5} | _KALMAN, "#0072B2"),
    Method("kalman-momentum", _training.start_momentum, {"alpha": 1e-6} | _KALMAN, "#D55E00"),
    Method(
        "kalman-partial",
        _training.start_partial,
        {"alpha": 1e-5} | _usual("rho") | _KALMAN,
        "#CC79A7",
    ),
)
TREND_METHODS = _by_name(
    Method("adaptive", _trend.start_adaptive, _usual("window", "g"), "#0072B2"),
    Method("steady", _trend.start_steady, {"q_over_r": 0.1} | _usual("g"), "#009E73"),
    Method("velocity", _trend.start_velocity, {"q_over_r": 0.001}, "#D55E00"),
    Method("moving-average", _trend.start_moving_average, _usual("window"), "#E69F00"),
)


def _start_custom(adapter: Any, estimator: Any, /, *training: Any, **params: Any) -> Stream:
    fresh = estimator(**params) if inspect.isclass(estimator) else copy.deepcopy(estimator)
    stream: Stream = adapter(fresh, *training)
    return stream


def _resolve(spec: Any, known: dict[str, Method], adapter: Any, needs: tuple[str, ...]) -> Method:
    if isinstance(spec, Method):
        return spec
    if isinstance(spec, str):
        reject_unknown([spec], known, "method")
        return known[spec]
    kind = spec if inspect.isclass(spec) else type(spec)
    if missing := [name for name in needs if not callable(getattr(spec, name, None))]:
        raise InputError(
            f"{kind.__name__} has no {missing[0]} method. It needs: {', '.join(needs)}."
        )
    parameters = inspect.signature(spec).parameters.values() if spec is kind else []
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    name = str(getattr(spec, "name", kind.__name__))
    return Method(name, partial(_start_custom, adapter, spec), defaults, built_in=False)


def hedge_method(spec: Any) -> Method:
    """From a built-in name, or a class or instance that follows `HedgeEstimator`."""
    return _resolve(spec, HEDGE_METHODS, CustomHedge, ("fit", "predict", "update"))


def trend_method(spec: Any) -> Method:
    """From a built-in name, or a class or instance that follows `TrendEstimator`."""
    return _resolve(spec, TREND_METHODS, CustomTrend, ("update",))
