"""Sweeps of a user's own classes, and of the built-in ones against the first release."""

import importlib.util
from functools import partial
from pathlib import Path

import numpy as np

from kalmanbt.runners import sweep
from released import FIRST_RELEASE, environment_of, evaluated
from timing import finish, pair, race, show

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
HEDGE, TREND, RULE = (EXAMPLES / f"my_{name}.py" for name in ("hedge", "trend", "rule"))
BUILT_IN_GRIDS = {
    "kalman": {"alpha": "1e-7:1e-3:log200000"},
    "kalman-momentum": {"alpha": "1e-7:1e-3:log200000"},
    "rolling-ls": {"z_window": "20:200:100", "threshold": "0.5:2:2000"},
}


def rates(*jobs: tuple[int, partial]) -> list[float]:
    """Backtests a second. Each sweep is the whole function, compiling the class included."""
    return (np.array([n for n, _ in jobs]) / race(*(job for _, job in jobs), rounds=2)).tolist()


def single_run(prices: object, method: object, **options: object) -> partial:
    """Through Backtrader, without the loading, baselines and tests that a command adds."""
    from kalmanbt.research.backtests._resolve import market_and_backtests
    from kalmanbt.research.inputs import TradeRequest
    from kalmanbt.settings._commands import Settings

    request, settings = TradeRequest([prices], methods=method), Settings.of("sweep", options)
    market, [backtest] = market_and_backtests(request, settings, None)
    return partial(backtest.run, market)


def compiled_hedge(runs: int = 50_000, peer_runs: int = 1000) -> None:
    from peers import VECTORBT_ENGINES, vectorbt_forgetting_sweep

    def memories(count: int) -> np.ndarray:
        return np.geomspace(20, 2000, count)

    def ours(count: int) -> object:
        return sweep(prices, methods=HEDGE, grid={"memory": memories(count)}, evidence="off")

    prices = pair()
    table = ours(50).tables["runs"][["total_return", "max_drawdown"]].to_numpy().T
    peers = [partial(vectorbt_forgetting_sweep, prices, engine=e) for e in VECTORBT_ENGINES]
    assert all(np.abs(table - peer(memories(50))[:2]).max() < 1e-9 for peer in peers)
    swept, single, *engines = rates(
        (runs, partial(ours, runs)),
        (1, single_run(prices, HEDGE)),
        *((peer_runs, partial(peer, memories(peer_runs))) for peer in peers),
    )
    peer = max(engines)
    detail = f"{swept:,.0f}, {single:.1f} a second"
    show("my_hedge.py: times its single runs", swept / single, detail, least=500)
    show("my_hedge.py: times the faster vectorbt", swept / peer, f"{peer:,.0f} a second", least=5)


def plain_trend() -> None:
    """Its speed depends on the length, so the single run has the grid's middle one."""
    price, lengths, windows = pair()[["Y"]], "2:41:40", "10:59:50"
    grid = {"length": lengths, "window": windows}  # Every run steps a filter of its own.
    swept, single = rates(
        (2000, partial(sweep, price, methods=TREND, grid=grid, evidence="off")),
        (1, single_run(price, TREND)),
    )
    detail = f"{swept:,.0f}, {single:.1f} a second"
    show("my_trend.py, not compiled: times its single runs", swept / single, detail, least=25)


def compiled_rule(runs: int = 50_000) -> None:
    price, grid = pair()[["Y"]], {"band": np.linspace(0, 0.02, runs)}
    swept, single = rates(
        (runs, partial(sweep, price, rule=RULE, grid=grid, evidence="off")),
        (1, single_run(price, "adaptive", rule=RULE)),
    )
    show(
        "my_rule.py: times its single runs", swept / single, f"{swept:,.0f}, {single:.1f} a second"
    )


def built_in_seconds() -> list[float]:
    """The first release's sweep had no evidence, so the same work is timed on both sides."""
    has_evidence = importlib.util.find_spec("kalmanbt.settings") is not None
    prices, same = pair(), {"evidence": "off"} if has_evidence else {}
    return race(
        *(partial(sweep, prices, methods=m, grid=g, **same) for m, g in BUILT_IN_GRIDS.items()),
        rounds=3,
    )


def against_the_first_release() -> None:
    with environment_of() as earlier:
        turns = [
            [evaluated("bench_extending", "built_in_seconds()", env) for env in (None, earlier)]
            for _ in range(2)
        ]
    for method, now, then in zip(BUILT_IN_GRIDS, *np.min(turns, axis=0), strict=True):
        detail = f"{now:.2f} s, {then:.2f} s"
        show(f"{method} sweep: times as fast as {FIRST_RELEASE}", then / now, detail, least=1.5)


if __name__ == "__main__":
    compiled_hedge()
    plain_trend()
    compiled_rule()
    against_the_first_release()
    finish()
