"""Scans and portfolios of 500 stocks, against the first release. It needs ../shared."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from kalmanbt import runners
from kalmanbt.analytics._cointegration import engle_granger
from released import environment_of, evaluated
from timing import finish, pair, peak_megabytes, race, show

PRICES = Path(__file__).resolve().parents[2] / "shared/prices"
STOCKS, MEMBERS = PRICES / "sp500.csv.gz", PRICES / "sp500_members.csv"
COMPARISON = ["portfolio", "--data", STOCKS, "--members", MEMBERS, "--lags", "1", "--top", "20"]


def scan_seconds() -> list[float]:
    """A whole scan, and the tests alone."""
    closes = pd.read_csv(STOCKS, index_col=0).iloc[:504].dropna(axis=1)
    logs = np.log(closes.to_numpy().T).copy()
    firsts, seconds = np.triu_indices(len(logs), 1)
    return race(
        partial(runners.scan, data=STOCKS, formation=504, lags=1),
        partial(engle_granger, logs, firsts, seconds, 1),
        rounds=3,
    )


def comparison_megabytes() -> float:
    runners.portfolio(data=STOCKS, members=MEMBERS, lags=1, top=20)
    return peak_megabytes()


def command(arguments: list[object], environment: dict[str, str] | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "kalmanbt", *map(str, arguments)]
        subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)


def sleeves(count: int) -> None:
    data = {f"{leg}{n}": closes for n in range(count) for leg, closes in pair().items()}
    trade = [f"Y{n},X{n}" for n in range(count)]
    runners.portfolio(data=data, trade=trade, methods="kalman")


if __name__ == "__main__":
    if not STOCKS.exists():
        sys.exit(print("Skipped: the prices of 500 stocks are absent."))
    with environment_of() as first_release:
        theirs = evaluated("bench_portfolio", "scan_seconds()", first_release)
        names = {"A whole scan": 2.5, "Its tests alone": 15}
        for (name, least), ours, old in zip(names.items(), scan_seconds(), theirs, strict=True):
            show(f"{name}: times as fast", old / ours, f"{ours:.2f} s, {old:.2f} s", least=least)
        ours, old = race(
            partial(command, COMPARISON), partial(command, ["compare"], first_release), rounds=1
        )
    show(
        "500 stocks, three methods: times a compare",
        ours / old,
        f"{ours:.0f} s, {old:.1f} s",
        most=15,
    )
    show("Its peak memory, MB", evaluated("bench_portfolio", "comparison_megabytes()"), most=2000)
    few, many = race(partial(sleeves, 4), partial(sleeves, 40), rounds=2)
    show("Ten times the sleeves: times the time", many / few, f"{few:.1f} s, {many:.1f} s", most=12)
    finish()
