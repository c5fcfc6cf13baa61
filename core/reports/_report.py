"""`Report`, which every runner returns."""

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.reports._content import Content
from kalmanbt.reports.render import page, render_charts, save_report, terminal_text
from kalmanbt.settings import OutputSettings
from kalmanbt.storage import expand_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(Content):
    """The outcome of a command. `print` gives the terminal view, and a notebook shows the page.

    Runners make reports; the constructor is not public.

    Example:
        report = compare()
        report.save("research")

    Attributes:
        title: What was run.
        verdict: The findings in sentences. The first says whether the result could be traded.
        notes: Warnings about the prices, the options and the runs. Read them.
        results: Each backtest in full, as a `Result`.
        tables: Every DataFrame that `save` writes, by name.
        prices: For `prices`, each symbol's bars.
        passed: False when `check` finds look-ahead, or a journal withholds its orders.
    """

    @property
    def summary(self) -> pd.DataFrame:
        """The main table. For backtests it has a row for each, and a column for each metric."""
        return self.tables["summary"]

    @property
    def charts(self) -> list[str]:
        """The names of this report's charts, which `plot` takes."""
        return [chart.name for chart in self._charts]

    def plot(self, name: str | None = None) -> "Figure":
        """Draw one chart, by default the first, and return it as a Matplotlib figure."""
        for chart in self._charts:
            if name in (None, chart.name):
                return chart.draw()
        raise InputError(f"No such chart. This report has: {join_names(self.charts) or 'none'}.")

    def save(self, folder: str | os.PathLike[str], *, table_format: str = "csv") -> Path:
        """Write the page, charts, tables and record.json to `folder`, and return the page's path.

        An earlier report in the folder is replaced. A file that kalmanbt did not write never is.
        """
        return save_report(self, expand_path(folder), OutputSettings(table_format).table_format)

    def __repr__(self) -> str:
        return terminal_text(self)

    def _repr_html_(self) -> str:
        """Show the page in a notebook, inside a frame that keeps its scripts and styles apart."""
        source = html.escape(page(self, render_charts(self), framed=True))
        style = "width:100%;height:820px;border:0"
        return f'<iframe sandbox="allow-scripts" srcdoc="{source}" style="{style}"></iframe>'
