"""Reading a clean CSV file, against pandas, and how its time and memory grow."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from kalmanbt.runners import prices
from timing import (
    in_new_process,
    pair,
    peak_megabytes,
    race,
    show_memory_ratio,
    show_time_ratio,
    size,
    time_once,
)

ROWS = size(1_000_000, smoke=100_000)


def write_prices(path: Path, rows: int, *, ohlcv: bool) -> Path:
    """Write a CSV file of minute bars, with closes only or with all five columns."""
    close = pair(rows, "min")["Y"].round(4)
    numbers = {"Close": close}
    if ohlcv:
        volume = pd.Series(12_345.0, close.index)
        numbers |= {"Open": close, "High": close + 1, "Low": close - 1, "Volume": volume}

    columns = {"Date": pa.array(close.index.as_unit("s"))}
    columns |= {name: pa.array(column.round(4)) for name, column in numbers.items()}
    pyarrow.csv.write_csv(pa.table(columns), path)
    return path


def against_pandas(label: str, path: Path) -> None:
    ours, theirs = race(partial(prices, path), partial(pd.read_csv, path, parse_dates=["Date"]))
    show_time_ratio(f"{ROWS:,} rows of {label}, against read_csv", ours, theirs)


def measure_first_read(path: Path) -> tuple[float, float, float]:
    """Return the seconds, user CPU seconds and added megabytes of a process's first large read."""
    prices("sample")
    cpu_before = os.times().user
    megabytes_before = peak_megabytes()
    seconds = time_once(partial(prices, path))
    return seconds, os.times().user - cpu_before, peak_megabytes() - megabytes_before


def scaling(small: Path, large: Path) -> None:
    """Time a file of ten times the rows, in this process and as a new process's first read."""
    times = race(partial(prices, large), partial(prices, small), rounds=2)
    show_time_ratio("Ten times the rows", *times)

    rounds = [
        [in_new_process(measure_first_read, path) for path in (large, small)]
        for _ in range(size(2, smoke=1))
    ]
    seconds, cpu_seconds, megabytes = np.min(rounds, axis=0).T
    show_memory_ratio("Ten times the rows", *megabytes)
    show_time_ratio("Ten times the rows in a new process, user CPU time", *cpu_seconds)
    # This one adds the system's cost of handing out a gigabyte that was never touched.
    show_time_ratio("Ten times the rows in a new process, elapsed time", *seconds)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        against_pandas("closes", write_prices(Path(folder, "closes.csv"), ROWS, ohlcv=False))
        small = write_prices(Path(folder, "small.csv"), ROWS, ohlcv=True)
        against_pandas("OHLCV", small)
        scaling(small, write_prices(Path(folder, "large.csv"), 10 * ROWS, ohlcv=True))


if __name__ == "__main__":
    main()
