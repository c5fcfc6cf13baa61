"""Run compiled work on a thread beside the main one, where a long history makes that pay."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from kalmanbt.engines.compiled import LONG_HISTORY
from kalmanbt.feeds import Market
from kalmanbt.research.backtests import Backtest

Value = TypeVar("Value")


def suits_threads(market: Market, backtests: Iterable[Backtest]) -> bool:
    """Whether these backtests gain from running on threads.

    Those on a short history, or with code of the user's, may spend their time in Python. There,
    threads only hinder each other.
    """
    return len(market) >= LONG_HISTORY and all(
        backtest.compiles and not backtest.user_code for backtest in backtests
    )


def start_work(work: Callable[[], Value], on_a_thread: bool) -> Callable[[], Value]:
    """Start `work` on a thread if asked to, and return a function that gives its result.

    Without a thread, the work is only done when that function is called, so call it just once.
    """
    if not on_a_thread:
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future.result
