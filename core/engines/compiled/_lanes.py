"""Move NamedTuple states in and out of a buffer that keeps each field contiguous across runs.

With one buffer and a constant stride, the compiler can prove that lanes do not overlap, and
turns a loop over lanes into vector instructions.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kalmanbt.numerics import formula

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

# Measured: fewer lanes are unrolled into scalar code, and more spill out of the cache.
LANES = 128
# Padded, so that the rows do not all compete for the same cache sets.
STRIDE = LANES + 8


@formula
def cell(row: int, lane: int) -> int:
    """Return the index in the flat buffer of one field (`row`) of one run (`lane`)."""
    return row * STRIDE + lane


def _field_pointers(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> list[ir.Value]:
    """Emit a pointer to each field of a state, one row apart. `args` are buffer, cell and state."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    first = builder.gep(data, [args[1]], inbounds=True)
    fields = range(len(signature.args[2]))
    offsets = (context.get_constant(types.intp, field * STRIDE) for field in fields)
    return [builder.gep(first, [offset], inbounds=True) for offset in offsets]


def _load(_: Context, buffer: types.Array, start: types.Integer, like: types.BaseTuple) -> object:
    """Define `load(buffer, cell, like)` for compiled code, which reads one run's state.

    The state is a tuple of the same type as `like`, and its first field is at the index `cell`.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        """Emit a load for each field."""
        pointers = _field_pointers(context, builder, signature, args)
        return context.make_tuple(builder, like, [builder.load(pointer) for pointer in pointers])

    return like(buffer, types.intp, like), generate


def _store(_: Context, buffer: types.Array, start: types.Integer, state: types.BaseTuple) -> object:
    """Define `store(buffer, cell, state)` for compiled code.

    It writes a tuple's fields into one run's places in the shared buffer, starting at `cell`.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        """Emit a store for each field."""
        for field, pointer in enumerate(_field_pointers(context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], field), pointer)
        return context.get_dummy_value()

    return types.none(buffer, types.intp, state), generate


load = intrinsic(_load)
store = intrinsic(_store)
