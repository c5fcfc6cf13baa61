"""`prices`: show which prices were read from files or Yahoo, and how."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import prices_report
from kalmanbt.research.inputs import PricesOptions, Symbol, load, repeatable
from kalmanbt.settings import Settings


@repeatable
def prices(
    *symbols: Symbol,
    data: Data = None,
    progress: Progress | None = None,
    **options: Unpack[PricesOptions],
) -> Report:
    """Read prices, and say how they were read. The report's `prices` has each symbol's bars.

    Example:
        closes = prices("KO", data="sample").prices["KO"]["close"]

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: all that `data` holds.
    """
    settings = Settings.of("prices", options)
    return prices_report(load(symbols, data, settings.data, progress), settings)
