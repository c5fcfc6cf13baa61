"""`walkforward`: what choosing a grid's best in time would have earned."""

from typing import Unpack

from kalmanbt.feeds._load import Data, Progress
from kalmanbt.reports._report import Report
from kalmanbt.reports._study import Study
from kalmanbt.reports.pages._walkforward import walkforward_report
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol
from kalmanbt.runners._keywords import WalkforwardOptions
from kalmanbt.runners.evidence._reruns import sharpe_intervals
from kalmanbt.runners.recipes._resolve import market_and_recipes, unused_notes
from kalmanbt.runners.search._axes import GridSpec
from kalmanbt.runners.search._search import Search
from kalmanbt.runners.search._walk import walk
from kalmanbt.settings._commands import Settings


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
    settings = Settings.of("walkforward", options)
    market, recipes = market_and_recipes(symbols, data, methods, settings, params, progress)
    search = Search.of(market, grid, recipes, settings.job, out, progress)
    walked = walk(search, settings.search)
    evidence = sharpe_intervals(walked.accounts, market, settings.evidence.seed)
    study = Study.of(market, walked.accounts, settings.account, evidence, walked.notes)
    notes = unused_notes(recipes, settings) + search.notes
    return walkforward_report(
        study, walked.folds, sum(search.sizes), settings, search.described(), notes
    )
