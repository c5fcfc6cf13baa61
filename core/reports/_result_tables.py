"""The DataFrames that a report on backtests offers and saves."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from kalmanbt.analytics import drawdown_spells, period_returns
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison

# A frame, after the keys that tell it from others, such as {"method": "kalman"}.
KeyedFrame = tuple[Mapping[str, str], pd.DataFrame]

_DRAWDOWNS_SAVED = 5
_EVIDENCE_TABLES = ("differences", "by_cost", "by_delay", "luck")


def stack_frames(parts: Sequence[KeyedFrame]) -> pd.DataFrame:
    """Join frames one below the other, with each one's keys as the first columns.

    A named index becomes a column too.
    """
    frames = [
        frame.reset_index(drop=frame.index.name is None).assign(**keys) for keys, frame in parts
    ]
    non_empty = [frame for frame in frames if len(frame)]
    joined = pd.concat(non_empty or frames[:1], ignore_index=True)

    first_keys, _ = parts[0]
    key_columns = list(first_keys)
    return joined[[*key_columns, *joined.columns.drop(key_columns)]]


@dataclass(frozen=True)
class LazyTable:
    """A long table that is kept as its parts, so that it can be saved without being built whole."""

    parts: Sequence[KeyedFrame]

    def to_frame(self) -> pd.DataFrame:
        return stack_frames(self.parts)

    def chunks(self, max_rows: int) -> Iterator[pd.DataFrame]:
        """Yield the table's rows in order, up to `max_rows` at a time, with all of its columns."""
        columns = stack_frames([(keys, frame.head(1)) for keys, frame in self.parts]).columns
        for keys, frame in self.parts:
            for start in range(0, len(frame), max_rows):
                rows = frame.iloc[start : start + max_rows]
                yield stack_frames([(keys, rows)]).reindex(columns=columns)


def as_frame(table: pd.DataFrame | LazyTable) -> pd.DataFrame:
    """Return a table as one DataFrame, building it if it is lazy."""
    return table.to_frame() if isinstance(table, LazyTable) else table


def _period_table(result: Result, period: str, column: str) -> pd.DataFrame:
    """Tabulate a result's return in each year ("Y") or month ("M"), which `column` names."""
    returns = period_returns(result.growth, period)
    return pd.DataFrame({column: returns.index.astype(str), "return": returns.to_numpy()})


# By the name of a table: the function that gives one result's rows of it.
_TABLES: dict[str, Callable[[Result], pd.DataFrame]] = {
    "summary": lambda result: pd.DataFrame([result.metrics]),
    "equity": lambda result: result.bars.iloc[result.first_bar :].rename_axis("date"),
    "trades": lambda result: result.trades,
    "fills": lambda result: result.fills,
    "yearly": lambda result: _period_table(result, "Y", "year"),
    "monthly": lambda result: _period_table(result, "M", "month"),
    "drawdowns": lambda result: drawdown_spells(result.growth, _DRAWDOWNS_SAVED),
}


def result_tables(
    results: Sequence[Result], names: Iterable[str] = _TABLES
) -> dict[str, pd.DataFrame | LazyTable]:
    """Make the named tables, by default all, each with the rows of every result.

    The columns `market` and `method` tell the results apart. The table "equity", which has a row
    for each bar, is left lazy.
    """
    keyed = [({"market": result.name, "method": result.method}, result) for result in results]
    tables: dict[str, pd.DataFrame | LazyTable] = {}
    for name in names:
        parts = [(keys, _TABLES[name](result)) for keys, result in keyed]
        tables[name] = LazyTable(parts) if name == "equity" else stack_frames(parts)
    return tables


def evidence_tables(comparisons: Sequence[Comparison]) -> dict[str, pd.DataFrame]:
    """Make a table of each kind of evidence, with every market's rows. Empty ones are left out."""
    parts: dict[str, list[KeyedFrame]] = {}
    for comparison in comparisons:
        if comparison.evidence is None:
            continue
        for name in _EVIDENCE_TABLES:
            frame = getattr(comparison.evidence, name)
            if not frame.empty:
                parts.setdefault(name, []).append(({"market": comparison.market.name}, frame))
    return {name: stack_frames(frames) for name, frames in parts.items()}
