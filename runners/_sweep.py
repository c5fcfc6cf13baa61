"""`sweep`: every combination of a grid, and how far to trust the best."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import sweep_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, TradeRequest, settings_of
from kalmanbt.runners._keywords import SweepOptions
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
    search = Search.of(TradeRequest(symbols, data, methods, params), grid, settings, out, progress)
    found, winner = rank(search)
    notes = unit_notes([winner], search.market) + search.notes
    comparison = judged_sweep(search, found, winner).noting(notes)
    return sweep_report(found, comparison, search.described(), settings)
