"""An earlier release, installed from this repository's history, to time against."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FIRST_RELEASE, LAST_RELEASE = "20dbad3", "af2be06"
_HERE = Path(__file__).resolve().parent


@contextmanager
def environment_of(commit: str = FIRST_RELEASE) -> Iterator[dict[str, str]]:
    """Environment variables under which Python imports that commit's kalmanbt."""
    with tempfile.TemporaryDirectory() as folder:
        archive, site = Path(folder, "source.tar.gz"), Path(folder, "site")
        git = ["git", "archive", "--prefix", "source/", "--output", archive, commit]
        subprocess.run(git, cwd=_HERE.parent, check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
        subprocess.run([*pip, "--no-build-isolation", "--target", site, archive], check=True)
        yield os.environ | {"PYTHONPATH": str(site)}


def evaluated(module: str, call: str, environment: dict[str, str] | None = None) -> object:
    """The value of a call to one of the benchmarks' functions, made in a new process."""
    code = f"import json, {module}; print(json.dumps({module}.{call}))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=_HERE, env=environment, check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout)
