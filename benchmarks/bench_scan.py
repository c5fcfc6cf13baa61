"""Engle-Granger on every pair, against a loop over statsmodels' `coint`.

python benchmarks/bench_scan.py [PRICES]
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.stattools import coint
from threadpoolctl import threadpool_limits

from kalmanbt.analytics._cointegration import engle_granger
from kalmanbt.analytics._p_values import p_values
from kalmanbt.runners import prices
from timing import finish, race, show

UNIVERSE = Path(__file__).resolve().parents[2] / "shared/prices/universe.csv.gz"


def ours(logs: np.ndarray, pairs: np.ndarray, lags: int | None) -> np.ndarray:
    """On one thread, and in both orders where the loop does one."""
    statistics = engle_granger(logs, *pairs, lags).statistics
    return np.array([statistics[0], p_values(statistics)[0]])


def loop(logs: np.ndarray, pairs: np.ndarray, lags: int | None) -> np.ndarray:
    shared = (legs[:, ~np.isnan(legs).any(axis=0)] for legs in (logs[pair] for pair in pairs.T))
    autolag = "aic" if lags is None else None
    return np.array([coint(*legs, maxlag=lags, autolag=autolag)[:2] for legs in shared]).T


if __name__ == "__main__":
    source = sys.argv[1] if sys.argv[1:] else UNIVERSE if UNIVERSE.exists() else "sample"
    closes = pd.DataFrame({name: bars["close"] for name, bars in prices(source).prices.items()})
    logs = np.log(closes.to_numpy().T).copy()
    every = np.array(np.triu_indices(len(logs), 1))
    # With AIC the loop would take many minutes over all pairs, so both sides get every tenth.
    for name, lags, pairs in (("one lag", 1, every), ("lags by AIC", None, every[:, ::10].copy())):
        [mine] = race(partial(ours, logs, pairs, lags), rounds=3)
        with threadpool_limits(1):  # At these sizes statsmodels is fastest on one thread.
            start = time.perf_counter()
            expected, theirs = loop(logs, pairs, lags), time.perf_counter() - start
        difference = np.abs(ours(logs, pairs, lags) - expected).max()
        assert difference < 1e-8, difference
        detail = f"{mine:.2f} s, {theirs:.0f} s; largest difference {difference:.0e}"
        show(
            f"{pairs.shape[1]:,} pairs, {name}: times statsmodels", theirs / mine, detail, least=30
        )
    finish()
