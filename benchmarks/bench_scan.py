"""The Engle-Granger test on every pair of many symbols, against a loop over statsmodels' `coint`.

python benchmarks/bench_scan.py [PRICES]

The default prices are ../shared/prices/universe.csv.gz, or the sample if that is absent.
"""

import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tsa.stattools import coint
from threadpoolctl import threadpool_limits

from kalmanbt.analytics._cointegration import engle_granger
from kalmanbt.analytics._p_values import p_values
from kalmanbt.runners import prices
from timing import IS_SMOKE_TEST, ROOT, log_prices, race, show

UNIVERSE = ROOT.parent / "shared/prices/universe.csv.gz"


def our_tests(logs: np.ndarray, pairs: np.ndarray, lags: int | None) -> np.ndarray:
    """Test the pairs on one thread, and return a row of statistics and a row of p-values.

    This tests both orders of each pair, where statsmodels tests one.
    """
    statistics = engle_granger(logs, *pairs, lags).statistics
    return np.array([statistics[0], p_values(statistics)[0]])


def statsmodels_tests(logs: np.ndarray, pairs: np.ndarray, lags: int | None) -> np.ndarray:
    """Test each pair on the bars that both legs have, and return statistics and p-values."""
    autolag = "aic" if lags is None else None
    outcomes = []
    for symbols in pairs.T:
        legs = logs[symbols]
        legs = legs[:, ~np.isnan(legs).any(axis=0)]
        statistic, p_value, _ = coint(*legs, maxlag=lags, autolag=autolag)
        outcomes.append((statistic, p_value))
    return np.array(outcomes).T


def against_statsmodels(label: str, logs: np.ndarray, pairs: np.ndarray, lags: int | None) -> None:
    """Time both on `pairs`, whose two rows are indexes into `logs`. With no `lags`, AIC chooses."""
    [ours] = race(partial(our_tests, logs, pairs, lags), rounds=3)
    with threadpool_limits(1):  # At these sizes statsmodels is fastest on one thread.
        start = time.perf_counter()
        expected = statsmodels_tests(logs, pairs, lags)
        theirs = time.perf_counter() - start

    difference = np.abs(our_tests(logs, pairs, lags) - expected).max()
    assert difference < 1e-8, difference
    label = f"{pairs.shape[1]:,} pairs, {label}, against statsmodels"
    detail = f"{ours:.3g} s, {theirs:.3g} s; largest difference {difference:.0e}"
    show(label, theirs / ours, "x as fast", detail)


def main() -> None:
    source = UNIVERSE if UNIVERSE.exists() and not IS_SMOKE_TEST else "sample"
    if len(sys.argv) > 1:
        source = sys.argv[1]
    closes = pd.DataFrame({name: bars["close"] for name, bars in prices(source).prices.items()})
    logs = log_prices(closes)
    every_pair = np.array(np.triu_indices(len(logs), 1))

    against_statsmodels("one lag", logs, every_pair, lags=1)
    # With AIC the loop would take many minutes over all pairs, so both sides get every tenth.
    against_statsmodels("lags by AIC", logs, every_pair[:, ::10].copy(), lags=None)


if __name__ == "__main__":
    main()
