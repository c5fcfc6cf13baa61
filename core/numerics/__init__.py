"""Array types, and how formulas are compiled and cached."""

from kalmanbt.numerics._arrays import Bools, Floats, Ints, aligned_zeros, release_memory
from kalmanbt.numerics._fingerprint import kernel_fingerprint
from kalmanbt.numerics._jit import (
    compiled,
    dispatched,
    formula,
    kernel,
    reordering_kernel,
    unmasked_store,
)
from kalmanbt.numerics._sums import sum_of_products
from kalmanbt.numerics._tuples import (
    AnyState,
    Columns,
    Number,
    PerLeg,
    State,
    column,
    rebuild_state,
    replace_item,
    stack_scratch,
    store_column,
    with_columns,
    zero_where,
)
