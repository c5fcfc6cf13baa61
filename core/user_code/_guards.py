"""The operations that users' compiled code may use, each made to mean what it does in Python.

A guard takes only the types for which that is known. Where Python would give a larger integer, a
complex number or an error, it raises, and the run is then repeated in plain Python.

Types are written as letters: b for a bool, i an int, f a float, a an array of floats, t a tuple and
s a string. So "bif a" takes a scalar number and then an array. In the guards' bodies, `x * 1.0`
makes a float, and `x + 0` turns a bool into an int.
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
EXACT_LIMIT = 2.0**53
Function = Callable[..., object]
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
}


def bare_type(numba_type: types.Type) -> types.Type:
    """Strip a Numba type of being optional, and of any literal value."""
    if isinstance(numba_type, types.Optional):
        numba_type = numba_type.type
    return types.unliteral(numba_type)


def _type_letter(numba_type: types.Type) -> str:
    """Return the letter for a Numba type, such as "f" for a float, or "?" if no guard takes it."""
    bare = bare_type(numba_type)
    if isinstance(bare, types.Array):
        return "a" if bare.dtype == types.float64 else "?"
    if isinstance(bare, types.BaseTuple):
        return "t"
    letters = {types.boolean: "b", types.int64: "i", types.float64: "f", types.unicode_type: "s"}
    return letters.get(bare, "?")


def _make_guard(*cases: tuple[str, Function]) -> Function:
    """Make a function for compiled code that runs the first case that fits its arguments' types.

    Each case has the type letters allowed for each argument, and a body. If no case fits, the code
    that calls the function does not compile.
    """

    def guarded(*args: object) -> object:
        raise NotImplementedError

    def choose_body(*args: types.Type) -> Function | None:
        """Return the body of the first case that allows these types, if there is one."""
        for signature, body in cases:
            allowed = signature.split()
            if len(allowed) != len(args):
                continue
            if all(
                _type_letter(arg) in letters for arg, letters in zip(args, allowed, strict=True)
            ):
                return body
        return None

    overload(guarded, strict=False, prefer_literal=False)(choose_body)
    return guarded


def _arithmetic_guard(apply: Callable[[float, float], float]) -> Function:
    """Make the guard for one of the operators +, -, *, /, // and %."""

    def on_integers(a: int, b: int) -> float:
        """Apply the operator to whole numbers, unless the result is too large to be exact."""
        if not abs(apply(a * 1.0, b * 1.0)) < EXACT_LIMIT:
            raise OverflowError
        return apply(a + 0, b + 0)

    def on_bools(a: bool, b: bool) -> float:
        """Add two bools. Raise if both are true, where NumPy and Python give different sums."""
        if a and b:  # NumPy's add up to True, and Python's to 2.
            raise ValueError
        return apply(a + 0, b + 0)

    def on_floats(a: float, b: float) -> float:
        """Apply // or % to floats, unless either is NaN or too large to be exact."""
        if not (abs(a * 1.0) < EXACT_LIMIT and abs(b * 1.0) < EXACT_LIMIT):
            raise OverflowError
        return apply(a * 1.0, b * 1.0)

    cases: list[tuple[str, Function]] = [("b b", on_bools)] if apply is operator.add else []
    cases.append(("bi bi", on_integers))
    if apply in (operator.floordiv, operator.mod):
        return _make_guard(*cases, ("bif bif", on_floats))
    return _make_guard(*cases, ("bifa bifa", lambda a, b: apply(a, b)))


def _power(a: float, b: float) -> float:
    """Return a ** b as a float. Raise if it is not finite, as where Python's would be complex."""
    result = math.pow(a * 1.0, b * 1.0)
    if not math.isfinite(result):
        raise OverflowError
    return result


def _whole_power(a: int, b: int) -> object:
    """Return a ** b for whole numbers. Raise if it could be a fraction, or too large."""
    if b < 0 or not abs(math.pow(a * 1.0, b * 1.0)) < EXACT_LIMIT or b > 64:
        raise OverflowError
    return (a + 0) ** (b + 0)


def _finite_guard(function: Callable[[float], float]) -> Function:
    """Guard a function such as `log`, so that it raises where a number gives NaN or infinity.

    NumPy's functions also take arrays, which are not checked.
    """

    def body(x: float) -> float:
        result = function(x * 1.0)
        if not (math.isfinite(result) or math.isnan(x * 1.0)):
            raise ValueError
        return result

    on_arrays = [("a", lambda x: function(x))] if isinstance(function, np.ufunc) else []
    return _make_guard(("if", body), *on_arrays)


def _rounding_guard(function: Callable[[float], int]) -> Function:
    """Guard a function such as `round`, so that it raises for NaN or a number that is too large."""

    def body(x: float) -> int:
        if not abs(x * 1.0) < EXACT_LIMIT:
            raise OverflowError
        return function(x * 1.0)

    return _make_guard(("bif", body))


def _reduction_case(function: Callable[[Floats], object]) -> tuple[str, Function]:
    """Make the `_make_guard` case for an array reduction such as `mean`.

    It raises if the array is empty or its sum is not finite.
    """

    def body(values: Floats) -> object:
        if not (values.size and math.isfinite(values.sum())):
            raise ValueError
        return function(values)

    return "a", body


def _clip(x: float, low: float, high: float) -> float:
    """Limit a number to a range. Raise if it is NaN, or the limits are out of order."""
    if not (low <= high and x == x):
        raise ValueError
    return low if x < low else high if x > high else x


def _type_guard(function: Function, allowed: str) -> Function:
    """Guard a function of one or two arguments by checking only that their types are `allowed`."""
    if " " in allowed:
        return _make_guard((allowed, lambda a, b: function(a, b)))
    return _make_guard((allowed, lambda a: function(a)))


@cache
def operator_guard(name: str) -> Function | None:
    """Return the guard for an operator, by its name in `ast`, or None if it has none.

    Four more names are checks on an operand: "comparand", "index", "array_store" for a value that
    goes into an array, and "in_place" for the old and new values of `x += y`.
    """
    if name in _ARITHMETIC:
        return _arithmetic_guard(_ARITHMETIC[name])

    makers: dict[str, Callable[[], Function]] = {
        "Pow": lambda: _make_guard(
            ("i i", _whole_power), ("if if", _power), ("a if", lambda a, b: a**b)
        ),
        "MatMult": lambda: _type_guard(operator.matmul, "a a"),
        "BitAnd": lambda: _type_guard(operator.and_, "b b"),
        "BitOr": lambda: _type_guard(operator.or_, "b b"),
        "USub": lambda: _type_guard(operator.neg, "ifa"),
        "UAdd": lambda: _type_guard(operator.pos, "ifa"),
        "comparand": lambda: _make_guard(("bifs", lambda x: x)),
        "index": lambda: _make_guard(("i", lambda x: x + 0)),
        # A copy, since it may overlap the array that it goes into.
        "array_store": lambda: _make_guard(("a", lambda x: x.copy()), ("bif", lambda x: x * 1.0)),
        "in_place": lambda: _make_guard(("a a", _overwrite), ("bif bifa", lambda old, new: new)),
    }
    return makers[name]() if name in makers else None


def _overwrite(old: Floats, new: Floats) -> Floats:
    """Copy a new array into an old one of the same shape, as `old += ...` does in NumPy."""
    if old.shape != new.shape:
        raise ValueError
    old[:] = new
    return old


_MATH_FUNCTIONS = "sqrt exp expm1 log log1p log2 log10 sin cos tan tanh".split()  # noqa: SIM905
REDUCTIONS = {
    name: getattr(np, name) for name in ("sum", "mean", "std", "var", "min", "max", "median")
}
# For each function of Python's or NumPy's that compiled code may call, how to make its guard.
_GUARD_MAKERS: dict[object, Callable[[Function], Function]] = {
    **dict.fromkeys((getattr(math, name) for name in _MATH_FUNCTIONS), _finite_guard),  # type: ignore[arg-type]
    **dict.fromkeys((getattr(np, name) for name in _MATH_FUNCTIONS), _finite_guard),  # type: ignore[arg-type]
    **dict.fromkeys((math.atan, math.erf, math.fabs, np.arctan, np.abs), _finite_guard),  # type: ignore[arg-type]
    **dict.fromkeys((int, round, math.floor, math.ceil), _rounding_guard),  # type: ignore[arg-type]
    **dict.fromkeys(REDUCTIONS.values(), lambda function: _make_guard(_reduction_case(function))),
    **dict.fromkeys(
        (math.isnan, math.isinf, math.isfinite, np.isnan, np.isfinite, float),
        lambda function: _make_guard(("bif", lambda x: function(x * 1.0))),
    ),
    **dict.fromkeys(
        (abs, np.sign),
        lambda function: _make_guard(
            ("i", lambda x: function(x + 0)), ("f", lambda x: function(x * 1.0))
        ),
    ),
    **dict.fromkeys((np.zeros, np.ones, np.eye), lambda function: _type_guard(function, "i")),
    **dict.fromkeys((np.dot, np.outer), lambda function: _type_guard(function, "a a")),
    bool: lambda function: _type_guard(function, "bif"),
    len: lambda function: _type_guard(function, "at"),
    np.array: lambda function: _type_guard(function, "t"),
    np.copy: lambda function: _type_guard(function, "a"),
    np.clip: lambda _: _make_guard(("if if if", _clip)),
    math.copysign: lambda function: _make_guard(("if if", lambda a, b: function(a * 1.0, b * 1.0))),
    # Python's min and max keep the first of two values that do not compare, as with NaN.
    min: lambda _: _make_guard(("bif bif", lambda a, b: b if b < a else a)),
    max: lambda _: _make_guard(("bif bif", lambda a, b: b if b > a else a)),
}


@cache
def _cached_guard(function: Function) -> Function:
    """Make the guard for a library function, once."""
    return _GUARD_MAKERS[function](function)


def function_guard(function: object) -> Function | None:
    """Return the guard for a function of Python's or NumPy's, or None if it has none."""
    return _cached_guard(function) if any(function is known for known in _GUARD_MAKERS) else None
