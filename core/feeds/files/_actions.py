"""Dividends and splits that a file lists, in columns of their own or in rows among the bars."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanbt import listing
from kalmanbt.feeds._adjust import adjusted
from kalmanbt.feeds.files._numbers import is_text, parse_numbers
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import ACTION_WORDS, meaning
from kalmanbt.numerics import Floats
from kalmanbt.text import counted

Actions = dict[str, Floats]


def _parse_amounts(column: pa.ChunkedArray, mark: str) -> Floats:
    """Numbers, or ratios such as 4:1."""
    if not is_text(column):
        return parse_numbers(column, mark)[0]
    parts = pc.extract_regex(column, r"(?P<new>\d[\d.,]*)(?:\s*(?:[:/]|-?for-?)\s*(?P<old>\d+))?")
    new, old = (parse_numbers(pc.struct_field(parts, n), mark)[0] for n in ("new", "old"))
    return np.asarray(new / np.where(old > 0, old, 1.0))


def extract_action_cells(
    table: Table, prices: Sequence[int]
) -> tuple[Table, dict[str, pa.ChunkedArray]]:
    """The table without cells such as "0.21 Dividend", and those cells for each kind."""
    columns = list(table.columns)
    lifted: dict[str, pa.ChunkedArray] = {}
    for i in prices:
        if not is_text(columns[i]) or (pc.max(pc.binary_length(columns[i])).as_py() or 0) < 8:
            continue
        for kind, words in ACTION_WORDS.items():
            hits = pc.match_substring_regex(columns[i], words, ignore_case=True)
            if pc.any(hits).as_py():
                nothing = pa.scalar(None, columns[i].type)
                cells = pc.if_else(hits, columns[i], nothing)
                lifted[kind] = pc.coalesce(lifted[kind], cells) if kind in lifted else cells
                columns[i] = pc.if_else(hits, nothing, columns[i])
    return replace(table, columns=columns), lifted


def action_columns(
    table: Table, headers: Sequence[str], columns: Sequence[int]
) -> dict[str, pa.ChunkedArray]:
    kinds = {meaning(re.sub(r"\.\d+$", "", headers[i]))[0]: i for i in reversed(columns)}
    return {kind: table.columns[i] for kind, i in kinds.items() if kind in ACTION_WORDS}


def parse_actions(cells: dict[str, pa.ChunkedArray], mark: str) -> Actions:
    """NaN on rows that have none, whether the file writes that as a blank, as 0 or as 1 for 1."""
    amounts = {kind: _parse_amounts(column, mark) for kind, column in cells.items()}
    return {
        kind: np.where((own > 0) & ((own != 1) | (kind == "dividend")), own, np.nan)
        for kind, own in amounts.items()
    }


def apply_actions(
    symbol: str, bars: pd.DataFrame, actions: Actions, dates: pd.DatetimeIndex, adjust: bool
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """For a symbol with no adjusted close: adjust its bars if asked to, or say that one could."""
    events = {}
    for kind in ACTION_WORDS:
        listed = pd.Series(actions.get(kind, np.nan), dates, dtype=float).dropna()
        events[kind] = listed[~listed.reset_index().duplicated().to_numpy()]
    counts = listing(counted(len(e), kind) for kind, e in events.items() if len(e))
    if not any(map(len, events.values())):
        return bars, (f"--adjust found no dividends or splits for {symbol}.",) if adjust else ()
    if adjust:
        note = f"{symbol} was adjusted for the {counts} that the file lists."
        return adjusted(bars, events["dividend"], events["split"]), (note,)
    return bars, (
        f"{symbol} lists {counts} but no adjusted close, so its prices are used as they are. "
        "Unless they are adjusted already, give --adjust.",
    )
