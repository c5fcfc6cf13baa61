"""Everyday work against the last release, so that a change that slows any of it shows.

python benchmarks/bench_release.py [COMMIT]
"""

import os
import sys
from functools import partial

import numpy as np
import pandas as pd
from bench_startup import compare as whole_process

from kalmanbt import runners
from kalmanbt.filters import estimate_hedge
from released import LAST_RELEASE, environment_of, evaluated
from timing import finish, pair, race, show

# Repeated runs of the same code differ by about this much.
NOISE = 1.15


def work() -> dict[str, partial]:
    """Through public functions only, so that every release can run it."""
    two, long = pair(), pair(100_000, "min")
    walks = np.random.default_rng(1).normal(0, 0.004, (len(two), 30)).cumsum(axis=0)
    many = pd.DataFrame(two[["X"]].to_numpy() * np.exp(walks), two.index).add_prefix("S")
    sweep = partial(runners.sweep, two, evidence="off")
    one_method = {"data": many, "methods": "kalman"}
    return {
        "compare": partial(runners.compare, two),
        "compare, a basket": partial(runners.compare, many.iloc[:, :4]),
        "trend": partial(runners.trend, two[["Y"]]),
        "sweep": partial(sweep, grid={"alpha": "1e-7:1e-3:log50000"}),
        "sweep of rolling-ls": partial(sweep, methods="rolling-ls", grid={"train": "100:500:100"}),
        "walkforward": partial(runners.walkforward, two, grid={"threshold": "0.5:2:4"}),
        "scan": partial(runners.scan, data=many, lags=1),
        "portfolio, selected": partial(runners.portfolio, **one_method, top=3, lags=1),
        "portfolio, named": partial(runners.portfolio, **one_method, trade=["S0,S1", "S2,S3"]),
        "kalman alone": partial(estimate_hedge, long.Y, long.X),
        "rolling-ls alone": partial(estimate_hedge, long.Y, long.X, method="rolling-ls"),
    }


def seconds() -> list[float]:
    return race(*work().values(), rounds=2)


if __name__ == "__main__":
    commit = sys.argv[1] if sys.argv[1:] else LAST_RELEASE
    with environment_of(commit) as released:
        both = dict(os.environ), released
        turns = [[evaluated("bench_release", "seconds()", each) for each in both] for _ in range(2)]
        times = dict(zip(work(), np.min(turns, axis=0).T, strict=True))
        times["the command line"] = race(*(partial(whole_process, each) for each in both), rounds=3)
        with_no_cache = (partial(whole_process, each, first=True) for each in both)
        times["its first run"] = race(*with_no_cache, rounds=4)
    for name, (now, then) in times.items():
        show(f"{name}: time against {commit}", now / then, f"{now:.3g} s, {then:.3g} s", most=NOISE)
    finish()
