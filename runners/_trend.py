"""`trend`: follow each symbol's trend with one or more filters."""

from typing import Unpack

from kalmanbt import InputError, join_names
from kalmanbt.feeds import Data, Progress, align, require_distinct
from kalmanbt.reports import Report
from kalmanbt.reports.pages import backtest_report
from kalmanbt.research.backtests import option_notes, trend_backtests
from kalmanbt.research.inputs import (
    DEFAULT_TREND,
    Methods,
    Params,
    Symbol,
    TrendOptions,
    build_settings,
    load,
    repeatable,
)
from kalmanbt.research.verdict import judge_comparisons, run_side_by_side

# If the data has more symbols than this, the user must name those to follow.
_MOST_UNNAMED = 12


@repeatable
def trend(
    *symbols: Symbol,
    data: Data = None,
    filter: Methods = "adaptive",
    params: Params = None,
    progress: Progress | None = None,
    **options: Unpack[TrendOptions],
) -> Report:
    """Follow each symbol's trend with a filter, beside a moving average and buy-and-hold.

    The position turns when the close crosses the filter's estimate, which includes that close. Each
    symbol has an account and a calendar of its own.

    Example:
        report = trend("SP500", data="sample", filter="adaptive,steady", long_only=True)

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: SP500 from the sample.
    """
    settings = build_settings("trend", options)
    backtests = trend_backtests(filter, settings, params)
    legs = load(symbols, data, settings.data, progress, DEFAULT_TREND)
    if not symbols and len(legs) > _MOST_UNNAMED:
        available = join_names(leg.symbol for leg in legs)
        raise InputError(f"Name the symbols to follow. The data has: {available}.")
    require_distinct(legs)

    runs = [run_side_by_side(align([leg]), backtests, progress) for leg in legs]
    comparisons = judge_comparisons(runs, backtests, settings, progress)
    comparisons[-1] = comparisons[-1].with_notes(option_notes(backtests, settings, params))
    return backtest_report("Trend following", comparisons, settings)
