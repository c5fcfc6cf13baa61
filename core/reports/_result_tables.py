"""Backtests as the DataFrames that a report offers and saves."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from kalmanbt.analytics import drawdown_spells, period_returns
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison

_WORST = 5


def stacked(parts: Sequence[tuple[Mapping[str, str], pd.DataFrame]]) -> pd.DataFrame:
    """Frames one below the other, each with its keys as the first columns."""
    frames = [
        frame.reset_index(drop=frame.index.name is None).assign(**keys) for keys, frame in parts
    ]
    joined = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    return joined[[*parts[0][0], *joined.columns.drop(list(parts[0][0]))]]


@dataclass(frozen=True)
class Stack:
    """A table that is `stacked` only if it is asked for whole. It can be saved piece by piece."""

    parts: Sequence[tuple[Mapping[str, str], pd.DataFrame]]

    def whole(self) -> pd.DataFrame:
        return stacked(self.parts)

    def pieces(self, rows: int) -> Iterator[pd.DataFrame]:
        columns = stacked([(keys, frame.head(1)) for keys, frame in self.parts]).columns
        for keys, frame in self.parts:
            for start in range(0, len(frame), rows):
                yield stacked([(keys, frame.iloc[start : start + rows])]).reindex(columns=columns)


def _by_period(result: Result, period: str, name: str) -> pd.DataFrame:
    returns = period_returns(result.growth, period)
    return pd.DataFrame({name: returns.index.astype(str), "return": returns.to_numpy()})


_TABLES: dict[str, Callable[[Result], pd.DataFrame]] = {
    "summary": lambda r: pd.DataFrame([r.metrics]),
    "equity": lambda r: r.bars.iloc[r.first_bar :].rename_axis("date"),
    "trades": lambda r: r.trades,
    "fills": lambda r: r.fills,
    "yearly": lambda r: _by_period(r, "Y", "year"),
    "monthly": lambda r: _by_period(r, "M", "month"),
    "drawdowns": lambda r: drawdown_spells(r.growth, _WORST),
}


def result_tables(
    results: Sequence[Result], names: Iterable[str] = _TABLES
) -> dict[str, pd.DataFrame | Stack]:
    keyed = [({"market": result.name, "method": result.method}, result) for result in results]
    stacks = {name: Stack([(keys, _TABLES[name](r)) for keys, r in keyed]) for name in names}
    return {name: each if name == "equity" else each.whole() for name, each in stacks.items()}


def evidence_tables(comparisons: Sequence[Comparison]) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[tuple[Mapping[str, str], pd.DataFrame]]] = {}
    for comparison in comparisons:
        for name in ("differences", "by_cost", "by_delay", "luck") if comparison.evidence else ():
            if not (frame := getattr(comparison.evidence, name)).empty:
                parts.setdefault(name, []).append(({"market": comparison.market.name}, frame))
    return {name: stacked(frames) for name, frames in parts.items()}
