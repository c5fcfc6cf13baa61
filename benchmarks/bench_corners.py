"""Scans with their default lags, rankings and two sweeps, against the last release.

The scans need ../shared.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from kalmanbt.runners import portfolio, scan, sweep
from released import LAST_RELEASE, environment_of, evaluated
from timing import finish, pair, race, show

PRICES = Path(__file__).resolve().parents[2] / "shared/prices"
STOCKS, MEMBERS = PRICES / "sp500.csv.gz", PRICES / "sp500_members.csv"
RUNS, TURNS = 400_000, 3


def scan_seconds() -> float:
    return race(partial(scan, data=STOCKS), rounds=2)[0]


def sweep_seconds(method: str) -> float:
    prices, axis = pair(), {"alpha": np.geomspace(1e-8, 1e-4, RUNS)}
    if method == "steady":
        prices, axis = prices["Y"], {"q_over_r": np.geomspace(1e-4, 1, RUNS)}
    return race(partial(sweep, prices, methods=method, grid=axis, evidence="off"), rounds=3)[0]


def ranking(symbols: int) -> None:
    steps = np.random.default_rng(0).normal(0, 0.01, (270, symbols))
    closes = pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), pd.bdate_range("2020", periods=270))
    options = {"rank": "correlation", "formation": 250, "top": 1, "methods": "kalman"}
    portfolio(data=closes.add_prefix("S"), evidence="off", **options)


if __name__ == "__main__":
    races = {
        "A sweep of steady": ("sweep_seconds('steady')", 2),
        "A sweep of kalman-momentum": ("sweep_seconds('kalman-momentum')", 1.3),
        **({"A scan of 500 stocks, lags by AIC": ("scan_seconds()", 3)} if STOCKS.exists() else {}),
    }
    with environment_of(LAST_RELEASE) as released:
        for what, (call, least) in races.items():
            turn = (None, released)
            times = [
                [evaluated("bench_corners", call, each) for each in turn] for _ in range(TURNS)
            ]
            ours, old = np.min(times, axis=0)
            show(f"{what}: times as fast", old / ours, f"{ours:.2f} s, {old:.2f} s", least=least)
    few, many = race(partial(ranking, 700), partial(ranking, 2100), rounds=2)
    detail = f"{few:.1f} s, {many:.1f} s"
    show("By correlation, 9 times the pairs: times the time", many / few, detail, most=9)
    for engine in ("backtrader", "compiled") if STOCKS.exists() else ():
        job = partial(portfolio, data=STOCKS, members=MEMBERS, methods="kalman", engine=engine)
        aic, one = race(job, partial(job, lags=1), rounds=1)
        detail = f"{aic:.1f} s, {one:.1f} s"
        show(f"A portfolio by AIC, {engine}: times one lag's", aic / one, detail, most=3)
    finish()
