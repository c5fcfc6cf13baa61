"""Small files of symbols and facts about them: memberships and groups."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt import InputError, listing
from kalmanbt.feeds._price_series import spelling
from kalmanbt.feeds.files._date_order import Times
from kalmanbt.feeds.files._dates import parse_dates
from kalmanbt.feeds.files._read import grids_of_text, naming
from kalmanbt.feeds.files._table import NoTable
from kalmanbt.feeds.files._vocabulary import meaning, plain
from kalmanbt.settings import Reading
from kalmanbt.storage import File, expanded

# By preference. Each word is without case, spaces or punctuation.
_SYNONYMS = {
    "group": "sector gicssector gsector sectorname industry industrygroup gicsindustry "
    "gicssubindustry",
    "start": "startdate from fromdate begin begdt added dateadded joined entry entrydate "
    "mbrstartdt",
    "end": "enddate ending to todate thru until enddt removed dateremoved left exit exitdate "
    "mbrenddt",
    "symbol": "symbols constituents components members",
}
_OPEN_END = re.compile(
    r"(?i)\W*(|n\W?a|nan|nat|null|none|present|current|now|today|open|9999.*)\W*"
)


def _candidate_columns(header: Sequence[str], name: str) -> list[int]:
    """The columns that could hold something, the likeliest first."""
    words = [name, *_SYNONYMS.get(name, "").split()]
    ranks = {at: words.index(plain(cell)) for at, cell in enumerate(header) if plain(cell) in words}
    if name in ("symbol", "date"):
        ranks |= {
            at: meaning(cell)[1] for at, cell in enumerate(header) if meaning(cell)[0] == name
        }
    return sorted(ranks, key=ranks.__getitem__)


def _match_spelling(names: pd.Series, known: Sequence[str]) -> pd.Series:
    """As the prices spell them, in upper case. Two of those that are alike must match exactly."""
    exact, counts = (
        {symbol.upper() for symbol in known},
        Counter(map(spelling, {s.upper() for s in known})),
    )
    alike = {spelling(symbol): symbol for symbol in exact if counts[spelling(symbol)] == 1}
    return names.str.upper().map(
        lambda name: name if name in exact else alike.get(spelling(name), name)
    )


def _read(
    file: File, names: Sequence[str], reading: Reading, known: Sequence[str] = ()
) -> pd.DataFrame:
    """Text by line number. Of several columns of symbols, the best `known`."""
    spelled = set(map(spelling, known))
    for grid in grids_of_text(expanded(file), reading):
        rows = {number: row for number, row in enumerate(grid.rows, 1) if any(row)}
        for line, header in list(rows.items())[:10]:
            symbols, *others = (_candidate_columns(header, name) for name in names)
            if not (symbols and all(others)):
                continue
            body = {n: row + [""] * len(header) for n, row in rows.items() if n > line}
            best = max(
                symbols, key=lambda at: len(spelled & {spelling(row[at]) for row in body.values()})
            )
            for number, row in body.items():
                if any(row[len(header) :]) or not row[best]:
                    raise InputError(f"line {number} has no symbol, or more cells than the header.")
            cells = [[row[best], *(row[own[0]] for own in others)] for row in body.values()]
            table = pd.DataFrame(cells, list(body), names, dtype=str)
            # Our own tables put a quote before what a spreadsheet would take for a formula.
            return table.assign(symbol=table["symbol"].str.removeprefix("'"))
    raise NoTable(f"it needs a header with the columns {listing(names)}.")


def _to_arrow(texts: pd.Series) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array([text or None for text in texts], pa.string())])


def _require(table: pd.DataFrame, name: str, is_good: object, what: str) -> None:
    for line, text in table[name][~np.asarray(is_good, bool)].items():
        raise InputError(f"line {line}: {text!r} in column {name!r} is not {what}.")


def read_groups(file: File, reading: Reading, known: Sequence[str]) -> dict[str, str]:
    """By symbol, spelled as the `known` ones are, in upper case."""
    with naming(file):
        table = _read(file, ("symbol", "group"), reading, known).query("group != ''")
        table = table.assign(symbol=_match_spelling(table["symbol"], known)).drop_duplicates()
        _require(table, "group", ~table["symbol"].duplicated(), "its symbol's only group")
        return dict(zip(table["symbol"], table["group"], strict=True))


def _parse_date_columns(table: pd.DataFrame, names: list[str], reading: Reading) -> pd.DataFrame:
    """NaT where a cell says that there is none."""
    table = table[names].mask(table[names].map(_OPEN_END.fullmatch).notna(), "")
    texts = pd.concat([table[name] for name in names])
    dates: Times = np.full(len(texts), np.datetime64("NaT", "us"))
    # --date-format may be meant for another of the command's files.
    for date_format in dict.fromkeys([reading.date_format, None]) if texts.any() else ():
        with suppress(*[InputError] * bool(reading.date_format and not date_format)):
            dates = parse_dates(_to_arrow(texts), None, date_format).clock
        if (np.isnat(dates) == (texts == "")).all():
            break
    found = pd.DataFrame(dates.reshape(len(names), -1).T, table.index, names)
    for name in names:
        _require(table, name, found[name].notna() | (table[name] == ""), "a date")
    return found


def _from_snapshots(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Each date lists all who were members from then on, in one cell or in a row each."""
    listed = table.assign(
        date=_parse_date_columns(table, ["date"], reading)["date"],
        symbol=table["symbol"].str.split("[,;|]"),
    )
    _require(table, "date", listed["date"].notna(), "a date")
    listed = listed.explode("symbol")
    listed["symbol"] = listed["symbol"].str.strip(" '\"[]")
    lists = listed[listed["symbol"] != ""].groupby("date")["symbol"].agg(frozenset)
    # A list of additions, or of changes, has other symbols on each date.
    if sum(len(a & b) for a, b in pairwise(lists)) <= sum(map(len, lists[1:])) / 2:
        raise InputError(
            "it needs the columns symbol, start and end, or all the members on each date."
        )
    rows, since = [], dict[str, pd.Timestamp]()
    for day, members in [*lists.items(), (pd.NaT, frozenset())]:
        rows += [(symbol, since.pop(symbol), day) for symbol in sorted(since.keys() - members)]
        since |= dict.fromkeys(members - since.keys(), day)
    return pd.DataFrame(rows, columns=["symbol", "start", "end"]).astype({"end": "datetime64[us]"})


def read_members(file: File, reading: Reading, known: Sequence[str]) -> pd.DataFrame:
    """Symbols as in `read_groups`, each with a `start` and an `end`, which may be NaT."""
    with naming(file):
        try:
            table = _read(file, ("symbol", "start", "end"), reading, known)
        except NoTable as no_spells:
            try:
                members = _from_snapshots(_read(file, ("symbol", "date"), reading, known), reading)
            except NoTable:
                raise no_spells from None
        else:
            members = _parse_date_columns(table, ["start", "end"], reading).assign(
                symbol=table["symbol"]
            )
            _require(table, "end", ~(members["end"] < members["start"]), "after the start")
        return members.assign(symbol=_match_spelling(members["symbol"], known))
