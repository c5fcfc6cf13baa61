"""A million minute bars through `compare`, as the whole command with its evidence and report."""

import contextlib
import io
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from kalmanbt.runners.cli import main
from timing import finish, in_new_process, pair, peak_megabytes, show


class _Timed(io.StringIO):
    """Keeps when it was written to."""

    moments: list[float] = []

    def write(self, text: str) -> int:
        self.moments.append(time.perf_counter())
        return super().write(text)


def command(folder: str) -> tuple[float, float, float]:
    """Peak megabytes, seconds, and the most seconds without a word."""
    sys.argv[1:] = ["compare", "--data", f"{folder}/prices.csv", "--out", f"{folder}/out"]
    printed = _Timed()
    printed.write("")
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            main()
        except SystemExit as stop:
            assert not stop.code, printed.getvalue()
    moments = printed.moments
    return peak_megabytes(), moments[-1] - moments[0], max(b - a for a, b in pairwise(moments))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        pair(1_000_000, "min").to_csv(f"{folder}/prices.csv")
        megabytes, seconds, silence = in_new_process(command, folder)
        show("a million bars, three methods: peak MB", megabytes, f"{seconds:.0f} s", most=2000)
        show("the longest silence: seconds", silence)
        show("the page: MB", Path(folder, "out/report.html").stat().st_size / 1e6)
    finish()
