"""`walkforward`: what choosing a grid's best in time would have earned."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Choices, Report, walkforward_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, settings_of
from kalmanbt.runners._keywords import WalkforwardOptions
from kalmanbt.runners.backtests import market_and_recipes, unused_notes
from kalmanbt.runners.evidence import unit_warning, walk_edge, walk_study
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
    market, recipes = market_and_recipes(symbols, data, methods, settings, params, progress)
    search = Search.of(market, grid, recipes, settings.job, out, progress)
    walked = walk(search, settings.search)
    edge, tradable = walk_edge(search, walked, settings)
    comparison = walk_study(market, walked, tradable, settings)
    notes = unit_warning(recipes) + unused_notes(recipes, settings) + search.notes
    choices = Choices(walked.folds, sum(search.sizes), search.described())
    return walkforward_report(comparison, choices, edge, settings, notes)
