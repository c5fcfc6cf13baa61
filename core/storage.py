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
    """Return the folder for caches: KALMANBT_CACHE_DIR if it is set, or else the user's own."""
    return Path(os.environ.get("KALMANBT_CACHE_DIR") or user_cache_path("kalmanbt"))


def write_atomically(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write a file so that readers, in any process, see the old one or the whole new one."""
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
def lock_folder(folder: Path, patience: float = 0.0) -> Iterator[None]:
    """Lock a folder against other writers, waiting `patience` seconds if one holds the lock.

    The system drops the lock if the process dies. Folders that were made for the lock file are
    removed afterwards if they are empty.
    """
    import filelock

    new_folders = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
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
        # Delete the file before the release, after which it could be another writer's.
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()
        with suppress(OSError):
            for path in new_folders:
                path.rmdir()


def expand_path(path: str | os.PathLike[str]) -> Path:
    """Expand ~ in a path that the user gave. Raise an InputError if the path is not valid."""
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} is not a valid path.")
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise InputError(f"{path}: there is no such user's home folder.") from None


def file_hash(path: Path) -> str:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
