"""A sum of products in vector registers. Without fast-math, LLVM would add its terms one by one."""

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

_VECTOR = 4  # Floats in one vector.


def sum_of_products(width: int) -> Callable[[Floats, tuple[int, ...]], float]:
    """Make a function for compiled code that multiplies rows elementwise, and sums the products.

    It is called as `f(buffer, rows)`, where `buffer` is flat and holds rows of `width` floats, and
    `rows` is a tuple of row numbers. The width must be a multiple of four. The order of the
    additions is fixed, so every machine gives the same bits.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        """Emit the LLVM instructions for one call."""
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        vectors = builder.bitcast(data, ir.VectorType(ir.DoubleType(), _VECTOR).as_pointer())
        rows = [builder.extract_value(args[1], item) for item in range(len(signature.args[1]))]
        vectors_a_row = width // _VECTOR

        def load_vector(row: ir.Value, offset: int) -> ir.Value:
            index = builder.add(builder.mul(row, row.type(vectors_a_row)), row.type(offset))
            return builder.load(builder.gep(vectors, [index]), align=8)

        terms = []
        for offset in range(vectors_a_row):
            factors = [load_vector(row, offset) for row in rows]
            terms.append(reduce(builder.fmul, factors))

        # Add the vectors in pairs until one is left, and then add up its elements.
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        elements = [builder.extract_element(terms[0], ir.IntType(32)(i)) for i in range(_VECTOR)]
        return reduce(builder.fadd, elements)

    def define(_: Context, buffer: types.Array, rows: types.BaseTuple) -> object:
        return types.float64(buffer, types.UniTuple(types.intp, len(rows))), generate

    function: Callable[[Floats, tuple[int, ...]], float] = intrinsic(define)
    return function
