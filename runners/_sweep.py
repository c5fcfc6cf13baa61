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
    build_settings,
    repeatable,
)
from kalmanbt.research.search import GridSpec, Search, run_sweep
from kalmanbt.research.verdict import judge_sweep, returns_in_other_units, unit_notes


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
    settings = build_settings("sweep", options)
    request = TradeRequest(symbols, data, methods, params)
    search = Search.of(request, grid, settings, out, progress)
    ranking, winner = run_sweep(search)

    rescaled_returns = returns_in_other_units([winner], search.market)
    notes = unit_notes([ranking.winner], rescaled_returns, search.market) + search.notes
    comparison = judge_sweep(search, ranking, winner).with_notes(notes)
    return sweep_report(ranking, comparison, search.describe_axes(), settings)
