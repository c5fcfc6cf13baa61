"""One long backtest and a sweep, against raptorbt, which is handed the signals ready.

raptorbt holds one direction in a run, so both follow a trend long only, at the close and for free.
"""

from functools import partial

import numpy as np
import pandas as pd
import raptorbt

from kalmanbt.runners import Result, sweep, trend
from timing import pair, race, race_rates, show_rate_ratio, show_time_ratio, size

LONG_BARS = size(100_000, smoke=2000)
RUNS = size(400_000, smoke=200)
RAPTORBT_RUNS = size(2000, smoke=10)
CHECKED_RUNS = size(50, smoke=5)

OPTIONS = {"long_only": True, "evidence": "off"}
CONFIG = raptorbt.BacktestConfig(initial_capital=100_000.0, fees=0.0, slippage=0.0)


def raptorbt_bars(closes: pd.Series) -> tuple[np.ndarray, ...]:
    """Lay out closes as raptorbt's arrays of time, open, high, low, close and volume."""
    values = closes.to_numpy(copy=True)
    return closes.index.as_unit("ns").asi8, values, values, values, values, np.ones(len(values))


def follow_trend(closes: pd.Series, q_over_r: float) -> Result:
    """Run our whole `trend` function, which also runs a moving average and buy-and-hold."""
    report = trend(closes, filter="steady", q_over_r=q_over_r, engine="compiled", **OPTIONS)
    return report.results[0]


def entries_and_exits(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Turn our signal into raptorbt's two masks of bars."""
    changes = np.diff(result.bars["signal"].to_numpy(), prepend=0.0)
    return changes > 0, changes < 0


def assert_same_trades(ours: Result, theirs: raptorbt.BacktestResult) -> None:
    """Check that both made the same trades, on the same bars and with the same profits."""
    dates = ours.bars.index
    entry_bars = dates.get_indexer(ours.trades["entry"]).tolist()
    # raptorbt closes a trade that is open at the end, which we only mark.
    exit_bars = dates.get_indexer(ours.trades["exit"].fillna(dates[-1])).tolist()

    trades = theirs.trades()
    assert [trade.entry_idx for trade in trades] == entry_bars
    assert [trade.exit_idx for trade in trades] == exit_bars
    assert np.allclose([trade.pnl for trade in trades], ours.trades["profit"], atol=1e-6)


def one_long_backtest() -> None:
    """Time `trend` on the compiled engine against one raptorbt run of the same signals."""
    closes = pair(LONG_BARS, "min")["Y"]
    our_backtest = partial(follow_trend, closes, 0.01)
    result = our_backtest()
    inputs = (*raptorbt_bars(closes), *entries_and_exits(result))
    their_backtest = partial(raptorbt.run_single_backtest, *inputs, config=CONFIG)
    assert_same_trades(result, their_backtest())

    ours, theirs = race(our_backtest, their_backtest, rounds=10)
    show_time_ratio(f"One backtest on {LONG_BARS:,} bars, against raptorbt", ours, theirs)


def many_backtests() -> None:
    """Time our sweep against raptorbt's parallel batch, which repeats the checked runs' signals."""
    closes = pair()["Y"]
    ratios = partial(np.geomspace, 1e-4, 1)
    results = [follow_trend(closes, ratio) for ratio in ratios(CHECKED_RUNS)]
    signals = [entries_and_exits(result) for result in results]
    batch = [
        raptorbt.BatchSingleItem(str(run), *signals[run % CHECKED_RUNS])
        for run in range(RAPTORBT_RUNS)
    ]
    their_sweep = partial(raptorbt.batch_single_backtest, *raptorbt_bars(closes), batch, CONFIG)
    our_sweep = partial(sweep, closes, methods="steady", **OPTIONS)

    returns = our_sweep(grid={"q_over_r": ratios(CHECKED_RUNS)}).tables["runs"]["total_return"]
    for result, total_return, (_, their_run) in zip(results, returns, their_sweep(), strict=False):
        assert_same_trades(result, their_run)
        assert abs(their_run.metrics.total_return_pct / 100 - total_return) < 1e-9

    ours, theirs = race_rates(
        (RUNS, partial(our_sweep, grid={"q_over_r": ratios(RUNS)})),
        (RAPTORBT_RUNS, their_sweep),
        rounds=3,
    )
    show_rate_ratio("A sweep, against raptorbt's batch", ours, theirs)


if __name__ == "__main__":
    one_long_backtest()
    many_backtests()
