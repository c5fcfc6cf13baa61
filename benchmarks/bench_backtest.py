"""One backtest against stock Backtrader with FilterPy, on each of our engines, and as it grows."""

import tracemalloc
from functools import partial

from kalmanbt.runners import compare
from peers import backtrader_backtest
from timing import Job, pair, race, show_memory_ratio, show_speedup, show_time_ratio, size

SHORT_BARS = size(10_000, smoke=600)
LONG_BARS = 10 * SHORT_BARS

backtest = partial(compare, methods="kalman", evidence="off")


def against_stock_backtrader() -> None:
    """Time `compare` against PandasData, FilterPy in `next` and a default Cerebro."""
    prices = pair()
    total_return = backtest(prices).results[0].metrics["total_return"]
    assert abs(total_return - backtrader_backtest(prices)) < 1e-9

    ours, theirs = race(partial(backtest, prices), partial(backtrader_backtest, prices), rounds=9)
    show_speedup("One backtest, against stock Backtrader and FilterPy", ours, theirs)


def allocated_megabytes(job: Job) -> float:
    """Run a job, and return the most memory that it had allocated at one time."""
    tracemalloc.start()
    job()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 2**20


def long_history() -> None:
    """Time ten times the bars through Backtrader, and the compiled engine on the same bars."""
    short_run = partial(backtest, pair(SHORT_BARS, "h"))
    long_run = partial(backtest, pair(LONG_BARS, "h"))
    compiled_run = partial(long_run, engine="compiled")
    short_run()
    compiled_run()

    short, long, compiled = race(short_run, long_run, compiled_run, rounds=2, warm_up=False)
    show_speedup(f"{LONG_BARS:,} bars, the compiled engine against Backtrader", compiled, long)
    show_time_ratio("Ten times the bars", long, short)
    peaks = allocated_megabytes(long_run), allocated_megabytes(short_run)
    show_memory_ratio("Ten times the bars", *peaks)


if __name__ == "__main__":
    against_stock_backtrader()
    long_history()
