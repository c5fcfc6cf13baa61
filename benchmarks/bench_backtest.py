"""One backtest through Backtrader, and the filter alone."""

import tracemalloc
from functools import partial

import numpy as np
from peers import TRAIN, training_fit, usual_script
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from kalmanbt.filters import estimate_hedge
from kalmanbt.filters._method import resolve_method
from kalmanbt.runners import compare
from timing import BARS, finish, pair, race, show

ours = partial(compare, methods="kalman", evidence="off")


def one_backtest() -> None:
    prices = pair()
    assert abs(ours(prices).results[0].metrics["total_return"] - usual_script(prices)) < 1e-9
    mine, theirs = race(partial(ours, prices), partial(usual_script, prices), rounds=9)
    show(
        "compare, one method: times the usual script",
        theirs / mine,
        f"{mine:.3f} s, {theirs:.2f} s",
        least=4,
    )


def filter_alone(bars: int = 100_000) -> None:
    prices = pair(bars, "min")
    y, x = logs = np.log(prices.to_numpy().T).copy()
    state, variances = training_fit(y, x)
    model = KalmanFilter(1, 2, tolerance=0)
    model.bind(y)
    model["design"], model["obs_cov"] = np.array([[np.ones(bars), x]]), variances[:1, None]
    model["transition"] = model["selection"] = np.eye(2)
    model["state_cov"] = np.diag(1e-5 * variances)
    model.initialize_known(state, np.diag(variances / TRAIN))
    method = resolve_method("kalman", hedged=True)

    def alone() -> np.ndarray:
        """From log prices to arrays, as statsmodels does."""
        return method.start(logs[:, :TRAIN]).run(logs)

    assert np.abs(alone()[1] - model.filter().predicted_state[1, :-1]).max() < 1e-9
    jobs = alone, partial(estimate_hedge, prices.Y, prices.X), model.filter
    mine, wrapped, theirs = (1e9 * seconds / bars for seconds in race(*jobs, rounds=9))
    show(
        "the filter alone: times statsmodels",
        theirs / mine,
        f"{mine:.0f} ns, {theirs:.0f} ns a bar",
        least=30,
    )
    show("with checks, logs and a DataFrame", theirs / wrapped, f"{wrapped:.0f} ns a bar")


def scaling() -> None:
    jobs, peaks = [partial(ours, pair(size, "h")) for size in (4 * BARS, 40 * BARS)], []
    short, long = race(*jobs, rounds=3)
    for job in jobs:
        tracemalloc.start()
        job()
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    show("ten times the bars: time", long / short, f"{short:.2f} s, {long:.2f} s", most=12)
    show(
        "ten times the bars: memory",
        peaks[1] / peaks[0],
        f"{peaks[0]:.0f} MB, {peaks[1]:.0f} MB",
        most=12,
    )


if __name__ == "__main__":
    one_backtest()
    filter_alone()
    scaling()
    finish()
