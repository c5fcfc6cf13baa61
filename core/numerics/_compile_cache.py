"""A cache of compiled code on disk, which is safe from races and from damage.

Numba numbers its files and lists them in an index, with no lock, so two processes can leave one
signature's code under another's name. Here a file is named by its key, repeats that key, and
carries a checksum. Anything amiss is a miss.
"""

import hashlib
import pickle
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

import numba
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from kalmanbt.storage import write_atomically

_CHECKSUM_BYTES = 32
_NAME_DIGITS = 24


class _KeyedFiles:
    """One function's compiled code, in a file for each key. It replaces `IndexDataCacheFile`.

    Numba calls `save`, `load` and `flush` by those names.
    """

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem = stem
        self._stamp = (numba.__version__, source_stamp)

    def _path(self, key: object) -> Path:
        name = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:_NAME_DIGITS]
        return self._stem.with_name(f"{self._stem.name}.{name}.nbc")

    def save(self, key: object, code: object) -> None:
        """Write the code atomically, with its key and version stamp, after a checksum."""
        content = dumps((self._stamp, key, code))
        write_atomically(self._path(key), hashlib.sha256(content).digest() + content)

    def load(self, key: object) -> object:
        """Read the code saved under `key`. Return None if it is damaged, stale or another key's."""
        stored = self._path(key).read_bytes()
        checksum = stored[:_CHECKSUM_BYTES]
        content = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() != checksum:
            return None

        stamp, stored_key, code = pickle.loads(content)
        return code if (stamp, stored_key) == (self._stamp, key) else None

    def flush(self) -> None:
        """Delete all of this function's files."""
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


class CompileCache(FunctionCache):
    """Numba's cache of one function, with checksummed files and a quicker way to load them."""

    @classmethod
    def attach(cls, dispatcher: Dispatcher) -> None:
        """Make a compiled function use this cache.

        It raises AttributeError, with nothing changed, if Numba lacks a part that it needs.
        """
        cache = cls(dispatcher.py_func)
        # These only check that Numba still has the private attributes.
        attrgetter("_cache_file", "_load_overload")(cache)
        attrgetter("_cache")(dispatcher)

        stem = Path(cache.cache_path, cache._impl.filename_base)
        cache._cache_file = _KeyedFiles(stem, cache._impl.locator.get_source_stamp())
        dispatcher._cache = cache

    def load_overload(self, signature: object, context: object) -> object:
        """Load the code for one signature. On any failure return None, so that Numba compiles."""
        try:
            # Numba would first import all that it needs to compile, SciPy included, which takes
            # longer than a backtest. Finished code needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Unpickling and linking can raise anything.
            return None

    def save_overload(self, signature: object, code: object) -> None:
        """Save the code for one signature, or do nothing if it cannot be written."""
        with suppress(OSError):
            super().save_overload(signature, code)
