"""Small files of symbols and facts about them: holdings, memberships and groups."""

import csv
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt import InputError, listing
from kalmanbt.feeds.files._dates import parse_dates
from kalmanbt.feeds.files._days import Times
from kalmanbt.feeds.files._decode import HEAD_BYTES, require_text, to_utf8
from kalmanbt.feeds.files._numbers import decimal_mark, parse_numbers
from kalmanbt.feeds.files._vocabulary import meaning, plain
from kalmanbt.settings import Reading

File = str | os.PathLike[str]
_SYNONYMS = {
    "shares": ("quantity", "qty", "position"),
    "group": ("sector", "industry"),
    "start": ("startdate", "from"),
    "end": ("enddate", "to"),
}


@contextmanager
def _naming(file: File) -> Iterator[None]:
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(f"{file}: {error}") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror or error}).") from None


def _place(header: Sequence[str], name: str) -> int | None:
    names = ["symbol" if meaning(cell) == ("symbol", 0) else plain(cell) for cell in header]
    return next((names.index(n) for n in (name, *_SYNONYMS.get(name, ())) if n in names), None)


def _read(file: File, names: Sequence[str], reading: Reading) -> tuple[pd.DataFrame, str]:
    """Text by line number, and the delimiter."""
    content = Path(file).expanduser().read_bytes()
    require_text(content[:HEAD_BYTES])
    text = to_utf8(content, reading.encoding)[0].decode().lstrip("\ufeff")
    for delimiter in ",;\t|":
        lines = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
        rows = {
            n: [c.strip() for c in row] for n, row in enumerate(lines, 1) if "".join(row).strip()
        }
        for line, header in list(rows.items())[:10]:
            places = [at for name in names if (at := _place(header, name)) is not None]
            if len(places) < len(names):
                continue
            body = {number: row for number, row in rows.items() if number > line}
            for number, row in body.items():
                if any(row[len(header) :]) or not "".join(row[places[0] :][:1]):
                    raise InputError(f"line {number} has no symbol, or more cells than the header.")
            cells = [[(row + [""] * len(header))[at] for at in places] for row in body.values()]
            table = pd.DataFrame(cells, list(body), names, dtype=str)
            # Our own tables put a quote before what a spreadsheet would take for a formula.
            return table.assign(symbol=table["symbol"].str.removeprefix("'")), delimiter
    raise InputError(f"it needs a header with the columns {listing(names)}.")


def _column(texts: pd.Series) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array([text or None for text in texts], pa.string())])


def _require(table: pd.DataFrame, name: str, is_good: object, what: str) -> None:
    for line, text in table[name][~np.asarray(is_good, bool)].items():
        raise InputError(f"line {line}: {text!r} in column {name!r} is not {what}.")


def read_holdings(file: File, reading: Reading) -> dict[str, float]:
    """Rows of one symbol add up, as lots do."""
    with _naming(file):
        table, delimiter = _read(file, ("symbol", "shares"), reading)
        column = _column(table["shares"])
        mark = reading.decimal or decimal_mark([column], [], delimiter == ";")
        shares = parse_numbers(column, mark)[0]
        _require(table, "shares", np.isfinite(shares), "a number")
        return dict(pd.Series(shares, table["symbol"]).groupby(level=0, sort=False).sum())


def read_groups(file: File, reading: Reading) -> dict[str, str]:
    """By symbol, in upper case."""
    with _naming(file):
        table = _read(file, ("symbol", "group"), reading)[0].query("group != ''")
        table = table.assign(symbol=table["symbol"].str.upper()).drop_duplicates()
        _require(table, "group", ~table["symbol"].duplicated(), "its symbol's only group")
        return dict(zip(table["symbol"], table["group"], strict=True))


def read_members(file: File, reading: Reading) -> pd.DataFrame:
    """Symbols in upper case, each with a `start` and an `end`, which may be NaT."""
    with _naming(file):
        table = _read(file, ("symbol", "start", "end"), reading)[0]
        texts = pd.concat([table["start"], table["end"]])
        dates: Times = np.full(len(texts), np.datetime64("NaT", "us"))
        if texts.any():
            dates = parse_dates(_column(texts), None, None).clock
        members = pd.DataFrame(dates.reshape(2, -1).T, table.index, ["start", "end"])
        for name in members:
            _require(table, name, members[name].notna() | (table[name] == ""), "a date")
        _require(table, "end", ~(members["end"] < members["start"]), "after the start")
        return members.assign(symbol=table["symbol"].str.upper())
