"""Atomic file writes and cache locations."""

import os
import uuid
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    return Path(os.environ.get("KALMANBT_CACHE_DIR") or user_cache_path("kalmanbt"))


def write_atomically(path: Path, content: bytes) -> None:
    """Readers, other processes included, see the old file or the new one and nothing between."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
