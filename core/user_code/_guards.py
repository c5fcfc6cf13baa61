"""The operations that users' compiled code may use, each made to mean what it does in Python.

A guard takes only the types for which that is known. Where Python would give a larger integer, a
complex number or an error, it raises, and the run is then repeated in plain Python.
"""

import math
import operator
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types
from numba.extending import overload

from kalmanbt.numerics import Floats

# Whole numbers below this are exact as floats too, so Numba may mix the two freely.
LARGEST = 2.0**53
Function = Callable[..., object]


def _kind(given: types.Type) -> str:
    """A letter for a bool, an int, a float, an array of floats, a tuple or text."""
    bare = types.unliteral(given.type if isinstance(given, types.Optional) else given)
    if isinstance(bare, types.Array):
        return "a" if bare.dtype == types.float64 else "?"
    known = {types.boolean: "b", types.int64: "i", types.float64: "f", types.unicode_type: "s"}
    return "t" if isinstance(bare, types.BaseTuple) else known.get(bare, "?")


def _guard(*cases: tuple[str, Function]) -> Function:
    """For compiled code. Each case has the kinds allowed for each argument, and a body."""

    def guarded(*given: object) -> object:
        raise NotImplementedError

    def choose(*given: types.Type) -> Function | None:
        for allowed, body in cases:
            each = allowed.split()
            if len(each) == len(given) and all(
                _kind(g) in k for g, k in zip(given, each, strict=True)
            ):
                return body
        return None

    overload(guarded, strict=False, prefer_literal=False)(choose)
    return guarded


def _arithmetic(apply: Callable[[float, float], float]) -> Function:
    def of_whole(a: int, b: int) -> float:
        if not abs(apply(a * 1.0, b * 1.0)) < LARGEST:
            raise OverflowError
        return apply(a + 0, b + 0)

    def of_truths(a: bool, b: bool) -> float:
        if a and b:  # NumPy's add up to True, and Python's to 2.
            raise ValueError
        return apply(a + 0, b + 0)

    def of_fractions(a: float, b: float) -> float:
        if not (abs(a * 1.0) < LARGEST and abs(b * 1.0) < LARGEST):
            raise OverflowError
        return apply(a * 1.0, b * 1.0)

    cases: list[tuple[str, Function]] = [("b b", of_truths)] if apply is operator.add else []
    cases.append(("bi bi", of_whole))
    if apply in (operator.floordiv, operator.mod):
        return _guard(*cases, ("bif bif", of_fractions))
    return _guard(*cases, ("bifa bifa", lambda a, b: apply(a, b)))


def _power(a: float, b: float) -> float:
    result = math.pow(a * 1.0, b * 1.0)
    if not math.isfinite(result):
        raise OverflowError
    return result


def _whole_power(a: int, b: int) -> object:
    if b < 0 or not abs(math.pow(a * 1.0, b * 1.0)) < LARGEST or b > 64:
        raise OverflowError
    return (a + 0) ** (b + 0)


def _finite(function: Callable[[float], float]) -> Function:
    def body(x: float) -> float:
        result = function(x * 1.0)
        if not (math.isfinite(result) or math.isnan(x * 1.0)):
            raise ValueError
        return result

    on_arrays = [("a", lambda x: function(x))] if isinstance(function, np.ufunc) else []
    return _guard(("if", body), *on_arrays)


def _rounding(function: Callable[[float], int]) -> Function:
    def body(x: float) -> int:
        if not abs(x * 1.0) < LARGEST:
            raise OverflowError
        return function(x * 1.0)

    return _guard(("bif", body))


def _summary(function: Callable[[Floats], object]) -> tuple[str, Function]:
    def body(values: Floats) -> object:
        if not (values.size and math.isfinite(values.sum())):
            raise ValueError
        return function(values)

    return "a", body


def _clip(x: float, low: float, high: float) -> float:
    if not (low <= high and x == x):
        raise ValueError
    return low if x < low else high if x > high else x


def _as_it_is(function: Function, allowed: str) -> Function:
    if " " in allowed:
        return _guard((allowed, lambda a, b: function(a, b)))
    return _guard((allowed, lambda a: function(a)))


@cache
def operation(name: str) -> Function | None:
    """By the name of Python's operator, or of a check on an operand."""
    if name in ("Add", "Sub", "Mult", "Div", "FloorDiv", "Mod"):
        return _arithmetic(
            getattr(operator, {"Mult": "mul", "Div": "truediv"}.get(name, name.lower()))
        )
    makers: dict[str, Callable[[], Function]] = {
        "Pow": lambda: _guard(
            ("i i", _whole_power), ("if if", _power), ("a if", lambda a, b: a**b)
        ),
        "MatMult": lambda: _as_it_is(operator.matmul, "a a"),
        "BitAnd": lambda: _as_it_is(operator.and_, "b b"),
        "BitOr": lambda: _as_it_is(operator.or_, "b b"),
        "USub": lambda: _as_it_is(operator.neg, "ifa"),
        "UAdd": lambda: _as_it_is(operator.pos, "ifa"),
        "compared": lambda: _guard(("bifs", lambda x: x)),
        "index": lambda: _guard(("i", lambda x: x + 0)),
        # A copy, since it may overlap the array that it goes into.
        "stored": lambda: _guard(("a", lambda x: x.copy()), ("bif", lambda x: x * 1.0)),
        "updated": lambda: _guard(("a a", _overwritten), ("bif bifa", lambda old, new: new)),
    }
    return makers[name]() if name in makers else None


def _overwritten(old: Floats, new: Floats) -> Floats:
    if old.shape != new.shape:
        raise ValueError
    old[:] = new
    return old


_FINITE = "sqrt exp expm1 log log1p log2 log10 sin cos tan tanh".split()  # noqa: SIM905
SUMMARIES = {
    name: getattr(np, name) for name in ("sum", "mean", "std", "var", "min", "max", "median")
}
_MAKERS: dict[object, Callable[[Function], Function]] = {
    **dict.fromkeys((getattr(each, name) for each in (math, np) for name in _FINITE), _finite),  # type: ignore[arg-type]
    **dict.fromkeys((math.atan, math.erf, math.fabs, np.arctan, np.abs), _finite),  # type: ignore[arg-type]
    **dict.fromkeys((int, round, math.floor, math.ceil), _rounding),  # type: ignore[arg-type]
    **dict.fromkeys(SUMMARIES.values(), lambda own: _guard(_summary(own))),
    **dict.fromkeys(
        (math.isnan, math.isinf, math.isfinite, np.isnan, np.isfinite, float),
        lambda own: _guard(("bif", lambda x: own(x * 1.0))),
    ),
    **dict.fromkeys(
        (abs, np.sign),
        lambda own: _guard(("i", lambda x: own(x + 0)), ("f", lambda x: own(x * 1.0))),
    ),
    **dict.fromkeys((np.zeros, np.ones, np.eye), lambda own: _as_it_is(own, "i")),
    **dict.fromkeys((np.dot, np.outer), lambda own: _as_it_is(own, "a a")),
    bool: lambda own: _as_it_is(own, "bif"),
    len: lambda own: _as_it_is(own, "at"),
    np.array: lambda own: _as_it_is(own, "t"),
    np.copy: lambda own: _as_it_is(own, "a"),
    np.clip: lambda _: _guard(("if if if", _clip)),
    math.copysign: lambda own: _guard(("if if", lambda a, b: own(a * 1.0, b * 1.0))),
    # Python's keep the first of two that do not compare, as with NaN.
    min: lambda _: _guard(("bif bif", lambda a, b: b if b < a else a)),
    max: lambda _: _guard(("bif bif", lambda a, b: b if b > a else a)),
}


@cache
def _guarded(function: Function) -> Function:
    return _MAKERS[function](function)


def library_function(function: object) -> Function | None:
    """The guard for a function of Python's or NumPy's, if it has one."""
    return _guarded(function) if any(function is known for known in _MAKERS) else None
