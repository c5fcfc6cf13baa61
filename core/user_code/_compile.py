"""Compile a user's class with Numba.

Its methods are rewritten with guarded operations, and compiled with `self` as a structure of the
attributes that they name. `__init__` and `fit` stay in Python, and fill that structure.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numba
import numpy as np
from numba import types
from numba.extending import overload_attribute, overload_method

from kalmanbt.numerics import Floats
from kalmanbt.user_code._guards import bare_type
from kalmanbt.user_code._subset import (
    Program,
    Uncompilable,
    describe_unsafe_line,
    field_name,
    is_constant,
)

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# Stands for an attribute that a method will set later.
_UNSET = object()
# A place in a source file, as Numba's messages give it.
_FILE_AND_LINE = re.compile(r'([^\s"]+)(?:", line | \()(\d+)')
# Numbers the structure types, so that each has a name of its own.
_SERIAL = itertools.count()
# An instance's attributes, in the order of `Program.attributes`.
Values = tuple[object, ...]


def _type_key(value: object) -> Hashable:
    """Return a key that is equal for two values if Numba gives them the same type."""
    if type(value) is np.ndarray:
        return value.dtype, value.ndim, value.flags.writeable
    value_type: Hashable = type(value)  # type: ignore[assignment]  # A class is hashable.
    return (value_type, *map(_type_key, value)) if isinstance(value, tuple) else value_type


def build_program(user_class: type, step_methods: Iterable[str]) -> Program:
    """Rewrite for Numba a class's per-bar methods and all that they call, or raise Uncompilable."""
    for name in ("__getattr__", "__getattribute__", "__setattr__"):
        if getattr(user_class, name, None) is not getattr(object, name, None):
            raise Uncompilable(f"it has its own {name}")

    program = Program(user_class)
    missing = [name for name in step_methods if not program.add_member(name)]
    if missing:
        raise Uncompilable(f"its {missing[0]} is not an ordinary method")
    return program


def snapshot_values(program: Program, instance: object) -> Values:
    """Read the attributes that a program uses from an instance, or raise Uncompilable.

    Arrays are copied, since a later instance may change one that they share.
    """
    instance_names = getattr(instance, "__dict__", ())
    if type(instance) is not program.user_class or program.members.keys() & instance_names:
        raise Uncompilable("an instance has methods of its own")
    if any(fetch() is not value for fetch, value in program.frozen):
        raise Uncompilable("it changes something outside the instance")

    values = [getattr(instance, name, _UNSET) for name in program.attributes]
    arrays = [value for value in values if type(value) is np.ndarray]
    if any(np.may_share_memory(*pair) for pair in itertools.combinations(arrays, 2)):
        raise Uncompilable("two of its arrays overlap")
    if any(type(value) in (int, np.int64, tuple) and not is_constant(value) for value in values):
        raise Uncompilable(
            "it holds a whole number that is too large, or a tuple of other than numbers"
        )
    return tuple([_copy_array(value) if type(value) is np.ndarray else value for value in values])


def _copy_array(array: Floats) -> Floats:
    """Copy an array, and keep it read-only if it was."""
    copy = array.copy()
    copy.flags.writeable = array.flags.writeable
    return copy


def types_key(values: Values) -> Hashable:
    """Return a key for the types of an instance's values. Equal keys can share compiled code."""
    return tuple([_type_key(value) for value in values])


@dataclass(frozen=True)
class CompiledLoop:
    """A compiled `function(values, inputs, out)` that steps one instance through all the bars.

    An instance's values are those of its attributes. `set_values` has the indices of the ones that
    are set before the first bar, and only those are passed to the function.
    """

    function: Callable[[Values, Floats, Floats], None]
    set_values: tuple[int, ...]

    def run(self, values: Values, inputs: Floats, rows: int) -> Floats | None:
        """Run the loop from an instance's attribute `values`, over (input, bar) `inputs`.

        Returns (rows, bar) outputs, or None if the compiled code raised. The caller then repeats
        the run in plain Python, which either succeeds or shows the user's failing line.
        """
        out = np.empty((rows, inputs.shape[1]))
        try:
            arguments = tuple([values[i] for i in self.set_values])
            self.function(arguments, _standard_layout(inputs), out)
        except Exception:
            return None
        return out


def _standard_layout(values: Floats) -> Floats:
    """Make an array contiguous and writeable, so that the loop is compiled for only one layout."""
    return values if values.flags.c_contiguous and values.flags.writeable else values.copy()


def _numba_type(name: str, value: object) -> types.Type:
    """Return the Numba type of an attribute's value, or raise Uncompilable if it is not allowed."""
    if type(value) is np.ndarray:
        if value.dtype == np.float64:
            return numba.typeof(value)
        found = f"an array of {value.dtype}"
    elif is_constant(value):
        return numba.typeof(value)
    else:
        found = f"a {type(value).__name__}"
    raise Uncompilable(
        f"self.{name} is {found}, and compiled code takes numbers, tuples and arrays of floats"
    )


def _widest_type(name: str, *numba_types: types.Type) -> types.Type:
    """Return a type that can hold all of an attribute's types, or raise Uncompilable."""
    unified = numba.core.registry.cpu_target.typing_context.unify_types(*numba_types)
    if unified is None:
        raise Uncompilable(f"self.{name} changes its type")
    return unified


def _attach_member(owner: type, name: str, member: object, compiled: Dispatcher) -> None:
    """Give the structure type `owner` a compiled method or property, under `name`."""
    # Numba needs the signatures of these pairs of functions to be the same, and unannotated.
    if isinstance(member, property):
        overload_attribute(owner, name)(lambda self: lambda self: compiled(self))
    elif isinstance(member, staticmethod):
        overload_method(owner, name)(lambda self, *args: lambda self, *args: compiled(*args))
    else:
        overload_method(owner, name)(lambda self, *args: lambda self, *args: compiled(self, *args))


def _lossy_assignments(
    functions: Iterable[Dispatcher], structure: types.StructRef
) -> Iterator[tuple[str, types.Type]]:
    """Yield the field, and the type stored in it, for each assignment that Numba would round.

    Numba does so silently, as when a fraction is stored in a field of whole numbers.
    """
    from numba.core import ir, registry, typeconv

    can_convert = registry.cpu_target.typing_context.can_convert
    versions = (version for function in functions for version in function.overloads.values())
    for version in versions:
        typed = version.type_annotation
        stores = (
            store for block in typed.blocks.values() for store in block.find_insts(ir.SetAttr)
        )
        for store in stores:
            if typed.typemap[store.target.name] == structure:
                value_type = bare_type(typed.typemap[store.value.name])
                field_type = bare_type(structure.field_dict[store.attr])
                if can_convert(value_type, field_type) == typeconv.Conversion.unsafe:
                    yield store.attr, value_type


def _build_structure(
    user_class: type, step_methods: Mapping[str, int], fields: dict[str, types.Type]
) -> types.StructRef:
    """Build the Numba type that stands for `self`, with these fields and the class's methods.

    If a method would round what it stores in a field, the field is widened and the type is built
    again.
    """
    owner = numba.experimental.structref.register(
        type(f"Instance{next(_SERIAL)}", (types.StructRef,), {})
    )
    structure = owner(list(fields.items()))
    program = build_program(user_class, step_methods)
    for name, (member, compiled) in program.members.items():
        _attach_member(owner, field_name(name), member, compiled)

    # The role's loop calls these by their real names. Compile them now, to see what they store.
    for name, argument_count in step_methods.items():
        member, compiled = program.members[name]
        _attach_member(owner, name, member, compiled)
        self_type = [] if isinstance(member, staticmethod) else [structure]
        compiled.get_call_template(self_type + [types.float64] * argument_count, {})

    wider = dict(fields)
    for name, value_type in _lossy_assignments(filter(None, program.compiled.values()), structure):
        wider[name] = _widest_type(name, wider[name], value_type)
        if wider[name] == fields[name]:
            raise Uncompilable(f"self.{name.removeprefix(field_name(''))} changes its type")
    return structure if wider == fields else _build_structure(user_class, step_methods, wider)


def _explain_failure(error: Exception, program: Program) -> str:
    """Reduce Numba's long error message to the user's line that it is about, if it names one."""
    paths = (function.__code__.co_filename for function in program.compiled)
    paths_by_name = {Path(path).name: path for path in paths}
    for path, line in _FILE_AND_LINE.findall(str(error)):
        name = Path(path).name
        if name in paths_by_name:
            return describe_unsafe_line(paths_by_name[name], int(line))
    return f"Numba cannot compile it ({type(error).__name__})"


def _field_types(names: Sequence[str], before: Values, after: Values) -> dict[str, types.Type]:
    """Choose for each attribute a type that holds its values both before and after a run."""
    fields = {}
    for name, *values in zip(names, before, after, strict=True):
        numba_types = [_numba_type(name, value) for value in values if value is not _UNSET]
        if numba_types:
            fields[field_name(name)] = _widest_type(name, *numba_types)
    return fields


def _runner_source(names: Sequence[str]) -> str:
    """Write the source of a function that sets these attributes on a new `self`, and runs the loop.

    It is written out because compiled code cannot loop over attribute names.
    """
    lines = ["def run(values, inputs, out):", "    self = new(structure)"]
    lines += [f"    self.{field_name(name)} = values[{i}]" for i, name in enumerate(names)]
    lines.append("    loop(self, inputs, out)")
    return "\n".join(lines)


def compile_loop(
    program: Program,
    step_methods: Mapping[str, int],
    loop: Callable[..., None],
    before: Values,
    after: Values,
) -> CompiledLoop:
    """Compile a role's `loop` over the bars for a user's class, or raise Uncompilable.

    `before` and `after` are an instance's values around a run in plain Python, and show which types
    its attributes take.
    """
    names = list(program.attributes)
    for name, value in zip(names, before, strict=True):
        if value is _UNSET and name in program.read_before_set:
            raise Uncompilable(f"self.{name} has no value before the first bar")
    set_values = tuple(i for i, value in enumerate(before) if value is not _UNSET)

    try:  # A Numba that lacks the private parts used here fails within, which leaves plain Python.
        from numba.experimental import structref

        fields = _field_types(names, before, after)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            scope = {
                "new": structref.new,
                "structure": _build_structure(program.user_class, step_methods, fields),
                "loop": numba.njit(loop, nogil=True),
            }
            exec(_runner_source([names[i] for i in set_values]), scope)

            values_type = numba.typeof(tuple(before[i] for i in set_values))
            matrix = types.float64[:, ::1]
            function = numba.njit((values_type, matrix, matrix), nogil=True)(scope["run"])
            return CompiledLoop(function, set_values)
    except Uncompilable:
        raise
    except Exception as error:  # Numba has many kinds of error, and lets others through.
        raise Uncompilable(_explain_failure(error, program)) from error
