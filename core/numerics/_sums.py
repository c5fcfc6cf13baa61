"""Sums in vector registers. Without fast-math, LLVM would add a loop's terms one by one."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kalmanbt.numerics._arrays import Floats

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

_VECTOR = 4


def sum_of_products(width: int) -> Callable[[Floats, tuple[int, ...]], float]:
    """For compiled code: multiplies some rows of a flat buffer, and sums the `width` products.

    The order of the additions is fixed, so every machine gives the same bits. The width must be a
    multiple of four.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        vectors = builder.bitcast(data, ir.VectorType(ir.DoubleType(), _VECTOR).as_pointer())
        rows = [builder.extract_value(args[1], at) for at in range(len(signature.args[1]))]

        def part(row: ir.Value, at: int) -> ir.Value:
            place = builder.add(builder.mul(row, row.type(width // _VECTOR)), row.type(at))
            return builder.load(builder.gep(vectors, [place]), align=8)

        terms = [
            reduce(builder.fmul, [part(r, at) for r in rows]) for at in range(width // _VECTOR)
        ]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        lanes = [builder.extract_element(terms[0], ir.IntType(32)(at)) for at in range(_VECTOR)]
        return reduce(builder.fadd, lanes)

    def typed(_: Context, buffer: types.Array, rows: types.BaseTuple) -> object:
        return types.float64(buffer, types.UniTuple(types.intp, len(rows))), generate

    summed: Callable[[Floats, tuple[int, ...]], float] = intrinsic(typed)
    return summed
