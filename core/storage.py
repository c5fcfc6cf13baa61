"""Atomic file writes, locks and cache locations."""

import errno
import os
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

from kalmanbt import InputError


def cache_folder() -> Path:
    return Path(os.environ.get("KALMANBT_CACHE_DIR") or user_cache_path("kalmanbt"))


def write_atomically(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Readers, other processes included, see the old file or the new one and nothing between."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _take_lock(file: IO[bytes], path: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its last holder may have removed the file since we opened it.
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError as error:  # Some network drives have no locks at all.
        return error.errno in (errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS)


@contextmanager
def sole_writer(folder: Path, patience: float = 0.0) -> Iterator[None]:
    """Keep other writers out of a folder, waiting `patience` seconds for one that is there.

    The system drops the lock if the process dies. Folders made for it go again if left empty.
    """
    made = [each for each in (folder, *folder.absolute().parents) if not each.exists()]
    path, deadline = folder / ".kalmanbt.lock", time.monotonic() + patience
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
        if _take_lock(file, path):
            break
        file.close()
        if time.monotonic() >= deadline:
            raise InputError(
                f"Another kalmanbt is writing to {folder}. Wait for it, or choose another --out."
            )
        time.sleep(0.05)
    try:
        yield
    finally:
        with file, suppress(OSError):
            path.unlink()
            for each in made:
                each.rmdir()
