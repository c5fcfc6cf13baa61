"""`walkforward`: what choosing a grid's best in time would have earned."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Choices, Report, walkforward_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, settings_of
from kalmanbt.runners._keywords import WalkforwardOptions
from kalmanbt.runners.backtests import market_and_backtests
from kalmanbt.runners.evidence import judged_walk, unit_warning
from kalmanbt.runners.search import GridSpec, Search, walk


@repeatable
def walkforward(
    *symbols: Symbol,
    grid: GridSpec,
    data: Data = None,
    methods: Methods | None = None,
    params: Params = None,
    out: Folder = None,
    progress: Progress | None = None,
    **options: Unpack[WalkforwardOptions],
) -> Report:
    """Every `step` bars, trade the grid's best by Sharpe on the last `lookback` bars.

    With `growing=True` the choice uses all earlier bars. Other arguments are as for `sweep`.
    """
    settings = settings_of("walkforward", options)
    market, backtests = market_and_backtests(symbols, data, methods, settings, params, progress)
    search = Search.of(market, grid, backtests, settings.job, out, progress)
    walked = walk(search, settings.search)
    comparison, edge = judged_walk(search, walked, settings)
    notes = unit_warning(backtests) + search.notes(settings, params)
    choices = Choices(walked.folds, sum(search.sizes), search.described())
    return walkforward_report(comparison, choices, edge, settings, notes)
