"""The everyday work that check_speed.py times, and the worker process that runs it.

This uses kalmanbt's public interface only, so that other revisions can run it. Settings are the
defaults, apart from those that say what to run.
"""

import shutil
import sys
import traceback
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import kalmanbt
from kalmanbt import filters, runners
from timing import ROOT, Job, pair, run_command, size, time_once

COMPILED_BARS = size(10_000, smoke=1000)
LONG_BARS = size(500_000, smoke=1000)
RUNS = size(20_000, smoke=20)
ALPHAS = np.geomspace(1e-7, 1e-3, RUNS)
NOISE_RATIOS = np.geomspace(1e-4, 1, RUNS)

FAILED = "failed"
# This workload compiles afresh each time, so it needs no warm-up, and is too slow for many turns.
FIRST_RUN = "command: compare, first run"


def related_symbols(count: int) -> pd.DataFrame:
    """Simulate ten years of closes of S0, S1 and so on, which share one factor."""
    factor = pair()[["X"]]
    walks = np.random.default_rng(1).normal(0, 0.004, (len(factor), count)).cumsum(axis=0)
    return pd.DataFrame(factor.to_numpy() * np.exp(walks), factor.index).add_prefix("S")


def sweep_job(method: str | Path, **grid: object) -> Job:
    return partial(runners.sweep, pair(), methods=method, grid=grid)


def trend_sweep_job(method: str, **grid: object) -> Job:
    return partial(runners.sweep, pair()[["Y"]], methods=method, grid=grid)


def filter_job(method: str) -> Job:
    closes = pair(LONG_BARS, "min")
    return partial(filters.estimate_hedge, closes.Y, closes.X, method=method)


def reader_job() -> Job:
    pair(LONG_BARS, "min").round(4).to_csv("long.csv")
    return partial(runners.prices, "long.csv")


def journal_job() -> Job:
    """Open a journal of one pair, and return a job that enters its next evening in a copy."""
    closes = pair()
    closes.to_csv("pair.csv")
    day_before, last_day = closes.index[-2:].strftime("%Y-%m-%d")
    runners.journal.open("kept.journal", "Y", "X", data="pair.csv", cash=1e5, end=day_before)

    def enter_evening() -> None:
        copy = shutil.copy("kept.journal", "copy.journal")
        assert runners.journal.update(copy, end=last_day).passed

    return enter_evening


# Each entry prepares its data, which is not timed, and returns the job that is.
WORKLOADS: dict[str, Callable[[], Job]] = {
    "command: --help": lambda: partial(run_command, "--help"),
    "command: compare": lambda: partial(run_command, "compare", "--no-report"),
    "command: compare, with its report": lambda: partial(run_command, "compare"),
    FIRST_RUN: lambda: partial(run_command, "compare", "--no-report", first_run=True),
    "compare on Backtrader": lambda: partial(runners.compare, pair()),
    "compare, compiled": lambda: partial(
        runners.compare, pair(COMPILED_BARS, "h"), engine="compiled"
    ),
    "compare, a basket": lambda: partial(runners.compare, related_symbols(3), methods="kalman"),
    "compare, kalman-auto": lambda: partial(runners.compare, pair(), methods="kalman-auto"),
    "trend": lambda: partial(runners.trend, pair()[["Y"]]),
    "run": lambda: partial(runners.run, ROOT / "examples/my_strategy.py", data=pair()),
    "sweep of kalman": lambda: sweep_job("kalman", alpha=ALPHAS),
    "sweep of kalman-momentum": lambda: sweep_job("kalman-momentum", alpha=ALPHAS),
    "sweep of rolling-ls": lambda: sweep_job("rolling-ls", train="100:500:5", threshold="1:2:20"),
    "sweep of steady": lambda: trend_sweep_job("steady", q_over_r=NOISE_RATIOS),
    "sweep of a user's class": lambda: sweep_job(
        ROOT / "examples/my_hedge.py", memory="20:2000:log50"
    ),
    "walkforward": lambda: partial(runners.walkforward, pair(), grid={"threshold": "0.5:2:4"}),
    "scan": lambda: partial(runners.scan, data=related_symbols(size(100, smoke=6))),
    "portfolio, selected": lambda: partial(
        runners.portfolio, data=related_symbols(size(30, smoke=6)), methods="kalman", top=3
    ),
    "portfolio, named": lambda: partial(
        runners.portfolio, data=related_symbols(4), methods="kalman", trade=["S0,S1", "S2,S3"]
    ),
    "signal": lambda: partial(runners.signal, data=pair()),
    "journal update": journal_job,
    "reading a CSV file": reader_job,
    "kalman filter alone": lambda: filter_job("kalman"),
    "rolling-ls filter alone": lambda: filter_job("rolling-ls"),
}


def serve(site: Path) -> None:
    """Run each workload that standard input names, and answer with its seconds, or FAILED.

    `site` is the folder that kalmanbt must have been imported from.
    """
    assert Path(kalmanbt.__file__).is_relative_to(site), kalmanbt.__file__
    answers = sys.stdout
    sys.stdout = sys.stderr

    @cache
    def prepared_job(name: str) -> Job:
        return WORKLOADS[name]()

    for line in sys.stdin:
        try:
            answer = time_once(prepared_job(line.strip()))
        except Exception:  # An older revision may lack a command or an option.
            traceback.print_exc(limit=-1)
            answer = FAILED
        print(answer, file=answers, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
