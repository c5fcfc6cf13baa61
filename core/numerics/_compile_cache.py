"""Compiled code on disk, safe from races and from damage.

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


class _KeyedFiles:
    """Stands in for Numba's `IndexDataCacheFile`."""

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem, self._stamp = stem, (numba.__version__, source_stamp)

    def _path(self, key: object) -> Path:
        name = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:24]
        return self._stem.with_name(f"{self._stem.name}.{name}.nbc")

    def save(self, key: object, code: object) -> None:
        content = dumps((self._stamp, key, code))
        write_atomically(self._path(key), hashlib.sha256(content).digest() + content)

    def load(self, key: object) -> object:
        stored = self._path(key).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() != checksum:
            return None
        stamp, stored_key, code = pickle.loads(content)
        return code if (stamp, stored_key) == (self._stamp, key) else None

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


class CompileCache(FunctionCache):
    @classmethod
    def attach(cls, dispatcher: Dispatcher) -> None:
        """Raises AttributeError, with nothing changed, if Numba lacks a part that this needs."""
        own = cls(dispatcher.py_func)
        attrgetter("_cache_file", "_load_overload")(own)
        attrgetter("_cache")(dispatcher)
        stem = Path(own.cache_path, own._impl.filename_base)
        own._cache_file = _KeyedFiles(stem, own._impl.locator.get_source_stamp())
        dispatcher._cache = own

    def load_overload(self, signature: object, context: object) -> object:
        try:
            # Numba would first import all that it needs to compile, SciPy included, which takes
            # longer than a backtest. Finished code needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Unpickling and linking can raise anything.
            return None

    def save_overload(self, signature: object, code: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, code)
