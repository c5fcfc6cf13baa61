"""Atomic file writes, locks and cache locations."""

import errno
import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from kalmanbt import InputError

File = str | os.PathLike[str]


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


@contextmanager
def sole_writer(folder: Path, patience: float = 0.0) -> Iterator[None]:
    """Keep other writers out of a folder, waiting `patience` seconds for one that is there.

    The system drops the lock if the process dies. Folders made for it go again if left empty.
    """
    import filelock

    made = [each for each in (folder, *folder.absolute().parents) if not each.exists()]
    lock = filelock.FileLock(folder / ".kalmanbt.lock")
    try:
        lock.acquire(timeout=patience)
    except filelock.Timeout:
        raise InputError(
            f"Another kalmanbt is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:  # Some network drives have no locks at all.
        if error.errno not in (errno.ENOLCK, errno.ENOTSUP):
            raise
    try:
        yield
    finally:
        with suppress(OSError):  # Before the release, so that it is nobody else's file yet.
            os.unlink(lock.lock_file)
        lock.release()
        with suppress(OSError):
            for each in made:
                each.rmdir()


def expanded(path: str | os.PathLike[str]) -> Path:
    """A path of the user's, with ~ as their home."""
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} is not a valid path.")
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise InputError(f"{path}: there is no such user's home folder.") from None


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
