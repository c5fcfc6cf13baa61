"""`walkforward`: choose a grid's best settings on the past, and trade the next bars with them."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import walkforward_report
from kalmanbt.research.inputs import (
    Folder,
    Methods,
    Params,
    Symbol,
    TradeRequest,
    WalkforwardOptions,
    build_settings,
    repeatable,
)
from kalmanbt.research.search import GridSpec, Search, run_walk_forward
from kalmanbt.research.verdict import judge_walk_forward, unit_warning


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
    """Choose a grid's best settings on the past, trade the next stretch with them, and repeat.

    Every `step` bars it takes the best Sharpe of the last `lookback` bars, so each choice uses only
    what was known then. Beside it runs an account that keeps the settings as given.

    Example:
        report = walkforward("KO", "PEP", data="sample", grid="threshold=0.5,1,2", cost_bps=5)
        choices = report.tables["folds"]

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: KO and PEP from the sample.
    """
    settings = build_settings("walkforward", options)
    request = TradeRequest(symbols, data, methods, params)
    search = Search.of(request, grid, settings, out, progress)
    outcome = run_walk_forward(search)

    comparison = judge_walk_forward(search, outcome)
    comparison = comparison.with_notes(unit_warning(search.backtests) + search.notes)
    runs = sum(search.sizes)
    return walkforward_report(comparison, outcome.folds, runs, search.describe_axes(), settings)
