"""Array types, and arrays laid out for vector instructions."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_FLOAT_BYTES = 8
_FLOATS_A_CACHE_LINE = 8


def aligned_zeros(size: int) -> Floats:
    """Allocate zeros that start on a cache line, so that no vector straddles two lines."""
    padded = np.zeros(size + _FLOATS_A_CACHE_LINE)
    start = -padded.ctypes.data // _FLOAT_BYTES % _FLOATS_A_CACHE_LINE
    return padded[start : start + size]


def release_memory() -> None:
    """Return to the operating system the memory that allocators have kept from freed arrays."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    pa.system_memory_pool().release_unused()
