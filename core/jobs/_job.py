"""Long work, cut into numbered blocks."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice

from kalmanbt import InputError, KalmanbtError
from kalmanbt.feeds import Progress, quiet
from kalmanbt.jobs._checkpoint import open_checkpoint
from kalmanbt.jobs._pools import Block, Task, code_version, open_pool
from kalmanbt.numerics import Floats
from kalmanbt.settings import JobSettings
from kalmanbt.storage import expanded


class Job:
    """Cuts work into blocks, runs them, and with `out` keeps each one as it finishes."""

    def __init__(
        self,
        settings: JobSettings,
        out: str | os.PathLike[str] | None,
        identity: dict[str, str],
        block_size: int,
        progress: Progress | None,
    ) -> None:
        self._settings, self._progress = settings, progress or quiet
        self._block_size = settings.block_size or block_size
        self._out = None if out is None else expanded(out)
        self._identity = identity | {"kalmanbt versions": code_version()}
        if out is None and settings.resume:
            raise InputError("--resume needs the --out folder of the interrupted job.")

    def run(
        self, label: str, task: Task, sizes: Sequence[int], needs_processes: bool = False
    ) -> Iterator[tuple[Block, Floats]]:
        """Yield each block with its result, in no fixed order. `sizes` has one for each part."""
        with open_checkpoint(
            self._out, self._identity, self._block_size, self._settings.resume
        ) as kept:
            step, done, todo = kept.block_size if kept else self._block_size, 0, {}
            blocks = [
                (p, s, min(s + step, n)) for p, n in enumerate(sizes) for s in range(0, n, step)
            ]
            for number, block in enumerate(blocks):
                if kept and (values := kept.load(number)) is not None:
                    done += block[2] - block[1]
                    yield block, values
                else:
                    todo[block] = number
            self._progress(label, done, sum(sizes))
            for block, values in self._compute(task, list(todo), needs_processes) if todo else ():
                if kept:
                    kept.keep(todo[block], values)
                done += block[2] - block[1]
                self._progress(label, done, sum(sizes))
                yield block, values
            if done != sum(sizes):
                raise KalmanbtError(
                    f"The job stopped after {done:,} of {sum(sizes):,}. Run it again."
                )
            if kept:
                kept.finish()

    def _compute(
        self, task: Task, blocks: list[Block], needs_processes: bool
    ) -> Iterator[tuple[Block, Floats]]:
        waiting = iter(blocks)
        running: dict[Future[Floats], Block] = {}
        with open_pool(task, self._settings, needs_processes) as (submit, width):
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
