"""`sweep`: every combination of a grid, and how far to trust the best."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report, sweep_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, settings_of
from kalmanbt.runners._keywords import SweepOptions
from kalmanbt.runners.backtests import market_and_backtests
from kalmanbt.runners.evidence import judged_sweep, unit_notes
from kalmanbt.runners.search import GridSpec, Search, rank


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
    """Backtest every combination in `grid`: one symbol with `adaptive`, or more with `kalman`.

    `grid` maps option names to values, or to text as `--grid` takes it. The results are
    in-sample. `out` keeps finished blocks there for `resume=True`; `.save(out)` adds the report.
    """
    settings = settings_of("sweep", options)
    market, backtests = market_and_backtests(symbols, data, methods, settings, params, progress)
    search = Search.of(market, grid, backtests, settings.job, out, progress)
    found, winner = rank(search, settings.search.top)
    comparison, edge = judged_sweep(search, found, winner, settings)
    notes = unit_notes([winner], market) + search.notes(settings, params)
    return sweep_report(
        found, comparison, edge, settings.values() | {"grid": search.described()}, notes
    )
