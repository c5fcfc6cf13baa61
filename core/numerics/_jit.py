"""The decorators that compile formulas and loops with Numba, and cache them on disk.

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


def _supported_options(**options: bool) -> dict[str, bool]:
    """Keep those of these compiler options that the installed Numba knows.

    They only add speed, and Numba does not promise to keep them.
    """
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Reference counting and division checks would each keep a loop from being vectorised.
INLINED = {"forceinline": True, "error_model": "numpy", **_supported_options(_nrt=False)}


@cache
def _kernel_folder() -> str | None:
    """Find or make a writable folder for this source's compiled code. None if there is none."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        candidates = [Path(chosen)]
    else:
        candidates = [PACKAGE_FOLDER / "__pycache__", cache_folder()]

    for base in candidates:
        folder = base / f"kernels-{kernel_fingerprint()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _cache_on_disk(dispatcher: "numba.core.dispatcher.Dispatcher") -> None:
    """Give a compiled function our disk cache, or Numba's if the private API under ours changed."""
    try:
        from kalmanbt.numerics._compile_cache import CompileCache

        CompileCache.attach(dispatcher)
    except (ImportError, AttributeError, TypeError):
        dispatcher.enable_caching()


def _compile(function: Function, fastmath: set[str] | bool = False, **private: bool) -> Function:
    """Wrap a function in Numba's lazy compiler, with a disk cache.

    `private` are Numba's unofficial options, which are passed only if this version knows them.
    """
    folder = _kernel_folder()
    previous_folder = numba.config.CACHE_DIR
    options = _supported_options(no_cfunc_wrapper=True, **private)
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, **options)(function)

    if folder is not None:
        numba.config.CACHE_DIR = folder
        try:
            with suppress(OSError, RuntimeError):  # Numba found no folder that it can write to.
                _cache_on_disk(dispatcher)
        finally:
            numba.config.CACHE_DIR = previous_folder
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile a function on first use, and cache it on disk if any folder is writable."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """Compile and cache a hot loop, without reference counting. It must not allocate arrays."""
    return _compile(function, _nrt=False)


def reordering_kernel(function: Function) -> Function:
    """Compile a `kernel` that may reorder and fuse its arithmetic, which changes the last bits.

    Use it for statistics, and never for anything that decides a trade.
    """
    return _compile(function, {"reassoc", "contract"}, _nrt=False)


def formula(function: Function) -> Function:
    """Let compiled code inline a function, which stays plain Python for Python callers."""
    return cast(Function, register_jitable(**INLINED)(function))


def dispatched(function: Function) -> Function:
    """Make compiled calls of a function go to the `step` method of its first argument's class."""

    def step_method(*types: numba.types.Type) -> object:
        return types[0].instance_class.step

    overload(function, jit_options=INLINED, strict=False)(step_method)
    return function


@formula
def unmasked_store(value: float) -> float:
    """Return `value` in a way that makes vectorised code store all its elements, changed or not.

    Use it for a field that may keep its old value. LLVM would otherwise store only the elements
    that change, and such a masked store is slow on AMD.
    """
    return value + 0.0
