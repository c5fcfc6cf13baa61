"""The filters alone: `kalman` against statsmodels, and `kalman-auto` against FilterPy."""

import runpy
from functools import partial

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from kalmanbt.filters import estimate_hedge
from kalmanbt.filters._method import resolve_method
from kalmanbt.runners import compare
from peers import TRAIN, training_fit
from timing import ROOT, log_prices, pair, race, show, show_time_ratio, size

BARS = size(100_000, smoke=1000)
FILTERPY_BARS = 200
ALPHA = 1e-5


def run_filter(method: str, logs: np.ndarray) -> np.ndarray:
    """Take log prices to arrays of estimates, as the peers do, with no checks or DataFrame."""
    return resolve_method(method, hedged=True).start(logs[:, :TRAIN]).run(logs)


def statsmodels_filter(y: np.ndarray, x: np.ndarray) -> KalmanFilter:
    """Set up the book's Kalman hedge in statsmodels."""
    state, variances = training_fit(y, x)
    model = KalmanFilter(1, 2, tolerance=0)
    model.bind(y)
    model["design"] = np.array([[np.ones(len(x)), x]])
    model["obs_cov"] = variances[:1, None]
    model["transition"] = np.eye(2)
    model["selection"] = np.eye(2)
    model["state_cov"] = np.diag(ALPHA * variances)
    model.initialize_known(state, np.diag(variances / TRAIN))
    return model


def nanoseconds_a_bar(*seconds_a_bar: float) -> str:
    return ", ".join(f"{1e9 * seconds:,.0f} ns" for seconds in seconds_a_bar) + " a bar"


def kalman_against_statsmodels() -> None:
    """Time a bar of the book's Kalman hedge, bare and through the public `estimate_hedge`."""
    prices = pair(BARS, "min")
    logs = log_prices(prices)
    model = statsmodels_filter(*logs)
    hedge_ratios = run_filter("kalman", logs)[1]
    assert np.abs(hedge_ratios - model.filter().predicted_state[1, :-1]).max() < 1e-9

    bare, public, theirs = race(
        partial(run_filter, "kalman", logs),
        partial(estimate_hedge, prices.Y, prices.X),
        model.filter,
        rounds=9,
    )
    for label, ours in {"kalman on log prices": bare, "estimate_hedge": public}.items():
        detail = nanoseconds_a_bar(ours / BARS, theirs / BARS)
        show(f"{label}, against statsmodels", theirs / ours, "x as fast", detail)


def kalman_auto_against_filterpy() -> None:
    """Time a bar of `kalman-auto` against the same bank of 50 filters written on FilterPy."""
    logs = log_prices(pair(BARS, "min"))
    filterpy_bank = runpy.run_path(str(ROOT / "tests/banks.py"))["filterpy_bank"]
    run_peer = partial(filterpy_bank, logs[:, :FILTERPY_BARS])
    scores = run_filter("kalman-auto", logs)[0, :FILTERPY_BARS]
    assert np.abs(scores - run_peer()["score"]).max() < 1e-9

    times = race(
        partial(run_filter, "kalman-auto", logs),
        partial(run_filter, "kalman", logs),
        run_peer,
        rounds=7,
    )
    auto, plain, theirs = np.array(times) / [BARS, BARS, FILTERPY_BARS]
    detail = nanoseconds_a_bar(auto, theirs)
    show("kalman-auto, against 50 FilterPy filters", theirs / auto, "x as fast", detail)
    show("kalman-auto, against kalman", auto / plain, "x the time", nanoseconds_a_bar(auto, plain))


def kalman_auto_in_compare() -> None:
    job = partial(compare, pair())
    auto, plain = race(partial(job, methods="kalman-auto"), partial(job, methods="kalman"))
    show_time_ratio("compare with kalman-auto, against kalman", auto, plain)


if __name__ == "__main__":
    kalman_against_statsmodels()
    kalman_auto_against_filterpy()
    kalman_auto_in_compare()
