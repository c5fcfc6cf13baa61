"""Arrays for the page's script: one compressed buffer, and where each lies in it."""

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike


class Buffer:
    def __init__(self) -> None:
        self._bytes = bytearray()

    def add(self, values: ArrayLike, *, exact: bool = False) -> dict[str, int]:
        """Seven digits are kept, or with `exact` all."""
        with np.errstate(over="ignore"):
            array = np.asarray(values, "<f8" if exact else "<f4").ravel()
        place = {"offset": len(self._bytes), "count": len(array), "width": array.itemsize}
        self._bytes += array.tobytes() + bytes(-array.nbytes % 8)
        return place

    def text(self) -> str:
        # The first bytes of all words, then the second, and so on: neighbours are then alike.
        planes = np.frombuffer(self._bytes, np.uint8).reshape(-1, 4).T.tobytes()
        return base64.b64encode(zlib.compress(planes)).decode()
