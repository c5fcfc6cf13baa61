"""Tuples in compiled code: a state with named fields, or a number for each leg.

A tuple's length is part of its type, so a loop over legs is unrolled, and one formula is compiled
apart for each number of legs.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

from llvmlite import ir
from numba import literal_unroll, types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from kalmanbt.numerics._arrays import Bools, Floats
from kalmanbt.numerics._jit import INLINED, formula

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

PerLeg = tuple[float, ...]
# Formulas take one bar's floats, or arrays with a value for each bar.
Number = TypeVar("Number", float, Floats)
Columns = Mapping[str, Floats]


class State(Protocol):
    """A NamedTuple of floats. For lanes a field may hold an array, with a value for each run."""

    @property
    def _fields(self) -> tuple[str, ...]: ...

    def __iter__(self) -> Iterator[float]: ...

    def __len__(self) -> int: ...


AnyState = TypeVar("AnyState", bound=State)


def remade(state: AnyState, values: Iterable[object]) -> AnyState:
    return type(state)(*values)


def with_columns(state: AnyState, columns: Columns) -> AnyState:
    """The state with an array in each field that `columns` names."""
    return remade(state, map(columns.get, state._fields, state))


def replaced(values: tuple[Number, ...], at: int, value: Number) -> tuple[Number, ...]:
    return values[:at] + (value,) + values[at + 1 :]


def _replace(_: Context, values: types.Type, at: types.Type, value: types.Type) -> object:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: list[ir.Value]
    ) -> ir.Value:
        old, place, new = args
        items = []
        for index in range(len(values)):
            here = builder.icmp_signed("==", place, context.get_constant(types.intp, index))
            items.append(builder.select(here, new, builder.extract_value(old, index)))
        return context.make_tuple(builder, values, items)

    return values(values, types.intp, types.float64), generate


_replaced = intrinsic(_replace)
overload(replaced, jit_options=INLINED, strict=False)(
    lambda values, at, value: lambda values, at, value: _replaced(values, at, value)
)


def zero_where(value: Number, where: bool | Bools) -> Number:
    """Python may pass arrays, and so multiplies. Compiled code selects, in fewer instructions."""
    return cast(Number, value * (1 - where))


overload(zero_where, jit_options=INLINED, strict=False)(
    lambda value, where: lambda value, where: 0.0 if where else value
)


@formula
def column(rows: Floats, bar: int, like: PerLeg) -> PerLeg:
    """One bar of a (leg, bar) array, as a tuple as long as `like`."""
    values = like
    for leg in range(len(like)):
        values = replaced(values, leg, rows[leg, bar])
    return values


def _stack_room(_: Context, like: types.BaseTuple) -> object:
    def generate(_: BaseContext, builder: ir.IRBuilder, *unused: object) -> ir.Value:
        return cgutils.alloca_once(builder, ir.DoubleType(), len(like) ** 2)

    return types.CPointer(types.float64)(like), generate


# Points to len(like) squared floats on the caller's stack, for `numba.carray`. No other array can
# overlap them, so the compiler keeps them in registers.
stack_room = intrinsic(_stack_room)


def store_column(values: Sequence[float], rows: Floats, bar: int) -> None:
    rows[:, bar] = values


def _each_of_tuple(values: Sequence[float], rows: Floats, bar: int) -> None:
    """Its items may differ in type, as in (1, x), so it cannot be indexed in a loop."""
    row = 0
    for value in literal_unroll(values):
        rows[row, bar] = value
        row += 1  # noqa: SIM113


@overload(store_column, strict=False)  # type: ignore[untyped-decorator]
def _store_column(values: types.Type, rows: types.Type, bar: types.Type) -> object:
    return _each_of_tuple if isinstance(values, types.BaseTuple) else store_column
