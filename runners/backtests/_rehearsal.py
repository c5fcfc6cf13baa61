"""Make sure that the user's code gives the same numbers outside Backtrader as inside it."""

import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from kalmanbt.engines import Result, Runs
from kalmanbt.feeds import Market
from kalmanbt.runners.backtests._backtest import Recipe, SleeveRecipe
from kalmanbt.user_code import DIFFERENT, agree


def rehearse(variants: Sequence[Recipe], market: Market) -> float:
    """Compile the user's code, try each variant beside plain Python, and time one run."""
    with ExitStack() as stack:
        for code in variants[0].user_code:
            stack.enter_context(code.stepper.verifying())
        for variant in variants:
            variant.measure(market)
    start = time.perf_counter()
    variants[0].measure(market)
    return time.perf_counter() - start


def is_compiled(recipe: Recipe) -> bool:
    plain = any(code.stepper.refusal for code in recipe.user_code)
    return isinstance(recipe, SleeveRecipe) and not plain


def engines_agree(recipe: Recipe, market: Market, result: Result) -> bool:
    return agree(recipe.measure(market).table, Runs.of(result, market).table)


def stop_compiling(recipes: Iterable[Recipe]) -> bool:
    """After a disagreement. False if all was plain already, so that a second try is no use."""
    sleeves = [recipe for recipe in recipes if isinstance(recipe, SleeveRecipe)]
    compiled = [c.stepper for recipe in sleeves for c in recipe.user_code if not c.stepper.refusal]
    for stepper in compiled:
        stepper.refusal = DIFFERENT
    return bool(compiled)


def unrepeatable_note(recipe: Recipe) -> str:
    return (
        f"{recipe.name} gave other numbers when it was run again, so do not rely on this result. "
        "Seed any random numbers in __init__, and keep no state outside the instance."
    )


def speed_notes(recipes: Iterable[Recipe]) -> list[str]:
    return [note for recipe in recipes for code in recipe.user_code for note in code.notes()]
