"""`prices`: what was read, and how."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress
from kalmanbt.reports import Report
from kalmanbt.reports.pages import prices_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Symbol, load
from kalmanbt.runners._keywords import PricesOptions
from kalmanbt.settings import Settings


@repeatable
def prices(
    *symbols: Symbol,
    data: Data = None,
    progress: Progress | None = None,
    **options: Unpack[PricesOptions],
) -> Report:
    """Read files, symbols or pandas objects. `.prices` maps each symbol to its adjusted bars."""
    settings = Settings.of("prices", options)
    return prices_report(load(symbols, data, settings.data, progress), settings)
