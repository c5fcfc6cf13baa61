"""Packing arrays for the page's script. `unpackData` in render/page.js reverses it."""

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike


class ArrayBuffer:
    """Collects all the arrays of a page in one block of bytes, which is embedded compressed."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def add(self, values: ArrayLike, *, exact: bool = False) -> dict[str, int]:
        """Append an array as float32, which keeps seven digits, or with `exact` as float64.

        Returns:
            Where the script finds it: its `offset` in bytes, its `count` of values, and the
            `width` of each in bytes.
        """
        with np.errstate(over="ignore"):
            array = np.asarray(values, "<f8" if exact else "<f4").ravel()
        location = {"offset": len(self._bytes), "count": len(array), "width": array.itemsize}
        padding = bytes(-array.nbytes % 8)  # A Float64Array must start at a multiple of 8.
        self._bytes += array.tobytes() + padding
        return location

    def to_base64(self) -> str:
        """Compress the arrays, and encode them as text for the page."""
        # Put the first bytes of all 4-byte words first, then the second bytes, and so on.
        # Neighbouring bytes are then alike, and compress well.
        planes = np.frombuffer(self._bytes, np.uint8).reshape(-1, 4).T.tobytes()
        return base64.b64encode(zlib.compress(planes)).decode()
