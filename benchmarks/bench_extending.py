"""Sweeps of a user's own classes and matrices, against vectorbt and against their single runs."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from kalmanbt.filters import KalmanFilter
from kalmanbt.research.backtests._resolve import market_and_backtests
from kalmanbt.research.inputs import TradeRequest
from kalmanbt.runners import Report, sweep
from kalmanbt.settings._commands import Settings
from peers import (
    VECTORBT_ENGINES,
    assert_same_runs,
    training_fit,
    vectorbt_forgetting_sweep,
    vectorbt_sweep,
)
from timing import ROOT, Job, pair, race_rates, show_rate_ratio, size

HEDGE = ROOT / "examples/my_hedge.py"
TREND = ROOT / "examples/my_trend.py"
RULE = ROOT / "examples/my_rule.py"

RUNS = size(50_000, smoke=100)
VECTORBT_RUNS = size(1000, smoke=10)
CHECKED_RUNS = 50


class BookModel:
    """The book's Kalman hedge as a user's matrices, so that vectorbt's sweep can check it."""

    regress = staticmethod(training_fit)

    def __init__(self, alpha: float = 1e-5) -> None:
        self.alpha = alpha

    def model(self, y: np.ndarray, x: np.ndarray) -> KalmanFilter:
        state, variances = self.regress(y, x)
        return KalmanFilter(
            F=np.eye(2),
            H=[1, 0],
            Q=np.diag(self.alpha * variances),
            R=variances[0],
            x0=state,
            P0=np.diag(variances / len(y)),
        )

    def observe(self, x: float) -> tuple[float, float]:
        return 1.0, x


class LeanModel(BookModel):
    """`BookModel` with the regression written out, since `np.polyfit` outlasts a backtest."""

    @staticmethod
    def regress(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bars = len(y)
        mean_y = y.sum() / bars
        mean_x = x.sum() / bars
        y = y - mean_y
        x = x - mean_x

        gamma = (x @ y) / (x @ x)
        noise_variance = (y @ y - gamma * (x @ y)) / (bars - 1)
        gamma_variance = noise_variance * (bars - 1) / (x @ x)
        state = np.array([mean_y - gamma * mean_x, gamma])
        return state, np.array([noise_variance, gamma_variance])


def single_run(prices: pd.DataFrame, method: str | Path, **options: object) -> Job:
    """Prepare one run through Backtrader, without a command's loading, baselines and tests."""
    request = TradeRequest([prices], methods=method)
    market, [backtest] = market_and_backtests(request, Settings.of("sweep", options), None)
    return partial(backtest.run, market)


def compiled_hedge() -> None:
    """Time a sweep of a hedge estimator that kalmanbt compiles, against its Numba rewrite."""
    prices = pair()
    memories = partial(np.geomspace, 20, 2000)

    def our_sweep(runs: int) -> Report:
        return sweep(prices, methods=HEDGE, grid={"memory": memories(runs)}, evidence="off")

    our_runs = our_sweep(CHECKED_RUNS).tables["runs"]
    vectorbt_jobs = []
    for engine in VECTORBT_ENGINES:
        their_sweep = partial(vectorbt_forgetting_sweep, prices, engine=engine)
        assert_same_runs(our_runs, their_sweep(memories(CHECKED_RUNS)))
        vectorbt_jobs.append((VECTORBT_RUNS, partial(their_sweep, memories(VECTORBT_RUNS))))

    swept, single, *vectorbt = race_rates(
        (RUNS, partial(our_sweep, RUNS)),
        (1, single_run(prices, HEDGE)),
        *vectorbt_jobs,
        rounds=2,
        warm_up=False,
    )
    show_rate_ratio("my_hedge.py, against vectorbt", swept, max(vectorbt))
    show_rate_ratio("my_hedge.py, against its single runs", swept, single)


def own_matrices() -> None:
    """Time sweeps of the book's filter given as matrices, whose `model` runs in Python."""
    prices = pair()
    alphas = partial(np.geomspace, 1e-7, 1e-3)

    def our_sweep(model: type, runs: int) -> Report:
        return sweep(prices, methods=model, grid={"alpha": alphas(runs)}, evidence="off")

    expected = vectorbt_sweep(prices, alphas(CHECKED_RUNS), "numba")
    for model in (BookModel, LeanModel):
        assert_same_runs(our_sweep(model, CHECKED_RUNS).tables["runs"], expected)

    their_sweep = partial(vectorbt_sweep, prices, alphas(VECTORBT_RUNS))
    book, lean, *vectorbt = race_rates(
        (RUNS, partial(our_sweep, BookModel, RUNS)),
        (RUNS, partial(our_sweep, LeanModel, RUNS)),
        *((VECTORBT_RUNS, partial(their_sweep, engine)) for engine in VECTORBT_ENGINES),
        rounds=2,
        warm_up=False,
    )
    show_rate_ratio("Matrices with np.polyfit, against vectorbt", book, max(vectorbt))
    show_rate_ratio("Matrices without np.polyfit, against vectorbt", lean, max(vectorbt))


def compiled_rule() -> None:
    """Time a sweep of a trading rule that kalmanbt compiles."""
    prices = pair()[["Y"]]
    grid = {"band": np.linspace(0, 0.02, RUNS)}
    swept, single = race_rates(
        (RUNS, partial(sweep, prices, rule=RULE, grid=grid, evidence="off")),
        (1, single_run(prices, "adaptive", rule=RULE)),
        rounds=2,
    )
    show_rate_ratio("my_rule.py, against its single runs", swept, single)


def plain_python_trend() -> None:
    """Time a sweep of a class that cannot be compiled, where every run steps a filter of its own.

    Its speed depends on `length`, and the single run has the grid's middle one.
    """
    prices = pair()[["Y"]]
    lengths = 40
    windows = size(50, smoke=2)
    grid = {"length": f"2:41:{lengths}", "window": f"10:59:{windows}"}
    swept, single = race_rates(
        (lengths * windows, partial(sweep, prices, methods=TREND, grid=grid, evidence="off")),
        (1, single_run(prices, TREND)),
        rounds=2,
    )
    show_rate_ratio("my_trend.py, not compiled, against its single runs", swept, single)


if __name__ == "__main__":
    compiled_hedge()
    own_matrices()
    compiled_rule()
    plain_python_trend()
