"""Dividends and splits that a file lists, in columns of their own or in rows among the bars."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanbt import join_names
from kalmanbt.feeds._adjust import adjust_prices
from kalmanbt.feeds.files._numbers import is_text, parse_numbers
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import ACTION_WORDS, classify_header
from kalmanbt.numerics import Floats
from kalmanbt.text import format_count

# Under "dividend", cash per share; under "split", new shares per old one. Each has a value for
# every row of the table, which is NaN on rows that have no such action.
Actions = dict[str, Floats]
# The same before parsing.
ActionCells = dict[str, pa.ChunkedArray]

_AMOUNT_OR_RATIO = r"(?P<new>\d[\d.,]*)(?:\s*(?:[:/]|-?for-?)\s*(?P<old>\d+))?"
_SHORTEST_ACTION_CELL = 8  # Bytes.


def _parse_amounts(column: pa.ChunkedArray, mark: str) -> Floats:
    """Parse the number in each cell. A ratio such as 4:1 or 4-for-1 becomes its quotient."""
    if not is_text(column):
        return parse_numbers(column, mark)[0]

    parts = pc.extract_regex(column, _AMOUNT_OR_RATIO)
    new = parse_numbers(pc.struct_field(parts, "new"), mark)[0]
    old = parse_numbers(pc.struct_field(parts, "old"), mark)[0]
    return np.asarray(new / np.where(old > 0, old, 1.0))


def extract_action_cells(table: Table, prices: Sequence[int]) -> tuple[Table, ActionCells]:
    """Take cells such as "0.21 Dividend" out of the columns numbered in `prices`.

    Returns the table with those cells blank, and a column of them for each kind of action.
    """
    columns = list(table.columns)
    extracted: ActionCells = {}
    for i in prices:
        if not is_text(columns[i]):
            continue
        longest_cell = pc.max(pc.binary_length(columns[i])).as_py() or 0
        if longest_cell < _SHORTEST_ACTION_CELL:
            continue

        for action, words in ACTION_WORDS.items():
            is_action = pc.match_substring_regex(columns[i], words, ignore_case=True)
            if not pc.any(is_action).as_py():
                continue
            blank = pa.scalar(None, columns[i].type)
            cells = pc.if_else(is_action, columns[i], blank)
            if action in extracted:
                cells = pc.coalesce(extracted[action], cells)
            extracted[action] = cells
            columns[i] = pc.if_else(is_action, blank, columns[i])
    return replace(table, columns=columns), extracted


def action_columns(table: Table, headers: Sequence[str], columns: Sequence[int]) -> ActionCells:
    """Find the first column of dividends and the first of splits among `columns`, by header."""
    first_with_role = {}
    for i in reversed(columns):
        header = re.sub(r"\.\d+$", "", headers[i])  # pandas numbers a repeated header.
        first_with_role[classify_header(header).role] = i
    return {role: table.columns[i] for role, i in first_with_role.items() if role in ACTION_WORDS}


def parse_actions(cells: ActionCells, mark: str) -> Actions:
    """Parse the amounts of dividends and splits, with NaN on the rows that have none.

    A file may write "none" as a blank, as 0, or as a split of 1 for 1.
    """
    actions = {}
    for action, column in cells.items():
        amounts = _parse_amounts(column, mark)
        is_action = amounts > 0
        if action != "dividend":
            is_action &= amounts != 1
        actions[action] = np.where(is_action, amounts, np.nan)
    return actions


def apply_actions(
    symbol: str, bars: pd.DataFrame, actions: Actions, dates: pd.DatetimeIndex, adjust: bool
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Adjust a symbol's bars for dividends and splits if `adjust`, or else suggest --adjust.

    This is for a symbol with no adjusted close. `dates` has the date of each row of `actions`.
    Returns the bars, and notes for the user.
    """
    events = {}
    for action in ACTION_WORDS:
        amounts = pd.Series(actions.get(action, np.nan), dates, dtype=float).dropna()
        is_repeat = amounts.reset_index().duplicated().to_numpy()
        events[action] = amounts[~is_repeat]
    counts = join_names(
        format_count(len(found), action) for action, found in events.items() if len(found)
    )

    if not any(map(len, events.values())):
        notes = (f"--adjust found no dividends or splits for {symbol}.",) if adjust else ()
        return bars, notes
    if adjust:
        note = f"{symbol} was adjusted for the {counts} that the file lists."
        return adjust_prices(bars, events["dividend"], events["split"]), (note,)
    note = (
        f"{symbol} lists {counts} but no adjusted close, so its prices are used as they are. "
        "Unless they are adjusted already, give --adjust."
    )
    return bars, (note,)
