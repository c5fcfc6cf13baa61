"""Check that a backtest gives the same numbers on the compiled engine as in Backtrader.

Sweeps and the judge re-run a backtest thousands of times on the compiled engine. Those re-runs say
nothing about the reported result unless they agree with it, which the user's code may not.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from kalmanbt.engines import Result, Runs
from kalmanbt.feeds import Market
from kalmanbt.research.backtests._backtest import Backtest
from kalmanbt.user_code import COMPILED_DIFFERS, arrays_agree

# Reasons that there is no verdict, as the report words them.
UNREPEATABLE = "your code does not repeat itself"
ENGINES_DISAGREE = "the engines disagree"

# The first rows of a table of runs: total return, drawdown, Sharpe ratio and volatility.
_COMPARED_METRICS = slice(4)


def verify_and_time(variants: Sequence[Backtest], market: Market) -> float:
    """Compile the user's code, check each variant against plain Python, and time one run.

    The time is in seconds. Code that fails the check runs in plain Python from then on.
    """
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
    """Whether re-runs of the backtest are compiled throughout, any code of the user's included."""
    return backtest.compiles and not any(code.stepper.refusal for code in backtest.user_code)


def engines_agree(backtest: Backtest, market: Market, result: Result) -> bool:
    """Whether a re-run matches `result` in return, drawdown, Sharpe ratio and volatility.

    The count of trades is left out, since netting can blur it.
    """
    rerun = backtest.measure(market)
    original = Runs.of(result, market)
    return arrays_agree(rerun.table[_COMPARED_METRICS], original.table[_COMPARED_METRICS])


def stop_compiling(backtests: Iterable[Backtest]) -> bool:
    """Make the user's classes run in plain Python from now on, after the engines have disagreed.

    Return False if none was compiled, so that a second try would be no use.
    """
    classes = (code for backtest in backtests if backtest.compiles for code in backtest.user_code)
    compiled_steppers = [code.stepper for code in classes if not code.stepper.refusal]
    for stepper in compiled_steppers:
        stepper.refusal = COMPILED_DIFFERS
    return bool(compiled_steppers)


def repeats_itself(backtest: Backtest, market: Market, result: Result) -> bool:
    """Whether re-runs of a backtest can stand for its `result`.

    If the user's code differs when compiled, it is switched to plain Python and tried again. A
    `bt.Strategy`, which only Backtrader runs, and a lone built-in sleeve are not checked.
    """
    is_built_in_sleeve = backtest.sleeve and not backtest.user_code
    if not backtest.compiles or is_built_in_sleeve:
        return True

    if backtest.user_code:
        verify_and_time([backtest], market)
    while not engines_agree(backtest, market, result):
        if not stop_compiling([backtest]):
            return False
    return True


def disagreement_reason(backtest: Backtest) -> str:
    """Say, as a phrase for the report, why a backtest whose re-runs differ gets no verdict."""
    return UNREPEATABLE if backtest.user_code else ENGINES_DISAGREE


def unrepeatable_note(backtest: Backtest) -> str:
    """Warn that a backtest gave other numbers on a second run, and say how to mend that."""
    return (
        f"{backtest.name} gave other numbers when it was run again, so do not rely on this result. "
        "Seed any random numbers in __init__, and keep no state outside the instance."
    )


def speed_notes(backtests: Iterable[Backtest]) -> list[str]:
    """Return a note for each class of the user's that is re-run in plain Python, saying why."""
    return [note for backtest in backtests for code in backtest.user_code for note in code.notes()]
