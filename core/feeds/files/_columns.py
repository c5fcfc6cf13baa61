"""Name the columns: which holds the dates, and which holds what for each symbol."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from kalmanbt import InputError, listing
from kalmanbt.feeds.files._column_values import (
    contains_ohlc,
    drop_sparse_closes,
    first_values,
    is_code,
    is_count,
    is_ohlc,
)
from kalmanbt.feeds.files._dates import looks_like_date
from kalmanbt.feeds.files._headers import header_rows, split_joined_headers
from kalmanbt.feeds.files._numbers import (
    decimal_mark,
    is_numeric,
    is_text,
    parse_numbers,
    sample_cells,
)
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import CLOSES, PRICE_ROLES, is_previous, meaning, plain

Roles = dict[str, int]
_TICKER = re.compile(r"[A-Z0-9.^=&-]{1,15}")
_INITIALS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "t": "timestamp"}


@dataclass(frozen=True)
class Layout:
    """`symbols` gives each symbol's columns; its key is empty where the headers name none.

    `others` gives its further columns, which are no prices. `counts` are those among `symbols`
    that hold no prices either.
    """

    headers: list[str]
    date: int
    time: int | None
    symbol: int | None
    symbols: dict[str, Roles]
    others: Mapping[str, list[int]] = field(default_factory=dict)
    counts: frozenset[str] = frozenset()


def _best_for_role(headers: Sequence[str], columns: Sequence[int], role: str) -> list[int]:
    ranks = {i: rank for i in columns for found, rank in [meaning(headers[i])] if found == role}
    return [i for i, rank in ranks.items() if rank == min(ranks.values())]


def _find_price_column(headers: Sequence[str], columns: Sequence[int], name: str) -> list[int]:
    for same in (lambda text: text == name, lambda text: plain(text) == plain(name)):
        if matches := [i for i in columns if same(headers[i])]:
            return matches
    return [i for i in columns if name == str(i + 1)]


def _assign_roles(
    table: Table, headers: Sequence[str], columns: Sequence[int], price_column: str | None
) -> Roles:
    found = {role: _best_for_role(headers, columns, role) for role in PRICE_ROLES}
    closes = drop_sparse_closes(table, [i for i in columns if meaning(headers[i])[0] == "close"])
    found["close"] = _best_for_role(headers, closes, "close")
    if price_column is not None:
        chosen = _find_price_column(headers, columns, price_column)
        if not chosen:
            names = listing(headers[i] or i + 1 for i in columns)
            raise InputError(f"--price-column {price_column!r} is not here. Columns: {names}.")
        if chosen != found["adjusted"]:
            # Opens go with the close, not with any column that is asked for.
            keep = meaning(headers[chosen[0]])[0] == "close"
            found = (found if keep else {}) | {"adjusted": [], "close": chosen}
    for role in CLOSES:
        if len(found[role]) > 1:
            names = listing(f"{headers[i]!r} (column {i + 1})" for i in found[role])
            raise InputError(f"several columns could be the close: {names}. Give --price-column.")
    return {role: matches[0] for role, matches in found.items() if matches}


def _guess_roles(table: Table, columns: Sequence[int]) -> Roles:
    """Without a header: one column is the close; four that bracket each other are OHLC."""
    if len(columns) == 1:
        return {"close": columns[0]}
    if len(columns) >= 4:
        cells = [table.columns[i][:500] for i in columns[:5]]
        mark = decimal_mark(cells, [], continental=False)
        opens, high, low, close, *rest = (parse_numbers(c, mark)[0] for c in cells)
        if is_ohlc(opens, high, low, close):
            roles = dict(zip(("open", "high", "low", "close", "volume"), columns, strict=False))
            both = (rest[0] > 0) & (close > 0) if rest else np.zeros(0, bool)
            if len(columns) == 6 and both.sum() > 2:
                factor = np.log(rest[0][both] / close[both])
                if np.median(np.abs(np.diff(factor))) < 1e-3:
                    roles |= {"adjusted": columns[4], "volume": columns[5]}
            return roles
    raise InputError(
        "there is no header, and the columns are not open, high, low, close. Add a header row, "
        f"or give --price-column with a column number ({listing(i + 1 for i in columns)})."
    )


def _describe_one_symbol(table: Table, headers: Sequence[str], columns: Sequence[int]) -> bool:
    """Whether the values are facts about one symbol, such as its codes, whatever their headers."""
    if not 2 <= len(columns) <= 70:
        return False
    values = {i: first_values(table, i) for i in columns}
    codes = [i for i in columns if is_code(values[i])]
    counts = [i for i in columns if is_count(values[i])]
    is_identified = any(meaning(headers[i])[0] == "symbol" for i in codes)
    is_bars = len(columns) <= 12 and contains_ohlc(list(values.values()))
    return is_identified or bool(codes and counts) or is_bars


def _wide_symbols(
    table: Table, headers: Sequence[str], columns: Sequence[int], date: int
) -> dict[str, Roles]:
    """One close for each column. LOW and OPEN are tickers too, so one such name proves nothing."""
    roles, few = {meaning(headers[i])[0] for i in columns}, len(columns) <= 12
    previous = [i for i in columns if is_previous(headers[i]) and not _TICKER.fullmatch(headers[i])]
    tickers = [i for i in columns if _TICKER.fullmatch(headers[i]) and not meaning(headers[i])[0]]
    if previous and 1 < len(tickers) == len(columns) - len(previous):
        columns, previous = tickers, []
    only_volume = [plain(headers[i]) for i in columns] == ["volume"]
    if (
        len(roles & {"open", "high", "low"}) > (1 if few else 2)
        or (few and previous)
        or only_volume
        or _describe_one_symbol(table, headers, columns)
    ):
        names = listing(headers[i] for i in columns)
        raise InputError(f"no column holds the close. Give --price-column, one of: {names}.")
    # Left of the dates, "index" counts the rows; right of them it is a market's.
    row_numbers = [i for i in columns if i < date and headers[i].lower() == "index"]
    unnamed = [i for i in columns if re.fullmatch("(?i)|unnamed.*|volume", headers[i])]
    named = [i for i in columns if i not in row_numbers + unnamed]
    symbols = [headers[i] for i in named]
    if twice := [symbol for symbol, count in Counter(symbols).items() if count > 1]:
        raise InputError(f"two columns are named {twice[0]!r}. Rename or remove one.")
    return {headers[i]: {"close": i} for i in named}


def _date_and_time_columns(table: Table, headers: Sequence[str]) -> tuple[int, int | None]:
    every = range(len(headers))
    named = _best_for_role(headers, every, "date")
    sure = named and meaning(headers[named[0]])[1] == 0 and table.date_column not in named
    date = named[0] if sure else table.date_column
    for i in every:
        if i == date or not (
            meaning(headers[i])[0] == "time" or (i == date + 1 and not headers[i])
        ):
            continue
        clock = r"\d{1,2}:\d\d.*|" + (r"\d{1,6}" if headers[i] else r"[0-2]\d[0-5]\d00")
        if not headers[i] and len(headers) == 2:
            continue
        cells = sample_cells(table.columns[i], 5)
        if cells and 2 * sum(bool(re.fullmatch(clock, c.strip())) for c in cells) > len(cells):
            return date, i
    return date, None


def _symbol_column(table: Table, headers: Sequence[str], rest: list[int], date: int) -> int | None:
    # A column of fractions holds prices, even under the ticker SYM.
    named = [
        i
        for i in _best_for_role(headers, rest, "symbol")
        if not any(
            re.fullmatch(r"\d+[.,]\d*[1-9]\d*", cell) for cell in sample_cells(table.columns[i], 9)
        )
    ]
    if named and meaning(headers[named[0]])[1] == 0:
        return named[0]
    # A looser name, or none, counts only where dates repeat and so need telling apart.
    texts = [
        i
        for i in rest
        if is_text(table.columns[i])
        and not is_numeric(table.columns[i])
        and any(not looks_like_date(cell) for cell in sample_cells(table.columns[i], 5))
    ]
    candidates = named or ([] if any(headers) else texts)
    dates = table.columns[date]
    if candidates and pc.count_distinct(dates).as_py() < 0.9 * (len(dates) - dates.null_count):
        return candidates[0]
    return None


def find_layout(table: Table, price_column: str | None) -> Layout:
    headers, owners = header_rows(table)
    if len(headers) <= 10 and set("ohlc") <= {header.lower() for header in headers}:
        headers = [_INITIALS.get(header.lower(), header) for header in headers]
    date, time = _date_and_time_columns(table, headers)
    rest = [i for i in range(len(headers)) if i not in (date, time)]
    symbol = _symbol_column(table, headers, rest, date)
    rest = [i for i in rest if i != symbol]

    def closes(names: Sequence[str]) -> list[int]:
        return [i for i in rest if meaning(names[i])[0] in CLOSES]

    if owners is None and not closes(headers) and closes(split_joined_headers(headers)[0]):
        headers, owners = split_joined_headers(headers)
    if owners is not None:
        groups = {name: [i for i in rest if owners[i] == name] for name in owners if name}
        symbols = {
            n: _assign_roles(table, headers, group, price_column)
            for n, group in groups.items()
            if group
        }
        symbols = {n: roles for n, roles in symbols.items() if set(CLOSES) & set(roles)}
        others = {n: [i for i in groups[n] if i not in own.values()] for n, own in symbols.items()}
        return Layout(headers, date, time, None, symbols, others)
    # NAV, PX or LAST among other tickers is not the close of one instrument.
    fields = [i for i in rest if meaning(headers[i])[0] in PRICE_ROLES]
    is_ticker = (
        symbol is None
        and all(_TICKER.fullmatch(headers[i]) for i in rest)
        and all(len(headers[i]) <= 4 for i in fields)
        and 2 * len(fields) <= len(rest)
    )
    if price_column is not None or (
        closes(headers) and (not is_ticker or _describe_one_symbol(table, headers, rest))
    ):
        roles = _assign_roles(table, headers, rest, price_column)
        others = {"": [i for i in rest if i not in roles.values()]}
        return Layout(headers, date, time, symbol, {"": roles}, others)
    numeric = [i for i in rest if is_numeric(table.columns[i])]
    if not numeric:
        raise InputError("no column holds numbers. Check the file, or give --decimal.")
    if not any(headers[i] for i in numeric):
        return Layout(headers, date, time, symbol, {"": _guess_roles(table, numeric)})
    symbols = _wide_symbols(table, headers, numeric, date)
    if symbol is not None:
        if len(symbols) != 1:
            raise InputError(f"no column holds the close. Give --price-column: {listing(symbols)}.")
        symbols = {"": next(iter(symbols.values()))}
        return Layout(headers, date, time, symbol, symbols)
    counts = {name for name, own in symbols.items() if is_count(first_values(table, own["close"]))}
    own = [i for i in rest if len(symbols) - len(counts) == 1 and headers[i] not in symbols]
    others = dict.fromkeys(symbols.keys() - counts, own)
    return Layout(headers, date, time, None, symbols, others, frozenset(counts if others else ()))
