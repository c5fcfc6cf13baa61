"""`Job`, which cuts long work into numbered blocks and runs them in parallel."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice

from kalmanbt import InputError, KalmanbtError
from kalmanbt.feeds import Progress, no_progress
from kalmanbt.jobs._checkpoint import open_checkpoint
from kalmanbt.jobs._pools import Block, Task, code_version, open_pool
from kalmanbt.numerics import Floats
from kalmanbt.settings import JobSettings
from kalmanbt.storage import expand_path


def _cut_into_blocks(sizes: Sequence[int], block_size: int) -> list[Block]:
    """Cut work into blocks of (part, start, stop), given the number of items in each part.

    A block has `block_size` items, except that a part's last block may have fewer.
    """
    return [
        (part, start, min(start + block_size, size))
        for part, size in enumerate(sizes)
        for start in range(0, size, block_size)
    ]


class Job:
    """Cuts work into blocks and runs them. With `out`, it saves each one, so that it can resume.

    `identity` maps a name for each input, such as "data", to its hash. A job resumes only if those
    and kalmanbt's version are unchanged. `block_size` applies unless the settings give one.
    """

    def __init__(
        self,
        settings: JobSettings,
        out: str | os.PathLike[str] | None,
        identity: dict[str, str],
        block_size: int,
        progress: Progress | None,
    ) -> None:
        self._settings = settings
        self._progress = progress or no_progress
        self._block_size = settings.block_size or block_size
        self._out = None if out is None else expand_path(out)
        self._identity = identity | {"kalmanbt versions": code_version()}
        if out is None and settings.resume:
            raise InputError("--resume needs the --out folder of the interrupted job.")

    def run(
        self, label: str, task: Task, sizes: Sequence[int], needs_processes: bool = False
    ) -> Iterator[tuple[Block, Floats]]:
        """Run `task` on every block, and yield each block with its result, in no fixed order.

        `sizes` has the number of items in each part of the work, and `label` names its progress.
        A task that spends its time in Python `needs_processes` to gain from more cores.
        """
        total = sum(sizes)
        resume = self._settings.resume
        with open_checkpoint(self._out, self._identity, self._block_size, resume) as checkpoint:
            block_size = checkpoint.block_size if checkpoint else self._block_size
            blocks = _cut_into_blocks(sizes, block_size)
            done = 0

            # First the blocks that an earlier run saved. The others are noted with their numbers.
            unfinished: dict[Block, int] = {}
            for number, block in enumerate(blocks):
                values = checkpoint.load(number) if checkpoint else None
                if values is None:
                    unfinished[block] = number
                else:
                    _, start, stop = block
                    done += stop - start
                    yield block, values
            self._progress(label, done, total)

            for block, values in self._compute(task, list(unfinished), needs_processes):
                if checkpoint:
                    checkpoint.save(unfinished[block], values)
                _, start, stop = block
                done += stop - start
                self._progress(label, done, total)
                yield block, values

            if done != total:
                raise KalmanbtError(f"The job stopped after {done:,} of {total:,}. Run it again.")
            if checkpoint:
                checkpoint.finish()

    def _compute(
        self, task: Task, blocks: list[Block], needs_processes: bool
    ) -> Iterator[tuple[Block, Floats]]:
        """Run blocks on a pool of workers, and yield each with its result as it finishes."""
        if not blocks:
            return
        waiting = iter(blocks)
        running: dict[Future[Floats], Block] = {}
        with open_pool(task, self._settings, needs_processes) as (submit, capacity):
            try:
                while True:
                    # Few at a time, so memory stays bounded and Ctrl-C takes effect quickly.
                    for block in islice(waiting, 2 * capacity - len(running)):
                        running[submit(block)] = block
                    if not running:
                        return
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        yield running.pop(future), future.result()
            finally:
                for future in running:
                    future.cancel()
