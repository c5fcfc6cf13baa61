"""What the benchmarks share: data, timing, peak memory and the verdict."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

BARS = 2518
_missed: list[str] = []


def pair(bars: int = BARS, step: str = "B") -> pd.DataFrame:
    """Seeded closes of a cointegrated pair."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    x = 3 + lfilter([1], [1, -0.9995], rng.normal(0, 0.01, bars))
    y = 0.5 + 0.7 * x + lfilter([1], [1, -0.97], rng.normal(0, 0.007, bars))
    dates = pd.date_range("2013-01-02", periods=bars, freq=step, name="Date")
    return pd.DataFrame({"Y": np.exp(y), "X": np.exp(x)}, dates)


def race(*jobs: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Each job's best time in seconds. They take turns, after one untimed round to warm up."""
    times = np.empty((rounds + 1, len(jobs)))
    for row in times:
        for at, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[at] = time.perf_counter() - start
    return times[1:].min(axis=0).tolist()


def peak_megabytes() -> float:
    """Of this process. Linux only: `getrusage` would include the parent's peak."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) / 1024 for line in status if line.startswith("VmHWM"))


def in_new_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """So that one measurement's peak memory is not another's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, arguments)


def show(what: str, value: float, detail: str = "", *, least: float = 0, most: float = 0) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}" if most else ""
    if value < least or (most and value > most):
        _missed.append(what)
        target += ": MISSED"
    print(f"{what:<52}{value:>9,.2f}  {target:<14} {detail}", flush=True)


def finish() -> None:
    sys.exit(1 if _missed else 0)
