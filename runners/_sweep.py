"""`sweep`: backtest every combination in a grid, and say how far to trust the best."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import sweep_report
from kalmanbt.research.inputs import (
    Folder,
    Methods,
    Params,
    SweepOptions,
    Symbol,
    TradeRequest,
    repeatable,
    settings_of,
)
from kalmanbt.research.search import GridSpec, Search, rank
from kalmanbt.research.verdict import in_other_units, judged_sweep, unit_notes


@repeatable
def sweep(
    *symbols: Symbol,
    grid: GridSpec,
    data: Data = None,
    methods: Methods | None = None,
    params: Params = None,
    out: Folder = None,
    progress: Progress | None = None,
    **options: Unpack[SweepOptions],
) -> Report:
    """Backtest every combination in a grid of settings, and judge the best.

    The results are in-sample, since the best is picked with hindsight. The verdict allows for that.
    The method is `kalman` for a pair or basket and `adaptive` for one symbol, unless you name one.

    Example:
        report = sweep("KO", "PEP", data="sample", grid={"threshold": [0.5, 1, 2]})
        every_run = report.tables["runs"]

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: KO and PEP from the sample.
    """
    settings = settings_of("sweep", options)
    request = TradeRequest(symbols, data, methods, params)
    search = Search.of(request, grid, settings, out, progress)
    ranking, winner = rank(search)

    returns_in_other_units = in_other_units([winner], search.market)
    notes = unit_notes([ranking.winner], returns_in_other_units, search.market) + search.notes
    comparison = judged_sweep(search, ranking, winner).noting(notes)
    return sweep_report(ranking, comparison, search.described(), settings)
