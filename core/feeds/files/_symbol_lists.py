"""Read small files of facts about symbols: their groups, and when they were in an index."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.feeds._price_series import normalise_symbol
from kalmanbt.feeds.files._date_order import Times
from kalmanbt.feeds.files._dates import parse_dates
from kalmanbt.feeds.files._read import path_in_errors, read_grids
from kalmanbt.feeds.files._table import NoTableError, text_column
from kalmanbt.feeds.files._vocabulary import classify_header, normalise_text
from kalmanbt.settings import ReaderSettings
from kalmanbt.storage import File, expand_path

# Other headers for each column, the preferred first. They have no case, spaces or punctuation.
_SYNONYMS = {
    "group": "sector gicssector gsector sectorname industry industrygroup gicsindustry "
    "gicssubindustry",
    "start": "startdate from fromdate begin begdt added dateadded joined entry entrydate "
    "mbrstartdt",
    "end": "enddate ending to todate thru until enddt removed dateremoved left exit exitdate "
    "mbrenddt",
    "symbol": "symbols constituents components members",
}
# How files write that a membership has no start, or no end yet.
_NO_DATE = re.compile(r"(?i)\W*(|n\W?a|nan|nat|null|none|present|current|now|today|open|9999.*)\W*")
# The header must be among this many rows, not counting blank ones.
_HEADER_SEARCH_ROWS = 10


def _candidate_columns(header: Sequence[str], name: str) -> list[int]:
    """List the columns whose header could mean `name`, such as "start", the likeliest first."""
    words = [name, *_SYNONYMS.get(name, "").split()]
    ranks = {
        i: words.index(normalise_text(cell))
        for i, cell in enumerate(header)
        if normalise_text(cell) in words
    }
    if name in ("symbol", "date"):  # Price files' words for these count too.
        for i, cell in enumerate(header):
            role, rank = classify_header(cell)
            if role == name:
                ranks[i] = rank
    return sorted(ranks, key=ranks.__getitem__)


def _match_spelling(names: pd.Series, known: Sequence[str]) -> pd.Series:
    """Respell symbols as the `known` ones are spelled, in upper case: BRK-B may become BRK.B.

    Where two known symbols are alike, a name must match one of them exactly.
    """
    exact = {symbol.upper() for symbol in known}
    counts = Counter(map(normalise_symbol, exact))
    by_key = {
        normalise_symbol(symbol): symbol
        for symbol in exact
        if counts[normalise_symbol(symbol)] == 1
    }

    def respell(name: str) -> str:
        return name if name in exact else by_key.get(normalise_symbol(name), name)

    return names.str.upper().map(respell)


def _read_columns(
    file: File, names: Sequence[str], reading: ReaderSettings, known: Sequence[str] = ()
) -> pd.DataFrame:
    """Read the columns in `names` from a file, as text indexed by line number.

    The first name is "symbol". Of several columns of symbols, that with most `known` ones is taken.
    """
    known_keys = set(map(normalise_symbol, known))
    for grid in read_grids(expand_path(file), reading):
        rows = {line: row for line, row in enumerate(grid.rows, 1) if any(row)}
        for header_line, header in list(rows.items())[:_HEADER_SEARCH_ROWS]:
            symbol_columns, *other_candidates = (_candidate_columns(header, name) for name in names)
            if not (symbol_columns and all(other_candidates)):
                continue

            padding = [""] * len(header)
            body = {line: row + padding for line, row in rows.items() if line > header_line}
            known_counts = {
                i: len(known_keys & {normalise_symbol(row[i]) for row in body.values()})
                for i in symbol_columns
            }
            symbol_column = max(symbol_columns, key=known_counts.__getitem__)
            for line, row in body.items():
                if any(row[len(header) :]) or not row[symbol_column]:
                    raise InputError(f"line {line} has no symbol, or more cells than the header.")

            columns = [symbol_column, *(candidates[0] for candidates in other_candidates)]
            cells = [[row[i] for i in columns] for row in body.values()]
            table = pd.DataFrame(cells, index=list(body), columns=names, dtype=str)
            # Our own tables put a quote before what a spreadsheet would take for a formula.
            return table.assign(symbol=table["symbol"].str.removeprefix("'"))
    raise NoTableError(f"it needs a header with the columns {join_names(names)}.")


def _require(table: pd.DataFrame, name: str, is_good: object, expected: str) -> None:
    """Raise an error for the first cell of column `name` where the mask `is_good` is false."""
    bad_cells = table[name][~np.asarray(is_good, bool)]
    for line, text in bad_cells.items():
        raise InputError(f"line {line}: {text!r} in column {name!r} is not {expected}.")


def read_groups(file: File, reading: ReaderSettings, known: Sequence[str]) -> dict[str, str]:
    """Read each symbol's group, such as its sector, from a file.

    Symbols are spelled as the `known` ones are, in upper case. Those with no group are left out.
    """
    with path_in_errors(file):
        table = _read_columns(file, ("symbol", "group"), reading, known).query("group != ''")
        table = table.assign(symbol=_match_spelling(table["symbol"], known)).drop_duplicates()
        _require(table, "group", ~table["symbol"].duplicated(), "its symbol's only group")
        return dict(zip(table["symbol"], table["group"], strict=True))


def _parse_texts_as_dates(texts: pd.Series, date_format: str | None) -> Times:
    """Parse texts as dates, with NaT for those that are empty or unreadable.

    --date-format may be meant for another of the command's files. If it leaves some texts unread,
    they are all read again without it.
    """
    if not texts.any():
        return np.full(len(texts), np.datetime64("NaT", "us"))

    column = text_column(texts)
    dates = parse_dates(column, None, date_format).clock
    if date_format is None or (np.isnat(dates) == (texts == "")).all():
        return dates
    try:
        return parse_dates(column, None, None).clock
    except InputError:
        if not date_format:
            raise
        return dates


def _parse_date_columns(
    table: pd.DataFrame, names: list[str], reading: ReaderSettings
) -> pd.DataFrame:
    """Parse some columns as dates of one format. A blank, or a word such as "present", is NaT."""
    says_no_date = table[names].map(_NO_DATE.fullmatch).notna()
    table = table[names].mask(says_no_date, "")

    texts = pd.concat([table[name] for name in names])
    parsed = _parse_texts_as_dates(texts, reading.date_format)
    dates = pd.DataFrame(parsed.reshape(len(names), -1).T, index=table.index, columns=names)
    for name in names:
        _require(table, name, dates[name].notna() | (table[name] == ""), "a date")
    return dates


def _from_snapshots(table: pd.DataFrame, reading: ReaderSettings) -> pd.DataFrame:
    """Turn dated lists of an index's members into a symbol, start and end for each membership.

    Each date lists all who were members from then on, in one cell or in a row each.
    """
    listed = table.assign(
        date=_parse_date_columns(table, ["date"], reading)["date"],
        symbol=table["symbol"].str.split("[,;|]"),
    )
    _require(table, "date", listed["date"].notna(), "a date")
    listed = listed.explode("symbol")
    listed["symbol"] = listed["symbol"].str.strip(" '\"[]")
    snapshots = listed[listed["symbol"] != ""].groupby("date")["symbol"].agg(frozenset)

    # A list of additions, or of changes, has other symbols on each date.
    carried_over = sum(len(before & after) for before, after in pairwise(snapshots))
    if carried_over <= sum(map(len, snapshots[1:])) / 2:
        raise InputError(
            "it needs the columns symbol, start and end, or all the members on each date."
        )

    rows = []
    member_since: dict[str, pd.Timestamp] = {}
    # A last, empty snapshot gives those who are still members an end of NaT.
    for day, members in [*snapshots.items(), (pd.NaT, frozenset())]:
        for symbol in sorted(member_since.keys() - members):
            rows.append((symbol, member_since.pop(symbol), day))
        member_since |= dict.fromkeys(members - member_since.keys(), day)
    return pd.DataFrame(rows, columns=["symbol", "start", "end"]).astype({"end": "datetime64[us]"})


def read_members(file: File, reading: ReaderSettings, known: Sequence[str]) -> pd.DataFrame:
    """Read when each symbol was in an index, as rows with a `symbol`, a `start` and an `end`.

    The file has those three columns, or lists all the members on each date. A start or an end may
    be NaT. Symbols are spelled as the `known` ones are, in upper case.
    """
    with path_in_errors(file):
        try:
            table = _read_columns(file, ("symbol", "start", "end"), reading, known)
        except NoTableError as first_error:
            try:
                table = _read_columns(file, ("symbol", "date"), reading, known)
                members = _from_snapshots(table, reading)
            except NoTableError:
                raise first_error from None
        else:
            members = _parse_date_columns(table, ["start", "end"], reading)
            members = members.assign(symbol=table["symbol"])
            _require(table, "end", ~(members["end"] < members["start"]), "after the start")
        return members.assign(symbol=_match_spelling(members["symbol"], known))
