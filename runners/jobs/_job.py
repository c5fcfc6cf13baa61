"""Run numbered blocks of work on threads, processes or a Dask cluster, with the same results."""

import contextlib
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from kalmanbt import __version__
from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError, NetworkError
from kalmanbt._jit import kernel_fingerprint
from kalmanbt._options import is_offline
from kalmanbt.feeds._load import Progress, quiet
from kalmanbt.runners.jobs._checkpoint import Checkpoint

# A task takes a part of the job (one method's grid, say) and a range of its items.
Task = Callable[[int, int, int], Floats]
Block = tuple[int, int, int]
Submit = Callable[[Block], "Future[Floats]"]
SLOW_NOTE = "Your own code runs through Backtrader in worker processes, which is much slower."
_CONNECT_SECONDS = 15


def _code() -> str:
    return f"{__version__}+{kernel_fingerprint()}"


def _unpack(packed: bytes, code: str) -> Any:
    if code != _code():
        raise InputError(f"A worker has kalmanbt {_code()}, not {code}. Install the same on all.")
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


@contextlib.contextmanager
def _on_threads(task: Task, workers: int) -> Iterator[tuple[Submit, int]]:
    with ThreadPoolExecutor(workers) as pool:
        yield (lambda block: pool.submit(task, *block)), workers


@contextlib.contextmanager
def _on_processes(task: Task, workers: int) -> Iterator[tuple[Submit, int]]:
    import loky

    packed, pool = _pack(task), loky.ProcessPoolExecutor(workers)
    try:
        yield partial(pool.submit, _call_packed, packed), workers
    except loky.BrokenProcessPool as error:
        raise InputError("A worker process died. Try --workers 1 to see why.") from error
    finally:
        pool.shutdown(kill_workers=True)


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
    with client:
        try:
            client.wait_for_workers(1, timeout=2 * _CONNECT_SECONDS)
        except TimeoutError:
            raise NetworkError(
                f"{address} has no workers. Start one: dask worker {address}"
            ) from None
        # As a task of its own, so that the scheduler can rebuild it when a worker dies.
        shared = client.submit(_unpack, _pack(task), _code(), pure=False)
        try:
            submit = partial(client.get_executor(pure=False).submit, _call, shared)
            yield submit, 2 * sum(client.nthreads().values())
        except ImportError as error:
            raise InputError(f"A worker lacks a package ({error}). Install it on all.") from None
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise NetworkError(
                f"The cluster failed ({error}). With --out, --resume goes on."
            ) from None


class Job:
    """Cuts work into blocks, runs them, and with `out` keeps each one as it finishes."""

    def __init__(
        self,
        options: Mapping[str, Any],
        out: str | os.PathLike[str] | None,
        identity: dict[str, str],
        block_size: int,
        progress: Progress | None,
    ) -> None:
        self._options, self._progress = options, progress or quiet
        self._block_size, self._checkpoint = options["block_size"] or block_size, None
        local = re.fullmatch(
            r"(\w+://)?(127[\d.]+|localhost|\[::1\])(:\d+)?", options["scheduler"] or ""
        )
        if options["scheduler"] and is_offline(options) and not local:
            raise InputError("Offline, --scheduler can only be on this machine.")
        if out is not None:
            identity = identity | {"kalmanbt versions": _code()}
            folder = Path(out).expanduser()
            self._checkpoint = Checkpoint(folder, identity, self._block_size, options["resume"])
            self._block_size = self._checkpoint.block_size
        elif options["resume"]:
            raise InputError("--resume needs the --out folder of the interrupted job.")

    def _pool(self, task: Task, compiled: bool) -> Any:
        import loky

        workers = self._options["workers"] or loky.cpu_count()
        if self._options["scheduler"]:
            return _on_cluster(task, self._options["scheduler"])
        return (
            _on_threads(task, workers) if compiled or workers == 1 else _on_processes(task, workers)
        )

    def run(
        self, label: str, task: Task, sizes: Sequence[int], compiled: bool
    ) -> Iterator[tuple[Block, Floats]]:
        """Yield each block with its result, in no fixed order. `sizes` has one for each part."""
        step, checkpoint, done, todo = self._block_size, self._checkpoint, 0, {}
        blocks = [(p, s, min(s + step, n)) for p, n in enumerate(sizes) for s in range(0, n, step)]
        for number, block in enumerate(blocks):
            kept = checkpoint.load(number) if checkpoint else None
            if kept is None:
                todo[block] = number
            else:
                done += block[2] - block[1]
                yield block, kept
        self._progress(label, done, sum(sizes))
        for block, values in self._compute(task, list(todo), compiled) if todo else ():
            if checkpoint:
                checkpoint.keep(todo[block], values)
            done += block[2] - block[1]
            self._progress(label, done, sum(sizes))
            yield block, values
        if checkpoint:
            checkpoint.finish()

    def _compute(
        self, task: Task, blocks: list[Block], compiled: bool
    ) -> Iterator[tuple[Block, Floats]]:
        waiting = iter(blocks)
        running: dict[Future[Floats], Block] = {}
        with self._pool(task, compiled) as (submit, width):
            try:
                while True:
                    # Few at a time, so memory stays bounded and Ctrl-C takes effect quickly.
                    for block in islice(waiting, 2 * width - len(running)):
                        running[submit(block)] = block
                    if not running:
                        return
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        yield running.pop(future), future.result()
            finally:
                for future in running:
                    future.cancel()
