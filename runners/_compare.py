"""`compare`: one pair or basket, traded with several hedge methods."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import backtest_report
from kalmanbt.research.backtests import build_backtests, option_notes
from kalmanbt.research.inputs import (
    DEFAULT_PAIR,
    CompareOptions,
    Methods,
    Params,
    Symbol,
    build_settings,
    hedged_market,
    load,
    repeatable,
)
from kalmanbt.research.verdict import compare_and_judge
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
    """Trade the first symbol against the others, with several hedge methods side by side.

    Each method is fitted on the first `train` bars and trades the rest. A bar's hedge ratio comes
    from earlier bars, and its order follows its close. By default orders cost nothing and fill at
    that same close, as in the textbook; the verdict is always on terms that can be traded.

    Example:
        report = compare("KO", "PEP", data="sample", cost_bps=5, fill="next-close")
        print(report.summary[["method", "total_return", "sharpe"]])

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Two make a pair, and three to eight a basket. Default: KO and PEP from the sample.
    """
    settings = build_settings("compare", options)
    backtests = build_backtests(methods, settings, params, hedged=True)
    market = hedged_market(load(symbols, data, settings.data, progress, DEFAULT_PAIR))

    title = "Pairs trading" if len(market.symbols) == 2 else "Basket trading"
    comparison = compare_and_judge(market, backtests, settings, progress, settings.hedge.train)
    notes = option_notes(backtests, settings, params)
    return backtest_report(title, [comparison.with_notes(notes)], settings)
