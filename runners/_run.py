"""`run`: a Backtrader strategy of the user's."""

from typing import Unpack

import backtrader as bt

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import backtest_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Params, Symbol, load, require_symbols, settings_of
from kalmanbt.runners._keywords import RunOptions
from kalmanbt.runners.backtests import market_for, strategy_backtest
from kalmanbt.runners.evidence import compared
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
    """Backtest any `bt.Strategy`, given as a class or as "FILE.py[:Class]", with `params`.

    The symbols become its feeds, in order. A function `setup(cerebro)` beside it is called first.
    """
    settings = settings_of("run", options)
    require_symbols(symbols, data, "run")
    backtest = strategy_backtest(strategy, settings, params)
    market = market_for(load(symbols, data, settings.data, progress), [backtest], settings)
    comparison = compared(market, [backtest], settings, progress)
    return backtest_report(backtest.name, [comparison], settings)
