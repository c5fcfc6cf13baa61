"""Compile a user's class with Numba.

Its methods are rewritten with guarded operations, and compiled with `self` as a structure of the
attributes that they name. `__init__` and `fit` stay in Python, and fill that structure.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numba
import numpy as np
from numba import types
from numba.extending import overload_attribute, overload_method

from kalmanbt.numerics import Floats
from kalmanbt.user_code._subset import Program, Uncompilable, field_name, is_constant, unknown_line

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# Stands for an attribute that a method will set later.
_UNSET = object()
_PLACE = re.compile(r'([^\s"]+)(?:", line | \()(\d+)')
_SERIAL = itertools.count()
Values = tuple[object, ...]


def _kind_of(value: object) -> Hashable:
    if type(value) is np.ndarray:
        return value.dtype, value.ndim, value.flags.writeable
    kind: Hashable = type(value)  # type: ignore[assignment]  # A class is hashable.
    return (kind, *map(_kind_of, value)) if isinstance(value, tuple) else kind


def program_of(kind: type, stepped: Iterable[str]) -> Program:
    for name in ("__getattr__", "__getattribute__", "__setattr__"):
        if getattr(kind, name, None) is not getattr(object, name, None):
            raise Uncompilable(f"it has its own {name}")
    program = Program(kind)
    if missing := [name for name in stepped if not program.is_member(name)]:
        raise Uncompilable(f"its {missing[0]} is not an ordinary method")
    return program


def values_of(program: Program, instance: object) -> Values:
    """Its attributes, with arrays copied, since a later instance may change one that they share."""
    if type(instance) is not program.kind or program.members.keys() & getattr(
        instance, "__dict__", ()
    ):
        raise Uncompilable("an instance has methods of its own")
    if any(fetch() is not value for fetch, value in program.frozen):
        raise Uncompilable("it changes something outside the instance")
    values = [getattr(instance, name, _UNSET) for name in program.attributes]
    arrays = [value for value in values if type(value) is np.ndarray]
    if any(np.may_share_memory(*both) for both in itertools.combinations(arrays, 2)):
        raise Uncompilable("two of its arrays overlap")
    if any(type(v) in (int, np.int64, tuple) and not is_constant(v) for v in values):
        raise Uncompilable(
            "it holds a whole number that is too large, or a tuple of other than numbers"
        )
    return tuple([_copied(value) if type(value) is np.ndarray else value for value in values])


def _copied(array: Floats) -> Floats:
    copy = array.copy()
    copy.flags.writeable = array.flags.writeable
    return copy


def key_of(values: Values) -> Hashable:
    """Instances with the same key can share compiled code."""
    return tuple([_kind_of(value) for value in values])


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
    is_array = type(value) is np.ndarray
    if not (is_constant(value) or (is_array and getattr(value, "dtype", None) == np.float64)):
        what = (
            f"an array of {getattr(value, 'dtype', '')}"
            if is_array
            else f"a {type(value).__name__}"
        )
        raise Uncompilable(
            f"self.{name} is {what}, and compiled code takes numbers, tuples and arrays of floats"
        )
    return numba.typeof(value)


def _widest(name: str, *kinds: types.Type) -> types.Type:
    unified = numba.core.registry.cpu_target.typing_context.unify_types(*kinds)
    if unified is None:
        raise Uncompilable(f"self.{name} changes its type")
    return unified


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


def _structure(
    kind: type, stepped: Mapping[str, int], fields: dict[str, types.Type]
) -> types.StructRef:
    """A type with these fields and the kind's methods, widened until no assignment rounds."""
    owner = numba.experimental.structref.register(
        type(f"Instance{next(_SERIAL)}", (types.StructRef,), {})
    )
    structure, program = owner(list(fields.items())), program_of(kind, stepped)
    for name, (member, twin) in program.members.items():
        _attach(owner, field_name(name), member, twin)
    for name, arguments in stepped.items():
        member, twin = program.members[name]
        _attach(owner, name, member, twin)
        own = [] if isinstance(member, staticmethod) else [structure]
        twin.get_call_template([*own, *[types.float64] * arguments], {})
    wider = dict(fields)
    for name, given in _narrowed(filter(None, program.twins.values()), structure):
        wider[name] = _widest(name, wider[name], given)
        if wider[name] == fields[name]:
            raise Uncompilable(f"self.{name.removeprefix(field_name(''))} changes its type")
    return structure if wider == fields else _structure(kind, stepped, wider)


def _obstacle(error: Exception, program: Program) -> str:
    """The user's line that Numba's long message is about."""
    files = {Path(f.__code__.co_filename).name: f.__code__.co_filename for f in program.twins}
    for path, line in _PLACE.findall(str(error)):
        if (name := Path(path).name) in files:
            return unknown_line(files[name], int(line))
    return f"Numba cannot compile it ({type(error).__name__})"


def compile_loop(
    program: Program,
    stepped: Mapping[str, int],
    loop: Callable[..., None],
    first: Values,
    last: Values,
) -> CompiledLoop:
    """`first` and `last` are an instance's values before and after a run in plain Python."""
    names = list(program.attributes)
    if unset := [
        n for n, value in zip(names, first, strict=True) if value is _UNSET and n in program.needed
    ]:
        raise Uncompilable(f"self.{unset[0]} has no value before the first bar")
    given = tuple(at for at, value in enumerate(first) if value is not _UNSET)
    try:  # A Numba that lacks the private parts used here fails within, which leaves plain Python.
        from numba.experimental import structref

        fields = {
            field_name(name): _widest(name, *(_type_of(name, v) for v in values if v is not _UNSET))
            for name, *values in zip(names, first, last, strict=True)
            if any(value is not _UNSET for value in values)
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Attribute names cannot be looped over in compiled code, so this is written out.
            lines = ["def run(values, inputs, out):", "    self = new(structure)"]
            lines += [
                f"    self.{field_name(names[at])} = values[{n}]" for n, at in enumerate(given)
            ]
            scope = {"new": structref.new, "structure": _structure(program.kind, stepped, fields)}
            scope["loop"] = numba.njit(loop, nogil=True)
            exec("\n".join([*lines, "    loop(self, inputs, out)"]), scope)
            arrays = [types.float64[:, ::1]] * 2
            signature = (numba.typeof(tuple(first[at] for at in given)), *arrays)
            return CompiledLoop(numba.njit(signature, nogil=True)(scope["run"]), given)
    except Uncompilable:
        raise
    except Exception as error:  # Numba has many kinds, and lets others through.
        raise Uncompilable(_obstacle(error, program)) from error
