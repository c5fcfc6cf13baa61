"""Where blocks run: on threads, processes or a Dask cluster, with the same results."""

import contextlib
import logging
import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection

from kalmanbt import InputError, NetworkError, __version__
from kalmanbt.numerics import Floats, kernel_fingerprint
from kalmanbt.settings import JobSettings

# A block is (part, start, stop): a part of the job, such as one method's grid, and a range of its
# items. A task takes those three numbers, and returns the block's results.
Block = tuple[int, int, int]
Task = Callable[[int, int, int], Floats]
Submit = Callable[[Block], "Future[Floats]"]

_CONNECT_SECONDS = 15
_DASK_LOGGERS = ("distributed.client", "distributed.batched", "tornado.application")
_RESUME_ADVICE = "With --out, --resume goes on."


def usable_cores() -> int:
    """Count the cores that this process may use, within its affinity and any container's limit."""
    import loky

    return int(loky.cpu_count())


def code_version() -> str:
    """Return kalmanbt's version with a hash of its source, which any edit changes."""
    return f"{__version__}+{kernel_fingerprint()}"


def _unpack(packed: bytes, version: str) -> object:
    """Unpickle a task on a cluster's worker, which must have the sender's `version` of kalmanbt."""
    if version != code_version():
        raise InputError(
            f"A worker has kalmanbt {code_version()}, not {version}. Install the same on all."
        )
    return pickle.loads(packed)


def _call(task: Task, block: Block) -> Floats:
    """Run a task on one block. Workers are sent this function by name."""
    return task(*block)


def _call_packed(packed: bytes, block: Block) -> Floats:
    """Unpickle a task in a worker process, and run it on one block."""
    with contextlib.redirect_stdout(sys.stderr):  # A user's prints must not spoil --json.
        return _call(pickle.loads(packed), block)


def _pack(task: Task) -> bytes:
    """Pickle a task with any user's classes in it, and check that it can be loaded again."""
    import cloudpickle

    try:
        packed: bytes = cloudpickle.dumps(task)
        pickle.loads(packed)
    except Exception as error:  # Pickling runs the user's code, which may raise anything.
        raise InputError(
            f"Your class cannot be sent to workers ({error}). Put it in a .py file and pass the "
            "path, or use workers=1."
        ) from error
    return packed


def _explain_start_failures(submit: Submit, workers: int) -> Submit:
    """Wrap `submit` so that a failure to start a worker advises the user to ask for fewer.

    Pools start their workers as blocks are submitted, so that is where it shows.
    """

    def guarded_submit(block: Block) -> "Future[Floats]":
        try:
            return submit(block)
        except (RuntimeError, OSError) as error:
            if isinstance(error, BrokenExecutor):
                raise
            raise InputError(
                f"This machine cannot start {workers:,} workers ({error}). Lower --workers."
            ) from None

    return guarded_submit


@contextlib.contextmanager
def _silence_loggers(*names: str) -> Iterator[None]:
    """Silence the named loggers within the context, and then restore their levels."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def _on_threads(task: Task, workers: int) -> Iterator[tuple[Submit, int]]:
    """Open a pool of threads for a task, with BLAS held to one thread of its own."""
    from threadpoolctl import threadpool_limits

    # After a matrix product, BLAS's own threads would spin on the cores that ours need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
        submit = _explain_start_failures(lambda block: pool.submit(task, *block), workers)
        yield submit, workers


def _end_with_parent(lifeline: Connection) -> None:
    """Make this worker process exit when the command that started it ends, even if it is killed.

    Nothing is ever sent on `lifeline`. A read of it returns only when the parent's end is closed.
    """

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _on_processes(task: Task, workers: int) -> Iterator[tuple[Submit, int]]:
    """Open a pool of processes for a task, and kill them on leaving the context."""
    import loky

    packed = _pack(task)
    lifeline, parent_end = multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(workers, initializer=_end_with_parent, initargs=(lifeline,))
    try:
        submit = _explain_start_failures(partial(pool.submit, _call_packed, packed), workers)
        yield submit, workers
    except loky.BrokenProcessPool as error:
        raise InputError("A worker process died. Try --workers 1 to see why.") from error
    finally:
        pool.shutdown(kill_workers=True)
        parent_end.close()
        lifeline.close()


@contextlib.contextmanager
def _on_cluster(task: Task, address: str) -> Iterator[tuple[Submit, int]]:
    """Send a task to the Dask cluster at `address`, and turn its failures into our own errors."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. In a clone: pip install ".[cluster]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NetworkError(f"Cannot reach a Dask scheduler at {address}: {error}") from None

    with _silence_loggers(*_DASK_LOGGERS), client:
        try:
            client.wait_for_workers(1, timeout=2 * _CONNECT_SECONDS)
        except TimeoutError:
            raise NetworkError(
                f"{address} has no workers. Start one: dask worker {address}"
            ) from None

        # Unpacked by a Dask task, so that the scheduler can rebuild it when a worker dies.
        remote_task = client.submit(_unpack, _pack(task), code_version(), pure=False)
        try:
            submit = partial(client.get_executor(pure=False).submit, _call, remote_task)
            # There may be no threads for a moment, while a worker restarts.
            threads = max(sum(client.nthreads().values()), 1)
            yield submit, 2 * threads
        except ImportError as error:
            raise InputError(f"A worker lacks a package ({error}). Install it on all.") from None
        except distributed.KilledWorker as error:
            raise NetworkError(f"The cluster failed ({error}). {_RESUME_ADVICE}") from None
        except Exception as error:  # Dask reports a lost scheduler by errors of many types.
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise NetworkError(f"Lost the Dask scheduler at {address}. {_RESUME_ADVICE}") from None


def open_pool(
    task: Task, settings: JobSettings, needs_processes: bool
) -> contextlib.AbstractContextManager[tuple[Submit, int]]:
    """Open the pool that the settings ask for: a Dask cluster, processes or threads.

    The context gives a function that submits a block, and how many blocks the pool takes at once.
    """
    if settings.scheduler:
        return _on_cluster(task, settings.scheduler)
    workers = settings.workers or usable_cores()
    if needs_processes and workers > 1:
        return _on_processes(task, workers)
    return _on_threads(task, workers)
