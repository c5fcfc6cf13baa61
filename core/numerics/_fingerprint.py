"""The hash of kalmanbt's source, under which compiled code is cached."""

import hashlib
import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path

PACKAGE_FOLDER = Path(__file__).resolve().parents[1]


def _package_folders() -> dict[str, Path]:
    """Return kalmanbt's source folders, each under its installed path, such as "runners/".

    An installed kalmanbt is one folder. In a checkout, some subpackages lie beside `core/`.
    """
    folders = {"": PACKAGE_FOLDER}
    if PACKAGE_FOLDER.name == "core":
        for front_door in PACKAGE_FOLDER.parent.glob("*/__init__.py"):
            name = front_door.parent.name
            if name.isidentifier() and find_spec(f"kalmanbt.{name}"):
                folders[f"{name}/"] = front_door.parent
    return folders


def _source_files() -> dict[str, str]:
    """Map the installed name of each Python file, such as `rules/_spread.py`, to its path."""
    files = {}
    for prefix, top in _package_folders().items():
        for folder, subfolders, names in os.walk(top):
            subfolders[:] = [name for name in subfolders if name != "__pycache__"]
            within = folder[len(str(top)) :].replace(os.sep, "/") + "/"
            for name in names:
                if name.endswith(".py") and name[:-3].isidentifier():
                    files[prefix + within[1:] + name] = os.path.join(folder, name)
    return files


@cache
def kernel_fingerprint() -> str:
    """Hash every Python file of kalmanbt, so that any edit makes compiled code stale.

    Numba notices an edit only in a compiled function's own file. Such a function also takes in
    formulas, `step` methods and constants from other files, and those may be in any package.
    """
    digest = hashlib.sha256()
    for name, path in sorted(_source_files().items()):
        with open(path, "rb", buffering=0) as file:
            digest.update(name.encode() + b"\0" + file.read() + b"\0")
    return digest.hexdigest()[:16]
