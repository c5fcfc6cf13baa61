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
from kalmanbt.reports.render import require_usable_folder
from kalmanbt.storage import lock_folder, write_atomically

FORMAT = 1
FOLDER = "kalmanbt-blocks"


class _Manifest(TypedDict):
    """The contents of job.json: which job a folder's blocks belong to, and whether it finished."""

    format: int
    identity: dict[str, str]
    block_size: int
    done: bool


def digest(value: object) -> str:
    """Hash any nesting of settings and arrays, with every element of the arrays.

    A class or function counts by its name, and any other object by its attributes or its repr.
    """

    def to_json(item: object) -> object:
        if isinstance(item, np.ndarray):
            if item.dtype == object:
                return item.tolist()
            return hashlib.sha256(item.tobytes()).hexdigest()
        return getattr(item, "__qualname__", None) or getattr(item, "__dict__", None) or repr(item)

    return hashlib.sha256(json.dumps(value, default=to_json).encode()).hexdigest()


class Checkpoint:
    """Saves a job's finished blocks under its `out` folder, and loads them when it resumes.

    `identity` maps a name for each thing that must not change, such as "data", to its hash. A
    resumed job keeps the `block_size` that it began with.
    """

    def __init__(self, out: Path, identity: dict[str, str], block_size: int, resume: bool) -> None:
        self._folder = out / FOLDER
        self._manifest_path = self._folder / "job.json"
        self._manifest = _Manifest(
            format=FORMAT, identity=identity, block_size=block_size, done=False
        )
        self._is_resumed = resume
        self._has_written = False

        earlier = self._read_manifest()
        if resume:
            if earlier is None:
                raise InputError(f"There is nothing to resume in {out}. Run without --resume.")
            changed = [name for name in identity if earlier["identity"].get(name) != identity[name]]
            if changed:
                raise InputError(
                    f"Cannot resume: the {' and the '.join(changed)} differ from the job in {out}. "
                    "Repeat the original command, or choose another --out."
                )
            self._manifest = earlier
        elif earlier is not None and not earlier["done"] and self._block_files():
            raise InputError(
                f"{out} holds an unfinished job. Add --resume to continue it, or delete "
                f"{self._folder} to start again."
            )

        self.block_size = self._manifest["block_size"]
        # Each block is stored with this, so that another job's is never taken for ours.
        self._job_hash = digest([sorted(identity.items()), self.block_size])

    def _block_files(self) -> list[Path]:
        return list(self._folder.glob("block-*.npz"))

    def _read_manifest(self) -> _Manifest | None:
        """Read job.json, or return None if no job has used the folder. Refuse a damaged one."""
        if not self._manifest_path.exists() and not self._block_files():
            return None
        try:
            manifest: _Manifest = json.loads(self._manifest_path.read_bytes())
            if manifest["format"] == FORMAT and manifest.keys() == self._manifest.keys():
                return manifest
        except (OSError, ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self._folder} is damaged or not from this version. Choose another --out."
        )

    def _write_manifest(self) -> None:
        write_atomically(self._manifest_path, json.dumps(self._manifest, indent=1).encode())
        self._has_written = True

    def load(self, number: int) -> Floats | None:
        """Load a resumed job's block. Return None if it is missing, damaged or another job's."""
        if not self._is_resumed:
            return None
        try:
            with (self._folder / f"block-{number}.npz").open("rb") as file, np.load(file) as stored:
                is_ours = stored["owner"] == f"{self._job_hash}-{number}"
                return np.asarray(stored["values"]) if is_ours else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, number: int, values: Floats) -> None:
        """Store a finished block. A new job's first block clears those of any earlier job."""
        # Not sooner, so that a job which fails at once leaves the folder as it was.
        if not (self._is_resumed or self._has_written):
            for path in self._block_files():
                path.unlink()
            self._write_manifest()

        content = io.BytesIO()
        np.savez(content, values=values, owner=f"{self._job_hash}-{number}")
        write_atomically(self._folder / f"block-{number}.npz", content.getvalue())

    def finish(self) -> None:
        """Mark the job as done, so that a later one may use the folder."""
        self._manifest["done"] = True
        self._write_manifest()


@contextmanager
def open_checkpoint(
    out: Path | None, identity: dict[str, str], block_size: int, resume: bool
) -> Iterator[Checkpoint | None]:
    """Lock the blocks' folder under `out` and give its checkpoint, or give None with no `out`."""
    if out is None:
        yield None
        return
    require_usable_folder(out)
    with lock_folder(out / FOLDER):
        yield Checkpoint(out, identity, block_size, resume)
