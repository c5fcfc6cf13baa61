"""On a long history, compiled work can go on beside the main thread's."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from kalmanbt.engines.compiled import LONG_HISTORY
from kalmanbt.feeds import Market
from kalmanbt.research.backtests import Backtest

Done = TypeVar("Done")


def suits_threads(market: Market, backtests: Iterable[Backtest]) -> bool:
    """Otherwise the time goes to Python, and threads only hinder each other."""
    return len(market) >= LONG_HISTORY and all(b.compiles and not b.user_code for b in backtests)


def begun(work: Callable[[], Done], on_a_thread: bool) -> Callable[[], Done]:
    """Call what this returns, once, for the result."""
    if not on_a_thread:
        return work
    pool = ThreadPoolExecutor(1)
    result = pool.submit(work).result
    pool.shutdown(wait=False)
    return result
