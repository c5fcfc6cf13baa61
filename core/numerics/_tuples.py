"""Helpers for tuples in compiled code: a state with named fields, or a number for each leg.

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

# One number for each leg.
PerLeg = tuple[float, ...]
# Formulas take one bar's floats, or arrays with a value for each bar.
Number = TypeVar("Number", float, Floats)
# By name, an array with a value for each run.
Columns = Mapping[str, Floats]


class State(Protocol):
    """The state of a filter, score, rule or account: a NamedTuple of floats.

    While a batch is set up, a field may instead hold an array with a value for each run.
    """

    @property
    def _fields(self) -> tuple[str, ...]: ...

    def __iter__(self) -> Iterator[float]: ...

    def __len__(self) -> int: ...


AnyState = TypeVar("AnyState", bound=State)


def rebuild_state(state: AnyState, values: Iterable[object]) -> AnyState:
    """Build a state of the same class as `state`, with `values` as its fields."""
    return type(state)(*values)


def with_columns(state: AnyState, columns: Columns) -> AnyState:
    """Copy a state, with an array in each field that `columns` names. Other names are ignored."""
    return rebuild_state(state, map(columns.get, state._fields, state))


def replace_item(values: tuple[Number, ...], index: int, value: Number) -> tuple[Number, ...]:
    """Copy a tuple, with `value` in place of its item at `index`."""
    return values[:index] + (value,) + values[index + 1 :]


def _define_replace(_: Context, values: types.Type, index: types.Type, value: types.Type) -> object:
    """Define `replace_item` for compiled code, which cannot slice a tuple at a variable index."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: list[ir.Value]
    ) -> ir.Value:
        """Emit LLVM code that builds the new tuple, choosing the new or the old value per item."""
        old_tuple, target, new_value = args
        items = []
        for item in range(len(values)):
            is_target = builder.icmp_signed("==", target, context.get_constant(types.intp, item))
            old_value = builder.extract_value(old_tuple, item)
            items.append(builder.select(is_target, new_value, old_value))
        return context.make_tuple(builder, values, items)

    return values(values, types.intp, types.float64), generate


_compiled_replace = intrinsic(_define_replace)
overload(replace_item, jit_options=INLINED, strict=False)(
    lambda values, index, value: (
        lambda values, index, value: _compiled_replace(values, index, value)
    )
)


def zero_where(value: Number, where: bool | Bools) -> Number:
    """Return zero where `where` is true, and `value` elsewhere.

    The Python version multiplies, so that it also works on arrays. The compiled version uses a
    select instruction, which is quicker.
    """
    return cast(Number, value * (1 - where))


overload(zero_where, jit_options=INLINED, strict=False)(
    lambda value, where: lambda value, where: 0.0 if where else value
)


@formula
def column(rows: Floats, bar: int, like: PerLeg) -> PerLeg:
    """Return one bar of a (leg, bar) array, as a tuple as long as `like`."""
    values = like
    for leg in range(len(like)):
        values = replace_item(values, leg, rows[leg, bar])
    return values


def _define_stack_scratch(_: Context, like: types.BaseTuple) -> object:
    """Define `stack_scratch(like)`, which reserves a square matrix on the caller's stack."""

    def generate(_: BaseContext, builder: ir.IRBuilder, *unused: object) -> ir.Value:
        return cgutils.alloca_once(builder, ir.DoubleType(), len(like) ** 2)

    return types.CPointer(types.float64)(like), generate


# Points to len(like) squared floats on the caller's stack, for `numba.carray`. No other array can
# overlap them, so the compiler keeps them in registers.
stack_scratch = intrinsic(_define_stack_scratch)


def store_column(values: Sequence[float], rows: Floats, bar: int) -> None:
    """Write `values` down the column `bar` of a (row, bar) array."""
    rows[:, bar] = values


def _store_tuple_column(values: Sequence[float], rows: Floats, bar: int) -> None:
    """Write a tuple down the column `bar` of `rows`, in compiled code.

    The items may differ in type, as in (1, x), so a loop cannot index them and must be unrolled.
    """
    row = 0
    for value in literal_unroll(values):
        rows[row, bar] = value
        row += 1  # noqa: SIM113


@overload(store_column, strict=False)  # type: ignore[untyped-decorator]
def _store_column(values: types.Type, rows: types.Type, bar: types.Type) -> object:
    """Pick the compiled version of `store_column` for the type of `values`."""
    return _store_tuple_column if isinstance(values, types.BaseTuple) else store_column
