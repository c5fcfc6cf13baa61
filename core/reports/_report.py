"""What every runner returns."""

import html
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanbt._errors import InputError, listing
from kalmanbt._options import checked
from kalmanbt.feeds._series import stamp
from kalmanbt.reports._format import Table
from kalmanbt.reports._terminal import terminal_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kalmanbt.engines._result import Result
    from kalmanbt.feeds._market import Market

SCHEMA = 1


@dataclass(frozen=True)
class Chart:
    """Drawn only when asked for. `name` is also its file's."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    in_terminal: bool = False


def jsonable(value: Any) -> Any:
    """Plain JSON types, with null for NaN and infinity."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, pd.Timestamp):
        return stamp(value)
    return value if isinstance(value, str | int | float) else getattr(value, "__name__", str(value))


def market_record(market: "Market") -> dict[str, Any]:
    return {
        "symbols": market.symbols,
        "sources": market.sources,
        "first_date": market.index[0],
        "last_date": market.index[-1],
        "bars": len(market),
        "frequency": market.frequency.name,
        "bars_a_year": market.frequency.bars_a_year,
        "sha256": market.fingerprint,
    }


def run_json(result: "Result") -> dict[str, Any]:
    names = {"method": result.method, "symbols": result.symbols, "symbol": "/".join(result.symbols)}
    metrics = {"spread_return": None} | result.metrics
    return names | {"params": result.params, "fitted": result.fitted} | metrics


@dataclass(repr=False, eq=False, kw_only=True)
class Report:
    """The outcome of a command. `print` gives the terminal view; a notebook shows the page.

    `tables` holds every DataFrame that `save` writes, `results` each backtest in full, and
    `verdict` the findings in sentences. `passed` is False only when `check` finds look-ahead.
    Runners make reports; the constructor is not public.
    """

    command: str
    title: str
    context: list[str]
    _tables: Callable[[], dict[str, pd.DataFrame]]
    verdict: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    results: list["Result"] = field(default_factory=list)
    prices: dict[str, pd.DataFrame] = field(default_factory=dict)
    passed: bool = True
    _sections: list[Section] = field(default_factory=list)
    _json: dict[str, Any] = field(default_factory=dict)
    _record: dict[str, Any] = field(default_factory=dict)
    _markdown: bool = False

    def __post_init__(self) -> None:
        self.notes = list(dict.fromkeys(self.notes))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return self._tables()

    @property
    def summary(self) -> pd.DataFrame:
        return self.tables["summary"]

    @property
    def charts(self) -> list[str]:
        """The names that `plot` takes."""
        return [chart.name for section in self._sections for chart in section.charts]

    def plot(self, name: str | None = None) -> "Figure":
        """One chart as a Matplotlib figure; by default the first."""
        for section in self._sections:
            for chart in section.charts:
                if name in (None, chart.name):
                    return chart.draw()
        raise InputError(f"No such chart. This report has: {listing(self.charts) or 'none'}.")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        extra = {"verdict": self.verdict, "notes": self.notes, "data": self._record.get("data")}
        return dict(jsonable({"schema": SCHEMA, "command": self.command} | self._json | extra))

    def save(self, folder: str | os.PathLike[str], *, table_format: str = "csv") -> Path:
        """Write the page, charts, tables and record, and return the page's path.

        It replaces an earlier report there, and never a file that is not ours.
        """
        from kalmanbt.reports._folder import save_report

        return save_report(self, Path(folder).expanduser(), checked("table_format", table_format))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": partial(dict, self.tables)}

    def __repr__(self) -> str:
        return terminal_text(self)

    def _repr_html_(self) -> str:
        from kalmanbt.reports._html import page, render_charts

        source = html.escape(page(self, render_charts(self)))
        return (
            f'<iframe sandbox srcdoc="{source}" style="width:100%;height:720px;border:0"></iframe>'
        )
