"""`run`: backtest a user's own Backtrader strategy."""

from typing import Unpack

import backtrader as bt

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import backtest_report
from kalmanbt.research.backtests import market_for, strategy_backtest
from kalmanbt.research.inputs import (
    Params,
    RunOptions,
    Symbol,
    build_settings,
    load,
    repeatable,
    require_symbols,
)
from kalmanbt.research.verdict import compare_and_judge
from kalmanbt.settings import check_options
from kalmanbt.user_code import Spec


@repeatable
def run(
    strategy: Spec[bt.Strategy],
    *symbols: Symbol,
    data: Data = None,
    params: Params = None,
    progress: Progress | None = None,
    **options: Unpack[RunOptions],
) -> Report:
    """Backtest a Backtrader strategy of your own, with our prices, costs, report and verdict.

    A function `setup(cerebro)` in the strategy's file is called first, and may add sizers,
    analyzers or commission schemes.

    Example:
        report = run("examples/my_strategy.py", "KO", "PEP", data="sample", params={"period": 60})

    Args:
        strategy: A `bt.Strategy` class, "FILE.py" or "FILE.py:Class".
        *symbols: Its feeds, in order: names in `data`, paths of files, or pandas objects.
    """
    settings = build_settings("run", options)
    require_symbols(symbols, data, "run")
    backtest = strategy_backtest(strategy, settings, params)
    market = market_for(load(symbols, data, settings.data, progress), [backtest], settings)

    comparison = compare_and_judge(market, [backtest], settings, progress)
    notes = check_options(settings.running.chosen, backtest.scopes())
    return backtest_report(backtest.name, [comparison.with_notes(notes)], settings)
