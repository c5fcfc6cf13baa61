"""`compare`: one pair or basket, traded with several hedge methods."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import backtest_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import (
    DEFAULT_PAIR,
    Methods,
    Params,
    Symbol,
    hedged_market,
    load,
    settings_of,
)
from kalmanbt.runners._keywords import CompareOptions
from kalmanbt.runners.backtests import backtests_of, option_notes
from kalmanbt.runners.evidence import compared, with_cointegration
from kalmanbt.settings import BOOK_METHODS


@repeatable
def compare(
    *symbols: Symbol,
    data: Data = None,
    methods: Methods = BOOK_METHODS,
    params: Params = None,
    progress: Progress | None = None,
    **options: Unpack[CompareOptions],
) -> Report:
    """Trade the first symbol against the others. With no symbols: KO and PEP from the sample.

    Symbols are names, paths or pandas objects. A method is a built-in name, or a
    `HedgeEstimator` (class, instance or "FILE.py"). It and a `rule` of your own receive `params`.
    `options` are those of the command, with underscores.
    """
    settings = settings_of("compare", options)
    backtests = backtests_of(methods, settings, params, hedged=True)
    market = hedged_market(load(symbols, data, settings.data, progress, DEFAULT_PAIR))
    title = "Pairs trading" if len(market.symbols) == 2 else "Basket trading"
    done = with_cointegration(compared(market, backtests, settings, progress), settings.hedge.train)
    return backtest_report(
        title, [done.noting(option_notes(backtests, settings, params))], settings
    )
