"""One long backtest and a sweep, against raptorbt, which is handed the signals ready.

raptorbt holds one direction in a run, so both follow a trend long only, at the close and for free.
"""

from functools import partial

import numpy as np
import pandas as pd
import raptorbt

from kalmanbt.runners import sweep, trend
from timing import BARS, finish, pair, race, show

TERMS = {"long_only": True, "evidence": "off"}
CONFIG = raptorbt.BacktestConfig(initial_capital=100_000.0, fees=0.0, slippage=0.0)


def bars_of(closes: pd.Series) -> tuple[np.ndarray, ...]:
    values = closes.to_numpy(copy=True)
    return closes.index.as_unit("ns").asi8, values, values, values, values, np.ones(len(values))


def followed(closes: pd.Series, ratio: float) -> object:
    """Our whole function, which also runs a moving average and buy-and-hold."""
    return trend(closes, filter="steady", q_over_r=ratio, engine="compiled", **TERMS).results[0]


def signals_of(result: object) -> tuple[np.ndarray, np.ndarray]:
    steps = np.diff(result.bars["signal"].to_numpy(), prepend=0.0)
    return steps > 0, steps < 0


def require_same(ours: object, theirs: object) -> None:
    """raptorbt closes a trade that is open at the end, which we only mark."""
    dates, trades = ours.bars.index, theirs.trades()
    assert [trade.entry_idx for trade in trades] == dates.get_indexer(ours.trades["entry"]).tolist()
    exits = dates.get_indexer(ours.trades["exit"].fillna(dates[-1])).tolist()
    assert [trade.exit_idx for trade in trades] == exits
    assert np.allclose([trade.pnl for trade in trades], ours.trades["profit"], atol=1e-6)


def one_backtest() -> None:
    closes = pair(100_000, "min")["Y"]
    result, bars = followed(closes, 0.01), bars_of(closes)
    peer = partial(raptorbt.run_single_backtest, *bars, *signals_of(result), config=CONFIG)
    require_same(result, peer())
    ours, theirs = race(partial(followed, closes, 0.01), peer, rounds=10)
    show("100,000 bars: times raptorbt's time", ours / theirs, f"{ours:.3f} s, {theirs:.4f} s")


def a_sweep(runs: int = 400_000, distinct: int = 50, peer_runs: int = 2000) -> None:
    closes, ratios = pair(BARS)["Y"], np.geomspace(1e-4, 1, distinct)
    results, bars = [followed(closes, ratio) for ratio in ratios], bars_of(closes)
    signals = [signals_of(result) for result in results]
    items = [raptorbt.BatchSingleItem(str(n), *signals[n % distinct]) for n in range(peer_runs)]
    peer = partial(raptorbt.batch_single_backtest, *bars, items, CONFIG)
    job = partial(sweep, closes, methods="steady", **TERMS)
    returns = job(grid={"q_over_r": ratios}).tables["runs"]["total_return"]
    for result, swept, (_, theirs) in zip(results, returns, peer(), strict=False):
        require_same(result, theirs)
        assert abs(theirs.metrics.total_return_pct / 100 - swept) < 1e-9
    whole = partial(job, grid={"q_over_r": np.geomspace(1e-4, 1, runs)})
    ours, theirs = np.array([runs, peer_runs]) / race(whole, peer, rounds=3)
    show("A sweep: times raptorbt's batch", ours / theirs, f"{ours:,.0f}, {theirs:,.0f} a second")


if __name__ == "__main__":
    one_backtest()
    a_sweep()
    finish()
