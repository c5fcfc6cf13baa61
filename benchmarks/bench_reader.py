"""Reading a clean CSV, against pandas, and how that grows."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from kalmanbt.runners import prices
from timing import finish, in_new_process, pair, peak_megabytes, race, show


def write(path: Path, rows: int, ohlc: bool) -> Path:
    close = pair(rows, "min")["Y"].round(4)
    others = {"Open": close, "High": close + 1, "Low": close - 1, "Volume": close * 0 + 12_345}
    columns = {"Date": close.index.as_unit("s"), "Close": close} | (others if ohlc else {})
    pyarrow.csv.write_csv(
        pa.table({k: pa.array(v.round(4) if k != "Date" else v) for k, v in columns.items()}), path
    )
    return path


def first_read(path: Path) -> tuple[float, float, float]:
    """Seconds, user CPU seconds and added megabytes, in a process that has read nothing large."""
    prices("sample")
    before = time.perf_counter(), os.times().user, peak_megabytes()
    prices(path)
    return (
        time.perf_counter() - before[0],
        os.times().user - before[1],
        peak_megabytes() - before[2],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, ohlc in (("closes", False), ("OHLCV", True)):
            small = write(Path(folder, "small.csv"), 1_000_000, ohlc)
            mine, theirs = race(
                partial(prices, small), partial(pd.read_csv, small, parse_dates=["Date"])
            )
            show(
                f"a million rows of {name}: time over read_csv's",
                mine / theirs,
                f"{mine:.2f} s, {theirs:.2f} s",
                most=2,
            )
        large = write(Path(folder, "large.csv"), 10_000_000, True)
        short, long = race(partial(prices, small), partial(prices, large), rounds=3)
        show("ten times the rows: time", long / short, f"{short:.2f} s, {long:.2f} s", most=12)
        runs = [[in_new_process(first_read, path) for path in (small, large)] for _ in range(3)]
        wall, cpu, memory = np.min(runs, axis=0).T
        show("ten times the rows: memory", memory[1] / memory[0], f"{memory.round()} MB", most=12)
        show("in a new process: user CPU time", cpu[1] / cpu[0], f"{cpu.round(2)} s", most=12)
        # This one adds the system's cost of handing out a gigabyte that was never touched.
        show("in a new process: elapsed time", wall[1] / wall[0], f"{wall.round(2)} s")
    finish()
