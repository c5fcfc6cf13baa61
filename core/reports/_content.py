"""What a report holds, whichever way it is then shown."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt.engines import Result
from kalmanbt.feeds import Market, stamp
from kalmanbt.reports._format import Table
from kalmanbt.reports._result_tables import Stack
from kalmanbt.reports.charts import Chart
from kalmanbt.settings import SELF_TUNING, Z_THRESHOLD, Arguments

SCHEMA = 1


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    in_terminal: bool = False


def jsonable(value: object) -> Any:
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


def market_record(market: Market) -> dict[str, object]:
    return {
        "symbols": market.symbols,
        "sources": market.sources,
        "first_date": market.index[0],
        "last_date": market.index[-1],
        "bars": len(market),
        "frequency": market.frequency.name,
        "bars_a_year": market.frequency.bars_a_year,
        "sha256": market.fingerprint,
        **({"columns_sha256": market.columns_fingerprint} if any(market.other_columns) else {}),
    }


def run_json(result: Result) -> dict[str, object]:
    names = {"method": result.method, "symbols": result.symbols, "symbol": result.name}
    names |= {"engine": result.engine}
    metrics = {"spread_return": None} | result.metrics
    analyzers = {"analyzers": result.analyzers} if result.analyzers else {}
    return names | {"params": result.params, "fitted": result.fitted} | metrics | analyzers


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """What a result was made from: the settings, and an entry for each set of prices."""

    settings: dict[str, object]
    data: Sequence[Mapping[str, object]] = ()


@dataclass(repr=False, eq=False, kw_only=True)
class Content:
    command: str
    title: str
    context: list[str]
    _tables: Callable[[], Mapping[str, pd.DataFrame | Stack]]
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
        self.notes = list(dict.fromkeys(self.notes))
        if engines := " and ".join(sorted({result.engine for result in self.results})):
            self.context, self._json = (
                [*self.context, f"Engine: {engines}"],
                self._json | {"engine": engines},
            )
        # Programs read the threshold from the record. It stays open only if methods may differ.
        is_usual = not any(
            name in r.method.split("+") for r in self.results for name in SELF_TUNING
        )
        if self._record.settings.get("threshold", 0) is None and is_usual:
            self._record.settings["threshold"] = Z_THRESHOLD

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every DataFrame that `save` writes, by name."""
        return {n: t.whole() if isinstance(t, Stack) else t for n, t in self._tables().items()}

    def _with_tables(self, **tables: pd.DataFrame) -> None:
        usual = self._tables
        self._tables = lambda: {**usual(), **tables}

    @property
    def _charts(self) -> list[Chart]:
        return [chart for section in self._sections for chart in section.charts]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        ending = {"verdict": self.verdict, "notes": self.notes, "data": self._record.data}
        return dict(jsonable({"schema": SCHEMA, "command": self.command, **self._json, **ending}))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tables": partial(dict, self.tables)}
