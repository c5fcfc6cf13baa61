"""kalman-auto against kalman and FilterPy, and a sweep of a user's matrices against vectorbt."""

import os
import runpy
from functools import partial
from pathlib import Path

import numpy as np
from bench_startup import compare as whole_process
from peers import TRAIN, VECTORBT_ENGINES, training_fit, vectorbt_sweep

from kalmanbt.filters import KalmanFilter
from kalmanbt.filters._method import resolve_method
from kalmanbt.runners import compare, sweep
from timing import finish, pair, race, show

BANKS = Path(__file__).resolve().parents[1] / "tests/banks.py"


class BookModel:
    """The book's filter as a user would write it, so that it can be checked against the peer."""

    trained = staticmethod(training_fit)

    def __init__(self, alpha: float = 1e-5) -> None:
        self.alpha = alpha

    def model(self, y: np.ndarray, x: np.ndarray) -> KalmanFilter:
        state, variances = self.trained(y, x)
        noise, unsure = np.diag(self.alpha * variances), np.diag(variances / len(y))
        return KalmanFilter(F=np.eye(2), H=[1, 0], Q=noise, R=variances[0], x0=state, P0=unsure)

    def observe(self, x: float) -> tuple[float, float]:
        return 1.0, x


class LeanModel(BookModel):
    """The same without `np.polyfit`, which takes longer than the backtest does."""

    @staticmethod
    def trained(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, mean_y, mean_x = len(y), y.sum() / len(y), x.sum() / len(x)
        y, x = y - mean_y, x - mean_x
        gamma = (x @ y) / (x @ x)
        ve = (y @ y - gamma * (x @ y)) / (n - 1)
        return np.array([mean_y - gamma * mean_x, gamma]), np.array([ve, ve * (n - 1) / (x @ x)])


def a_bar(bars: int = 100_000, peer_bars: int = 200) -> None:
    logs = np.log(pair(bars, "min").to_numpy().T).copy()

    def ours(name: str) -> np.ndarray:
        return resolve_method(name, hedged=True).start(logs[:, :TRAIN]).run(logs)

    peer = partial(runpy.run_path(str(BANKS))["filterpy_bank"], logs[:, :peer_bars])
    assert np.abs(ours("kalman-auto")[0, :peer_bars] - peer()["score"]).max() < 1e-9
    times = race(partial(ours, "kalman-auto"), partial(ours, "kalman"), peer, rounds=7)
    auto, plain, theirs = 1e9 * np.array(times) / [bars, bars, peer_bars]
    show(
        "a bar of kalman-auto: times kalman's",
        auto / plain,
        f"{auto:.0f} ns, {plain:.0f} ns",
        most=15,
    )
    show(
        "50 FilterPy filters: times kalman-auto's",
        theirs / auto,
        f"{theirs / 1e3:,.0f} us",
        least=100,
    )


def with_evidence() -> None:
    for what, job in (
        ("compare", lambda name: compare(pair(), methods=name)),
        ("the whole command", lambda name: whole_process(dict(os.environ), "--methods", name)),
    ):
        auto, plain = race(partial(job, "kalman-auto"), partial(job, "kalman"))
        show(
            f"{what} with kalman-auto: times kalman's",
            auto / plain,
            f"{auto:.2f} s, {plain:.2f} s",
            most=1.5,
        )


def own_matrices(runs: int = 50_000, peer_runs: int = 1000) -> None:
    prices, alphas = pair(), partial(np.geomspace, 1e-7, 1e-3)

    def ours(model: type, count: int = runs) -> object:
        return sweep(prices, methods=model, grid={"alpha": alphas(count)}, evidence="off")

    models, expected = (BookModel, LeanModel), vectorbt_sweep(prices, alphas(50), "numba")[:2]
    for model in models:
        table = ours(model, 50).tables["runs"][["total_return", "max_drawdown"]].to_numpy().T
        assert np.abs(table - expected).max() < 1e-9
    peers = [partial(vectorbt_sweep, prices, alphas(peer_runs), e) for e in VECTORBT_ENGINES]
    times = race(*(partial(ours, model) for model in models), *peers, rounds=2)
    peer = peer_runs / min(times[2:])
    for model, seconds in zip(models, times, strict=False):
        detail = f"{runs / seconds:,.0f}, {peer:,.0f} a second"
        show(
            f"a sweep of {model.__name__}: times the faster vectorbt",
            runs / seconds / peer,
            detail,
            least=5,
        )


if __name__ == "__main__":
    a_bar()
    with_evidence()
    own_matrices()
    finish()
