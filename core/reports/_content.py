"""What a report holds, whether it is then shown in a terminal, on a page or as JSON."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.feeds import Market, format_moment
from kalmanbt.reports._format import Table
from kalmanbt.reports._result_tables import LazyTable, as_frame
from kalmanbt.reports.charts import Chart
from kalmanbt.settings import SELF_TUNING, Z_THRESHOLD, Arguments

# The version of the layout of `--json`.
SCHEMA = 1


@dataclass(frozen=True)
class Section:
    """One titled part of a report's page: paragraphs of text, then tables, then charts.

    With `in_terminal`, its tables are also printed in the terminal.
    """

    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    in_terminal: bool = False


def to_json_types(value: object) -> Any:
    """Convert a value, and all that it contains, to plain JSON types.

    NaN, NaT and infinity become None. A class or a function becomes its name.
    """
    if isinstance(value, Mapping):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json_types(item) for item in value]

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, pd.Timestamp):
        return format_moment(value)
    if isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", str(value))


def market_record(market: Market) -> dict[str, object]:
    """Describe a market's prices for a report's record: their sources, dates and hash."""
    record: dict[str, object] = {
        "symbols": market.symbols,
        "sources": market.sources,
        "first_date": market.index[0],
        "last_date": market.index[-1],
        "bars": len(market),
        "frequency": market.frequency.name,
        "bars_a_year": market.frequency.bars_a_year,
        "sha256": market.fingerprint,
    }
    if any(market.other_columns):
        record["columns_sha256"] = market.columns_fingerprint
    return record


def run_json(result: Result) -> dict[str, object]:
    """Describe one backtest for `--json`: what was run, its metrics, and any analyzers' output."""
    run: dict[str, object] = {
        "method": result.method,
        "symbols": result.symbols,
        "symbol": result.name,
        "engine": result.engine,
        "params": result.params,
        "fitted": result.fitted,
        "spread_return": None,  # Every run has this key. The metrics fill it if there is a spread.
        **result.metrics,
    }
    if result.analyzers:
        run["analyzers"] = result.analyzers
    return run


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """What a report was made from: the settings, and an entry in `data` for each set of prices."""

    settings: dict[str, object]
    data: Sequence[Mapping[str, object]] = ()


@dataclass(repr=False, eq=False, kw_only=True)
class Content:
    """The data of a report, which the renderers read. `Report` adds the methods that users call.

    `Report` describes the main public fields.

    Attributes:
        context: Lines under the title, such as the dates and sources of the prices.
        _tables: Makes the tables by name. It is called only when they are wanted.
        _record: The settings and prices that the report was made from.
        _sections: The parts of the page, in order.
        _json: The keys that this command adds to `--json`.
        _findings: The small table that follows the verdict's first sentence.
        _explored: The results that the page's explorer shows, by the name of their market.
        _markdown: Whether a saved folder also gets summary.md.
        _arguments: The command's arguments, which a saved folder keeps as settings.toml.
    """

    command: str
    title: str
    context: list[str]
    _tables: Callable[[], Mapping[str, pd.DataFrame | LazyTable]]
    _record: Record
    verdict: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    prices: dict[str, pd.DataFrame] = field(default_factory=dict)
    passed: bool = True
    _sections: list[Section] = field(default_factory=list)
    _json: dict[str, object] = field(default_factory=dict)
    _findings: Table | None = None
    _explored: Mapping[str, Sequence[Result]] = field(default_factory=dict)
    _markdown: bool = False
    _arguments: Arguments | None = None

    def __post_init__(self) -> None:
        self.notes = list(dict.fromkeys(self.notes))  # Drop repeats, and keep the order.

        engines = " and ".join(sorted({result.engine for result in self.results}))
        if engines:
            self.context = [*self.context, f"Engine: {engines}"]
            self._json = self._json | {"engine": engines}

        # Programs read the threshold from the record, so the default is written out. It stays None
        # if a self-tuning method was run, since the methods' thresholds may then differ.
        has_self_tuning = any(
            name in result.method.split("+") for result in self.results for name in SELF_TUNING
        )
        if self._record.settings.get("threshold", 0) is None and not has_self_tuning:
            self._record.settings["threshold"] = Z_THRESHOLD

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every DataFrame that `save` writes, by name."""
        return {name: as_frame(table) for name, table in self._tables().items()}

    def _add_tables(self, **tables: pd.DataFrame) -> None:
        make_earlier_tables = self._tables
        self._tables = lambda: {**make_earlier_tables(), **tables}

    @property
    def _charts(self) -> list[Chart]:
        return [chart for section in self._sections for chart in section.charts]

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints, as a dict of plain JSON types."""
        content = {
            "schema": SCHEMA,
            "command": self.command,
            **self._json,
            "verdict": self.verdict,
            "notes": self.notes,
            "data": self._record.data,
        }
        return dict(to_json_types(content))

    def __getstate__(self) -> dict[str, object]:
        """Make the tables before pickling, since the function that makes them cannot be pickled."""
        return vars(self) | {"_tables": partial(dict, self.tables)}
