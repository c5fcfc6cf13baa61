"""Finished blocks of a long job, kept on disk so that it can resume."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats
from kalmanbt.reports.render import require_usable
from kalmanbt.storage import sole_writer, write_atomically

FORMAT = 1
FOLDER = "kalmanbt-blocks"


class _Index(TypedDict):
    format: int
    identity: dict[str, str]
    block_size: int
    done: bool


def digest(value: object) -> str:
    """A hash of settings, arrays in full."""

    def spell(item: object) -> object:
        if isinstance(item, np.ndarray):
            plain = item.dtype != object
            return hashlib.sha256(item.tobytes()).hexdigest() if plain else item.tolist()
        return getattr(item, "__qualname__", None) or getattr(item, "__dict__", None) or repr(item)

    return hashlib.sha256(json.dumps(value, default=spell).encode()).hexdigest()


class Checkpoint:
    """`identity` maps a name for each thing that must not change, such as "data", to its hash."""

    def __init__(self, out: Path, identity: dict[str, str], block_size: int, resume: bool) -> None:
        self._folder, self._index = out / FOLDER, out / FOLDER / "job.json"
        self._job = _Index(format=FORMAT, identity=identity, block_size=block_size, done=False)
        self._resumed = self._started = False
        earlier = self._read()
        if resume and earlier is None:
            raise InputError(f"There is nothing to resume in {out}. Run without --resume.")
        if resume and earlier is not None:
            if changed := [k for k, v in identity.items() if earlier["identity"].get(k) != v]:
                raise InputError(
                    f"Cannot resume: the {' and the '.join(changed)} differ from the job in {out}. "
                    "Repeat the original command, or choose another --out."
                )
            block_size, self._job, self._resumed = earlier["block_size"], earlier, True
        elif earlier is not None and not earlier["done"] and self._blocks():
            raise InputError(
                f"{out} holds an unfinished job. Add --resume to continue it, or delete "
                f"{self._folder} to start again."
            )
        self.block_size, self._owner = block_size, digest([sorted(identity.items()), block_size])

    def _blocks(self) -> list[Path]:
        return list(self._folder.glob("block-*.npz"))

    def _read(self) -> _Index | None:
        if not self._index.exists() and not self._blocks():
            return None
        try:
            job: _Index = json.loads(self._index.read_bytes())
            if job["format"] == FORMAT and job.keys() == self._job.keys():
                return job
        except (OSError, ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self._folder} is damaged or not from this version. Choose another --out."
        )

    def load(self, block: int) -> Floats | None:
        """None if the block is missing, damaged or from another job."""
        if not self._resumed:
            return None
        try:
            with (self._folder / f"block-{block}.npz").open("rb") as file, np.load(file) as stored:
                is_ours = stored["owner"] == f"{self._owner}-{block}"
                return np.asarray(stored["values"]) if is_ours else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def keep(self, block: int, values: Floats) -> None:
        # Only now, so that a job which fails at once leaves the folder as it was.
        if not (self._resumed or self._started):
            for path in self._blocks():
                path.unlink()
            self._write()
        content = io.BytesIO()
        np.savez(content, values=values, owner=f"{self._owner}-{block}")
        write_atomically(self._folder / f"block-{block}.npz", content.getvalue())

    def finish(self) -> None:
        self._job["done"] = True
        self._write()

    def _write(self) -> None:
        write_atomically(self._index, json.dumps(self._job, indent=1).encode())
        self._started = True


@contextmanager
def open_checkpoint(
    out: Path | None, identity: dict[str, str], block_size: int, resume: bool
) -> Iterator[Checkpoint | None]:
    if out is None:
        yield None
        return
    require_usable(out)
    with sole_writer(out / FOLDER):
        yield Checkpoint(out, identity, block_size, resume)
