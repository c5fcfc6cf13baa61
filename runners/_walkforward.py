"""`walkforward`: what choosing a grid's best in time would have earned."""

from typing import Unpack

from kalmanbt.feeds._load import Data, Progress
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._walkforward import Choices, walkforward_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, settings_of
from kalmanbt.runners._keywords import WalkforwardOptions
from kalmanbt.runners.evidence._frictions import unit_warning
from kalmanbt.runners.evidence._searches import walk_edge
from kalmanbt.runners.evidence._study import walk_study
from kalmanbt.runners.recipes._resolve import market_and_recipes, unused_notes
from kalmanbt.runners.search._axes import GridSpec
from kalmanbt.runners.search._search import Search
from kalmanbt.runners.search._walk import walk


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
    study = walk_study(market, walked, tradable, settings)
    notes = unit_warning(recipes) + unused_notes(recipes, settings) + search.notes
    choices = Choices(walked.folds, sum(search.sizes), search.described())
    return walkforward_report(study, choices, edge, settings, notes)
