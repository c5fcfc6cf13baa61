"""`walkforward`: what choosing a grid's best in time would have earned."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import walkforward_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, TradeRequest, settings_of
from kalmanbt.runners._keywords import WalkforwardOptions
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
    search = Search.of(TradeRequest(symbols, data, methods, params), grid, settings, out, progress)
    walked = walk(search)
    done = judged_walk(search, walked).noting(unit_warning(search.backtests) + search.notes)
    return walkforward_report(done, walked.folds, sum(search.sizes), search.described(), settings)
