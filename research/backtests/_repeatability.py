"""Make sure that the user's code gives the same numbers outside Backtrader as inside it."""

import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from kalmanbt.engines import Result, Runs
from kalmanbt.feeds import Market
from kalmanbt.research.backtests._backtest import Backtest
from kalmanbt.user_code import DIFFERENT, agree

UNREPEATABLE, ENGINES_DISAGREE = "your code does not repeat itself", "the engines disagree"


def rehearse(variants: Sequence[Backtest], market: Market) -> float:
    """Compile the user's code, try each variant beside plain Python, and time one run."""
    with ExitStack() as stack:
        for code in variants[0].user_code:
            stack.enter_context(code.stepper.verifying())
        for variant in variants:
            variant.measure(market)
            if not is_compiled(variant):
                break
    start = time.perf_counter()
    variants[0].measure(market)
    return time.perf_counter() - start


def is_compiled(backtest: Backtest) -> bool:
    return backtest.compiles and not any(code.stepper.refusal for code in backtest.user_code)


def engines_agree(backtest: Backtest, market: Market, result: Result) -> bool:
    """In return, drawdown, Sharpe and volatility. Netting can blur the count of trades."""
    return agree(backtest.measure(market).table[:4], Runs.of(result, market).table[:4])


def stop_compiling(backtests: Iterable[Backtest]) -> bool:
    """After a disagreement. False if all was plain already, so that a second try is no use."""
    code = (code for backtest in backtests if backtest.compiles for code in backtest.user_code)
    compiled = [each.stepper for each in code if not each.stepper.refusal]
    for stepper in compiled:
        stepper.refusal = DIFFERENT
    return bool(compiled)


def repeats_itself(backtest: Backtest, market: Market, result: Result) -> bool:
    """Whether re-runs can stand for Backtrader's result, in plain Python if need be."""
    if not backtest.compiles or (backtest.sleeve and not backtest.user_code):
        return True
    if backtest.user_code:
        rehearse([backtest], market)
    while not engines_agree(backtest, market, result):
        if not stop_compiling([backtest]):
            return False
    return True


def doubt_about(backtest: Backtest) -> str:
    return UNREPEATABLE if backtest.user_code else ENGINES_DISAGREE


def unrepeatable_note(backtest: Backtest) -> str:
    return (
        f"{backtest.name} gave other numbers when it was run again, so do not rely on this result. "
        "Seed any random numbers in __init__, and keep no state outside the instance."
    )


def speed_notes(backtests: Iterable[Backtest]) -> list[str]:
    return [note for backtest in backtests for code in backtest.user_code for note in code.notes()]
