"""How the whole `compare` command grows with a long history, on the compiled engine.

It runs three methods with their evidence, and writes the report.
"""

import io
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from kalmanbt.runners import cli
from timing import (
    in_new_process,
    pair,
    peak_megabytes,
    show,
    show_memory_ratio,
    show_time_ratio,
    size,
)

BARS = size(1_000_000, smoke=10_000)


def measure_command(prices: Path, out: Path) -> tuple[float, float]:
    """Run the command in this process, and return its seconds and the peak megabytes."""
    sys.argv[1:] = ["compare", "--engine", "compiled", "--data", str(prices), "--out", str(out)]
    printed = io.StringIO()
    start = time.perf_counter()
    with redirect_stdout(printed), redirect_stderr(printed):
        try:
            cli.main()
        except SystemExit as stop:
            assert not stop.code, printed.getvalue()
    return time.perf_counter() - start, peak_megabytes()


def measure_history(bars: int) -> tuple[float, float, float]:
    """Run the command on so many minute bars. Return seconds, peak MB and the page's MB."""
    with tempfile.TemporaryDirectory() as folder:
        prices = Path(folder, "prices.csv")
        out = Path(folder, "out")
        pair(bars, "min").to_csv(prices)
        seconds, megabytes = in_new_process(measure_command, prices, out)
        return seconds, megabytes, (out / "report.html").stat().st_size / 1e6


def main() -> None:
    measure_history(BARS // 10)  # To compile. A short history would miss a long one's kernels.
    short_seconds, short_megabytes, _ = measure_history(BARS // 10)
    seconds, megabytes, page_megabytes = measure_history(BARS)

    label = f"compare on {BARS:,} bars, against a tenth of them"
    show_time_ratio(label, seconds, short_seconds)
    show_memory_ratio(label, megabytes, short_megabytes)
    show(f"The page for {BARS:,} bars", page_megabytes, "MB")


if __name__ == "__main__":
    main()
