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

# A task takes a part of the job (one method's grid, say) and a range of its items.
Task = Callable[[int, int, int], Floats]
Block = tuple[int, int, int]
Submit = Callable[[Block], "Future[Floats]"]
_CONNECT_SECONDS = 15
_GOES_ON = "With --out, --resume goes on."


def usable_cores() -> int:
    import loky

    return int(loky.cpu_count())


def code_version() -> str:
    return f"{__version__}+{kernel_fingerprint()}"


def _unpack(packed: bytes, code: str) -> object:
    if code != code_version():
        raise InputError(
            f"A worker has kalmanbt {code_version()}, not {code}. Install the same on all."
        )
    return pickle.loads(packed)


def _call(task: Task, block: Block) -> Floats:
    return task(*block)


def _call_packed(packed: bytes, block: Block) -> Floats:
    with contextlib.redirect_stdout(sys.stderr):  # A user's prints must not spoil --json.
        return _call(pickle.loads(packed), block)


def _pack(task: Task) -> bytes:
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


def _starting_workers(submit: Submit, workers: int) -> Submit:
    """Pools start their workers as blocks are submitted."""

    def guarded(block: Block) -> "Future[Floats]":
        try:
            return submit(block)
        except (RuntimeError, OSError) as error:
            if isinstance(error, BrokenExecutor):
                raise
            raise InputError(
                f"This machine cannot start {workers:,} workers ({error}). Lower --workers."
            ) from None

    return guarded


@contextlib.contextmanager
def _without_logs(*names: str) -> Iterator[None]:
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
    from threadpoolctl import threadpool_limits

    # After a matrix product, BLAS's own threads would spin on the cores that ours need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
        yield _starting_workers(lambda block: pool.submit(task, *block), workers), workers


def _end_with_parent(lifeline: Connection) -> None:
    """Nothing is ever sent. The read ends when the command does, even if it is killed."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _on_processes(task: Task, workers: int) -> Iterator[tuple[Submit, int]]:
    import loky

    packed, (lifeline, held) = _pack(task), multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(workers, initializer=_end_with_parent, initargs=(lifeline,))
    try:
        yield _starting_workers(partial(pool.submit, _call_packed, packed), workers), workers
    except loky.BrokenProcessPool as error:
        raise InputError("A worker process died. Try --workers 1 to see why.") from error
    finally:
        pool.shutdown(kill_workers=True)
        held.close()
        lifeline.close()


@contextlib.contextmanager
def _on_cluster(task: Task, address: str) -> Iterator[tuple[Submit, int]]:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. In a clone: pip install ".[cluster]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NetworkError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with _without_logs("distributed.client", "distributed.batched", "tornado.application"), client:
        try:
            client.wait_for_workers(1, timeout=2 * _CONNECT_SECONDS)
        except TimeoutError:
            raise NetworkError(
                f"{address} has no workers. Start one: dask worker {address}"
            ) from None
        # As a task of its own, so that the scheduler can rebuild it when a worker dies.
        shared = client.submit(_unpack, _pack(task), code_version(), pure=False)
        try:
            submit = partial(client.get_executor(pure=False).submit, _call, shared)
            # A worker may be restarting just now.
            yield submit, 2 * max(sum(client.nthreads().values()), 1)
        except ImportError as error:
            raise InputError(f"A worker lacks a package ({error}). Install it on all.") from None
        except distributed.KilledWorker as error:
            raise NetworkError(f"The cluster failed ({error}). {_GOES_ON}") from None
        except Exception as error:  # Dask reports a lost scheduler by errors of many types.
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise NetworkError(f"Lost the Dask scheduler at {address}. {_GOES_ON}") from None


def open_pool(
    task: Task, settings: JobSettings, needs_processes: bool
) -> contextlib.AbstractContextManager[tuple[Submit, int]]:
    """Gives a way to submit a block, and how many run at once."""
    if settings.scheduler:
        return _on_cluster(task, settings.scheduler)
    workers = settings.workers or usable_cores()
    return (_on_processes if needs_processes and workers > 1 else _on_threads)(task, workers)
