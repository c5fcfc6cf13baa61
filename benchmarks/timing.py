"""Test prices, timers and output for the benchmarks.

With BENCH_SMOKE=1 in the environment, every script runs at tiny sizes. That shows whether it works
and agrees with its peer, but its figures mean nothing.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.signal import lfilter

ROOT = Path(__file__).resolve().parents[1]
IS_SMOKE_TEST = bool(os.environ.get("BENCH_SMOKE"))
BARS = 2518  # Ten years of daily bars.

Job = Callable[[], object]
Value = TypeVar("Value")


def size(full: int, *, smoke: int) -> int:
    """Choose between the size that is published and the one for a smoke test."""
    return smoke if IS_SMOKE_TEST else full


def cointegrated_closes(rng: np.random.Generator, bars: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate closes y and x, where log y = 0.5 + 0.7 log x + a mean-reverting spread."""
    log_x = 3 + lfilter([1], [1, -0.9995], rng.normal(0, 0.01, bars))
    spread = lfilter([1], [1, -0.97], rng.normal(0, 0.007, bars))
    log_y = 0.5 + 0.7 * log_x + spread
    return np.exp(log_y), np.exp(log_x)


def pair(bars: int = BARS, step: str = "B") -> pd.DataFrame:
    """Simulate the closes of one pair, Y and X, from a fixed seed. `step` is a pandas frequency."""
    y, x = cointegrated_closes(np.random.default_rng(0), bars)
    dates = pd.date_range("2013-01-02", periods=bars, freq=step, name="Date")
    return pd.DataFrame({"Y": y, "X": x}, dates)


def log_prices(closes: pd.DataFrame) -> np.ndarray:
    """Return the logs of the closes as a contiguous array of shape (symbols, bars)."""
    return np.log(closes.to_numpy().T).copy()


def time_once(job: Job) -> float:
    """Run a job, and return the seconds that it took."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(*jobs: Job, rounds: int = 5, warm_up: bool = True) -> list[float]:
    """Run the jobs in turns, and return each one's best time in seconds.

    Taking turns spreads the machine's slow spells over all of them. An untimed round comes first,
    unless `warm_up` is off because the caller has already run the same code.
    """
    if warm_up:
        for job in jobs:
            job()
    times = [[time_once(job) for job in jobs] for _ in range(size(rounds, smoke=1))]
    return np.min(times, axis=0).tolist()


def race_rates(*counted_jobs: tuple[int, Job], rounds: int, warm_up: bool = True) -> list[float]:
    """Race jobs that each come with their number of backtests, and return backtests a second."""
    counts, jobs = zip(*counted_jobs, strict=True)
    times = race(*jobs, rounds=rounds, warm_up=warm_up)
    return [count / seconds for count, seconds in zip(counts, times, strict=True)]


def run_command(
    *arguments: str, environment: Mapping[str, str] = os.environ, first_run: bool = False
) -> None:
    """Run the kalmanbt command as a process of its own, in an empty folder.

    A first run finds no compiled code in the cache, as after an install.
    """
    with tempfile.TemporaryDirectory() as folder:
        variables = dict(environment)
        variables.pop("PYTHONDONTWRITEBYTECODE", None)
        if first_run:
            variables["NUMBA_CACHE_DIR"] = folder
        command = [sys.executable, "-m", "kalmanbt", *arguments]
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)


def peak_megabytes() -> float:
    """Read this process's peak resident memory, on Linux only.

    `getrusage` is portable, but would include the parent's peak.
    """
    with open("/proc/self/status") as status:
        peak_line = next(line for line in status if line.startswith("VmHWM"))
    return int(peak_line.split()[1]) / 1024


def in_new_process(function: Callable[..., Value], *arguments: object) -> Value:
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def show(label: str, figure: float, unit: str, detail: str = "") -> None:
    """Print one line of results."""
    print(f"{label:<58}{figure:>10,.2f} {unit:<13} {detail}".rstrip(), flush=True)


def show_speedup(label: str, seconds: float, other_seconds: float) -> None:
    """Print how many times as fast a job is as another, and both times."""
    show(label, other_seconds / seconds, "x as fast", f"{seconds:.3g} s, {other_seconds:.3g} s")


def show_time_ratio(label: str, seconds: float, other_seconds: float) -> None:
    """Print how many times as long a job takes as another, and both times."""
    show(label, seconds / other_seconds, "x the time", f"{seconds:.3g} s, {other_seconds:.3g} s")


def show_rate_ratio(label: str, rate: float, other_rate: float) -> None:
    """Print how many times as fast a sweep is as another, and the backtests a second of both."""
    show(label, rate / other_rate, "x as fast", f"{rate:,.0f}, {other_rate:,.1f} a second")


def show_memory_ratio(label: str, megabytes: float, other_megabytes: float) -> None:
    """Print how many times as much memory a job takes as another, and both amounts."""
    detail = f"{megabytes:,.0f} MB, {other_megabytes:,.0f} MB"
    show(label, megabytes / other_megabytes, "x the memory", detail)
