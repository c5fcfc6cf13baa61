"""How formulas are compiled.

A filter or rule is a NamedTuple of floats with a `step` method in plain Python. Compiled loops
call it through a `dispatched` function, so Numba builds and caches one loop for each state type.
Fast-math stays off: scalar and vector code must give the same bits.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from kalmanbt.numerics._fingerprint import PACKAGE_FOLDER, kernel_fingerprint
from kalmanbt.storage import cache_folder

Function = TypeVar("Function", bound=Callable[..., object])


def _if_known(**options: bool) -> dict[str, bool]:
    """These options only add speed, and Numba does not promise to keep them."""
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Reference counting and division checks would each keep a loop from being vectorised.
INLINED = {"forceinline": True, "error_model": "numpy", **_if_known(_nrt=False)}


@cache
def _kernel_folder() -> str | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for base in [Path(chosen)] if chosen else [PACKAGE_FOLDER / "__pycache__", cache_folder()]:
        folder = base / f"kernels-{kernel_fingerprint()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _cache_on_disk(dispatcher: "numba.core.dispatcher.Dispatcher") -> None:
    """Our cache is built on Numba's private API. Should that change, its own cache stands in."""
    try:
        from kalmanbt.numerics._compile_cache import CompileCache

        CompileCache.attach(dispatcher)
    except (ImportError, AttributeError, TypeError):
        dispatcher.enable_caching()


def _compile(function: Function, fastmath: set[str] | bool = False, **private: bool) -> Function:
    folder, usual = _kernel_folder(), numba.config.CACHE_DIR
    options = _if_known(no_cfunc_wrapper=True, **private)
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, **options)(function)
    if folder is not None:
        numba.config.CACHE_DIR = folder
        try:
            with suppress(OSError, RuntimeError):  # Numba found no folder that it can write to.
                _cache_on_disk(dispatcher)
        finally:
            numba.config.CACHE_DIR = usual
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile on first use, and cache on disk where any folder is writable."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """Like `compiled`, for hot loops that allocate nothing."""
    return _compile(function, _nrt=False)


def reordered(function: Function) -> Function:
    """Like `kernel`, but free to add in any order. For statistics, and never for what trades."""
    return _compile(function, {"reassoc", "contract"}, _nrt=False)


def formula(function: Function) -> Function:
    """Stay plain Python for Python callers, and be inlined into compiled ones."""
    return cast(Function, register_jitable(**INLINED)(function))


def dispatched(function: Function) -> Function:
    """In compiled code, call the `step` method of the first argument's class."""

    def choose(*types: numba.types.Type) -> object:
        return types[0].instance_class.step

    overload(function, jit_options=INLINED, strict=False)(choose)
    return function


@formula
def stored_whole(value: float) -> float:
    """For a field that may keep its old value. LLVM would mask the store, which is slow on AMD."""
    return value + 0.0
