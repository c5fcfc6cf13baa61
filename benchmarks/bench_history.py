"""Long histories with --engine compiled, against the last release, which had only Backtrader."""

import contextlib
import io
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

from kalmanbt.runners import compare
from kalmanbt.runners.cli import main
from released import LAST_RELEASE, environment_of, evaluated
from timing import finish, pair, peak_megabytes, race, show


class _Timed(io.StringIO):
    """Keeps when it was written to."""

    moments: list[float] = []

    def write(self, text: str) -> int:
        self.moments.append(time.perf_counter())
        return super().write(text)


def one_backtest(rounds: int, **options: str) -> float:
    """The whole function, with its checks and tests, and with no verdict."""
    job = partial(compare, pair(100_000, "min"), methods="kalman", evidence="off", **options)
    return race(job, rounds=rounds)[0]


def command(folder: str, *flags: str) -> tuple[float, float, float]:
    """Peak megabytes, seconds, and the most seconds without a word."""
    sys.argv[1:] = ["compare", "--data", f"{folder}/prices.csv", "--out", f"{folder}/out", *flags]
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
    with tempfile.TemporaryDirectory() as folder, environment_of(LAST_RELEASE) as released:
        old = evaluated("bench_history", "one_backtest(2)", released)
        ours = evaluated("bench_history", "one_backtest(20, engine='compiled')")
        show("100,000 bars: times as fast", old / ours, f"{ours:.3f} s, {old:.1f} s", least=100)
        call = partial("command({!r}, {})".format, folder)
        for bars in (3000, 1_000_000):  # The first only compiles.
            pair(bars, "min").to_csv(f"{folder}/prices.csv")
            old = evaluated("bench_history", call(""), released)[1]
            megabytes, ours, silence = evaluated("bench_history", call("'--engine', 'compiled'"))
        what = "a million bars, with evidence and report"
        show(f"{what}: as fast", old / ours, f"{ours:.0f} s, {old:.0f} s", least=10)
        show("its peak MB", megabytes, most=1500)
        show("the longest silence: seconds", silence)
        show("the page: MB", Path(folder, "out/report.html").stat().st_size / 1e6)
    finish()
