"""The default `compare` as a whole process, against the first release."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from released import FIRST_RELEASE, environment_of
from timing import finish, race, show

_MAIN = "from kalmanbt.runners.cli import main; main()"


def compare(environment: dict[str, str], *flags: str, first: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        own = environment | ({"NUMBA_CACHE_DIR": folder} if first else {})
        own.pop("PYTHONDONTWRITEBYTECODE", None)
        command = [sys.executable, "-c", _MAIN, "compare", *flags]
        subprocess.run(command, cwd=folder, env=own, check=True, capture_output=True)


if __name__ == "__main__":
    with environment_of() as released:
        for what, flags, first, most in (
            ("the table", ["--no-report"], False, 0.65),
            ("with the report", [], False, 0.75),
            ("a first run, the table", ["--no-report"], True, 0.7),
            ("a first run, with the report", [], True, 0.7),
        ):
            jobs = (partial(compare, e, *flags, first=first) for e in (dict(os.environ), released))
            now, then = race(*jobs, rounds=1 if first else 7)
            detail = f"{now:.1f} s, {then:.1f} s"
            show(f"{what}: time against {FIRST_RELEASE}", now / then, detail, most=most)
    finish()
