"""Check that no everyday work is slower in this tree than in a git revision.

python benchmarks/check_speed.py [REVISION]

It exits with 1 if a workload is clearly slower, or fails in this tree. Both trees are installed by
pip into scratch folders, each by its own pyproject.toml, so their layouts may differ. Each gets a
worker process, and the two run each workload in turns. Uncommitted changes count as this tree's.
"""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from workloads import FAILED, FIRST_RUN, WORKLOADS

from timing import ROOT, show_time_ratio, size

LAST_RELEASE = "172ca8e"
# The best times of the same code differ by up to about this factor.
NOISE = 1.15
TURNS = size(3, smoke=1)
FIRST_RUN_TURNS = 1
# A workload that looks slower is timed again in new processes, up to so many times.
RETRIES = size(2, smoke=0)


@dataclass
class BestTimes:
    """A workload's best seconds so far in each tree. They are infinite where it has never run."""

    ours: float = math.inf
    theirs: float = math.inf

    @property
    def is_slower(self) -> bool:
        return self.ours > NOISE * self.theirs


class Worker:
    """A process that runs workloads with one tree's kalmanbt."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def time(self, workload: str) -> float:
        """Run a workload once and return its seconds, which are infinite if it fails."""
        print(workload, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline().strip()
        if not answer:
            sys.exit(f"A worker process died during: {workload}")
        return math.inf if answer == FAILED else float(answer)

    def warm_up(self, workloads: Iterable[str]) -> None:
        """Run the workloads once, so that their code is compiled and loaded."""
        for workload in workloads:
            if workload != FIRST_RUN:
                self.time(workload)


@contextmanager
def start_worker(folder: Path) -> Iterator[Worker]:
    """Start a worker on the kalmanbt installed in `folder`, which also holds its caches."""
    environment = os.environ | {
        "PYTHONPATH": str(folder / "site"),
        "NUMBA_CACHE_DIR": str(folder / "compiled"),
        "KALMANBT_CACHE_DIR": str(folder / "cache"),
        "KALMANBT_OFFLINE": "1",
    }
    command = [sys.executable, ROOT / "benchmarks/workloads.py", folder / "site"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory(dir=folder) as scratch,
        subprocess.Popen(command, cwd=scratch, env=environment, **pipes) as process,
    ):
        yield Worker(process)


def git(*arguments: str | Path) -> str:
    """Run git in this repository and return what it prints, or exit with its error."""
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"git {arguments[0]}: {done.stderr.strip()}")
    return done.stdout


def install(source: Path, folder: Path) -> None:
    """Install kalmanbt from a folder or archive into `folder`/site, without the network."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--no-build-isolation", "--target", folder / "site", source], check=True)


def install_revision(revision: str, folder: Path) -> None:
    """Install kalmanbt as it was at a git revision into `folder`/site."""
    folder.mkdir()
    archive = folder / "source.tar.gz"
    git("archive", "--prefix", "source/", "--output", archive, revision)
    install(archive, folder)


def install_working_tree(folder: Path) -> None:
    """Install a copy of the files that git does not ignore, so that no stale build gets in."""
    source = folder / "source"
    for name in git("ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    install(source, folder)


def time_in_turns(times: dict[str, BestTimes], our_folder: Path, their_folder: Path) -> None:
    """Time the workloads in `times` on a new worker for each tree, and keep their best times."""
    with start_worker(our_folder) as ours, start_worker(their_folder) as theirs:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda worker: worker.warm_up(times), (ours, theirs)))

        for workload, best in times.items():
            for _ in range(FIRST_RUN_TURNS if workload == FIRST_RUN else TURNS):
                best.ours = min(best.ours, ours.time(workload))
                best.theirs = min(best.theirs, theirs.time(workload))
            show_times(workload, best)


def show_times(workload: str, best: BestTimes) -> None:
    """Print a workload's time in this tree against the revision's, or why there is none."""
    if math.isinf(best.ours):
        print(f"{workload}: fails in this tree", flush=True)
    elif math.isinf(best.theirs):
        print(f"{workload}: skipped, since the revision cannot run it", flush=True)
    else:
        show_time_ratio(workload, best.ours, best.theirs)


def faults(times: dict[str, BestTimes]) -> list[str]:
    """Describe each reason for the check to fail."""
    found = []
    for workload, best in times.items():
        if math.isinf(best.ours):
            found.append(f"Fails in this tree: {workload}")
        elif best.is_slower:
            found.append(f"Slower: {workload}, at {best.ours / best.theirs:.2f} times the time")
    if all(math.isinf(best.theirs) for best in times.values()):
        found.append("The revision ran no workload, so nothing was compared.")
    return found


def main(revision: str) -> None:
    times = {workload: BestTimes() for workload in WORKLOADS}
    with tempfile.TemporaryDirectory() as scratch:
        our_folder = Path(scratch, "ours")
        their_folder = Path(scratch, "theirs")
        install_revision(revision, their_folder)
        install_working_tree(our_folder)

        print(f"This tree against {revision}. Both compile first, which takes a while.", flush=True)
        time_in_turns(times, our_folder, their_folder)
        for _ in range(RETRIES):
            suspects = {workload: best for workload, best in times.items() if best.is_slower}
            if not suspects:
                break
            print("Timing again those that look slower.", flush=True)
            time_in_turns(suspects, our_folder, their_folder)

    found = faults(times)
    if found:
        sys.exit("\n".join(found))
    print(f"Nothing takes over {NOISE} times the time of {revision}.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else LAST_RELEASE)
