"""Compile a user's unchanged class with Numba.

Its methods are compiled with `self` as a structure of the attributes that they name. `__init__`
and `fit` stay in Python, and fill that structure.
"""

from __future__ import annotations

import inspect
import itertools
import linecache
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import TYPE_CHECKING

import numba
import numpy as np
from numba import types
from numba.extending import overload_attribute, overload_method

from kalmanbt.numerics import Floats
from kalmanbt.user_code._names import code_names

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# Stands for an attribute that a method will set later.
_UNSET = object()
# These would be answered once, at compile time, and not on each bar.
_REFLECTION = ("hasattr", "getattr", "setattr", "isinstance", "__dict__")
_PLACE = re.compile(r'([^\s"]+)(?:", line | \()(\d+)')
_SERIAL = itertools.count()
Values = tuple[object, ...]


class Uncompilable(Exception):
    """The message says what stands in the way."""


def _public(name: str) -> str:
    """Numba keeps names with a leading underscore for itself."""
    return f"private{name}" if name.startswith("_") else name


def _renamed(code: CodeType) -> CodeType:
    constants = tuple(_renamed(k) if isinstance(k, CodeType) else k for k in code.co_consts)
    return code.replace(co_names=tuple(map(_public, code.co_names)), co_consts=constants)


def _kind_of(value: object) -> Hashable:
    kind: Hashable = type(value)  # type: ignore[assignment]  # A class is hashable.
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return (kind, *map(_kind_of, value)) if isinstance(value, tuple) else kind


@dataclass(frozen=True)
class Layout:
    """The methods and properties that the `stepped` ones reach, and the other names they use."""

    stepped: Mapping[str, int]
    members: Mapping[str, FunctionType | property | staticmethod]  # type: ignore[type-arg]
    names: tuple[str, ...]

    @classmethod
    def of(cls, kind: type, stepped: Mapping[str, int]) -> Layout:
        members, names, waiting = {}, [], list(stepped)
        while waiting:
            name = waiting.pop(0)
            member = inspect.getattr_static(kind, name, None)
            if name in members or name in names:
                continue
            if function := _function_of(member):
                members[name] = member
                waiting += code_names(function.__code__)
            else:
                names.append(name)
        return cls(stepped, members, tuple(names))

    def values(self, instance: object) -> Values:
        return tuple([getattr(instance, name, _UNSET) for name in self.names])

    def key(self, values: Values) -> Hashable:
        """Instances with the same key can share compiled code."""
        return tuple([_kind_of(value) for value in values])


def _function_of(member: object) -> FunctionType | None:
    inner = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
    usable = isinstance(inner, FunctionType) and not isinstance(member, classmethod)
    return inner if usable else None  # type: ignore[return-value]


@dataclass(frozen=True)
class CompiledLoop:
    """`given` picks the values that fill the structure."""

    function: Callable[[Values, Floats, Floats], None]
    given: tuple[int, ...]

    def run(self, values: Values, inputs: Floats, rows: int) -> Floats | None:
        """None if the code raised. Plain Python then shows the user's line, or carries on."""
        out = np.empty((rows, inputs.shape[1]))
        try:
            self.function(tuple([values[at] for at in self.given]), _plain_array(inputs), out)
        except Exception:
            return None
        return out


def _plain_array(values: Floats) -> Floats:
    """One layout, so that the loop is compiled once."""
    return values if values.flags.c_contiguous and values.flags.writeable else values.copy()


def _type_of(name: str, value: object) -> types.Type:
    parts = value if isinstance(value, tuple) else (value,)
    simple = int | float | str | np.number | np.bool_ | np.ndarray | None
    for part in parts:
        if not isinstance(part, simple) or getattr(part, "dtype", None) == np.dtype(object):
            raise Uncompilable(
                f"self.{name} {'holds' if part is not value else 'is'} a {type(part).__name__}, "
                "and compiled code takes numbers, tuples and NumPy arrays"
            )
    return numba.typeof(value)


def _widest(name: str, *kinds: types.Type) -> types.Type:
    unified = numba.core.registry.cpu_target.typing_context.unify_types(*kinds)
    if unified is None:
        raise Uncompilable(f"self.{name} changes its type")
    return unified


def _jitted(function: FunctionType, done: dict[FunctionType, Dispatcher]) -> Dispatcher:
    """A compiled copy, which calls compiled copies of the functions beside it in its file."""
    if function not in done:
        scope, code = dict(function.__globals__), function.__code__
        twin = FunctionType(
            _renamed(code), scope, None, function.__defaults__, function.__closure__
        )
        done[function] = numba.njit(twin, nogil=True, boundscheck=True)
        for name in function.__globals__.keys() & code_names(code):
            used = function.__globals__[name]
            is_helper = isinstance(used, FunctionType) and used.__globals__ is function.__globals__
            scope[_public(name)] = _jitted(used, done) if is_helper else used
    return done[function]


def _attach(owner: type, name: str, member: object, compiled: Dispatcher) -> None:
    """Numba needs the signatures of these pairs of functions to be the same, and unannotated."""
    if isinstance(member, property):
        overload_attribute(owner, name)(lambda self: lambda self: compiled(self))
    elif isinstance(member, staticmethod):
        overload_method(owner, name)(lambda self, *given: lambda self, *given: compiled(*given))
    else:
        overload_method(owner, name)(
            lambda self, *given: lambda self, *given: compiled(self, *given)
        )


def _narrowed(
    functions: Iterable[Dispatcher], structure: types.StructRef
) -> Iterator[tuple[str, types.Type]]:
    """Assignments that Numba would round without a word, as of a fraction to a whole number."""

    from numba.core import ir, registry, typeconv

    can_convert = registry.cpu_target.typing_context.can_convert

    def bare(kind: types.Type) -> types.Type:
        return types.unliteral(kind.type if isinstance(kind, types.Optional) else kind)

    for result in (result for function in functions for result in function.overloads.values()):
        typed = result.type_annotation
        for step in (s for block in typed.blocks.values() for s in block.find_insts(ir.SetAttr)):
            if typed.typemap[step.target.name] == structure:
                given, held = bare(typed.typemap[step.value.name]), structure.field_dict[step.attr]
                if can_convert(given, bare(held)) == typeconv.Conversion.unsafe:
                    yield step.attr, given


def _structure(layout: Layout, fields: dict[str, types.Type]) -> types.StructRef:
    """A type with these fields and the layout's methods, widened until no assignment rounds."""
    owner = numba.experimental.structref.register(
        type(f"Instance{next(_SERIAL)}", (types.StructRef,), {})
    )
    structure = owner(list(fields.items()))
    done: dict[FunctionType, Dispatcher] = {}
    methods = {}
    for name, member in layout.members.items():
        function = _function_of(member)
        assert function is not None
        methods[name] = _jitted(function, done)
        _attach(owner, _public(name), member, methods[name])
    for name, arguments in layout.stepped.items():
        own = [] if isinstance(layout.members[name], staticmethod) else [structure]
        methods[name].get_call_template([*own, *[types.float64] * arguments], {})
    wider = dict(fields)
    for name, given in _narrowed(done.values(), structure):
        wider[name] = _widest(name, wider[name], given)
        if wider[name] == fields[name]:
            raise Uncompilable(f"self.{name} changes its type")
    return structure if wider == fields else _structure(layout, wider)


def _obstacle(error: Exception, layout: Layout) -> str:
    """The user's line that Numba's long message is about."""
    functions = filter(None, map(_function_of, layout.members.values()))
    files = {Path(f.__code__.co_filename).name: f.__code__.co_filename for f in functions}
    for path, line in _PLACE.findall(str(error)):
        if (name := Path(path).name) in files:
            code = linecache.getline(files[name], int(line)).strip()
            return f"Numba cannot compile {name}, line {line}" + (f" ({code})" if code else "")
    return f"Numba cannot compile it ({type(error).__name__})"


def compile_loop(
    layout: Layout, loop: Callable[..., None], first: Values, last: Values
) -> CompiledLoop:
    """`first` and `last` are an instance's values before and after a run in plain Python."""
    if missing := [name for name in layout.stepped if name not in layout.members]:
        raise Uncompilable(f"its {missing[0]} is not an ordinary method")
    if reflecting := [name for name in layout.names if name in _REFLECTION]:
        raise Uncompilable(f"it uses {reflecting[0]}")
    given = tuple(at for at, value in enumerate(first) if value is not _UNSET)
    try:  # A Numba that lacks the private parts used here fails within, which leaves plain Python.
        from numba.experimental import structref

        fields = {
            _public(name): _widest(name, *(_type_of(name, v) for v in values if v is not _UNSET))
            for name, *values in zip(layout.names, first, last, strict=True)
            if any(value is not _UNSET for value in values)
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Attribute names cannot be looped over in compiled code, so this is written out.
            lines = ["def run(values, inputs, out):", "    self = new(structure)"]
            lines += [
                f"    self.{_public(layout.names[at])} = values[{n}]" for n, at in enumerate(given)
            ]
            scope = {"new": structref.new, "structure": _structure(layout, fields)}
            scope["loop"] = numba.njit(loop, nogil=True)
            exec("\n".join([*lines, "    loop(self, inputs, out)"]), scope)
            arrays = [types.float64[:, ::1]] * 2
            signature = (numba.typeof(tuple(first[at] for at in given)), *arrays)
            return CompiledLoop(numba.njit(signature, nogil=True)(scope["run"]), given)
    except Uncompilable:
        raise
    except Exception as error:  # Numba has many kinds, and lets others through.
        raise Uncompilable(_obstacle(error, layout)) from error
