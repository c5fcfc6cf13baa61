"""Work out a table's layout: which column holds the dates, and which hold each symbol's prices."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from kalmanbt import InputError, join_names
from kalmanbt.feeds.files._column_values import (
    SAMPLE_ROWS,
    contains_ohlc,
    drop_sparse_closes,
    first_values,
    is_code,
    is_count,
    is_ohlc,
    moves_with,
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
from kalmanbt.feeds.files._vocabulary import (
    CLOSES,
    PRICE_ROLES,
    classify_header,
    is_previous,
    normalise_text,
)

# The column that has each role, such as "close", for one symbol. Columns count from 0.
Roles = dict[str, int]

_TICKER = re.compile(r"[A-Z0-9.^=&-]{1,15}")
_FRACTION = re.compile(r"\d+[.,]\d*[1-9]\d*")
_INITIALS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "t": "timestamp"}
# A table of one symbol usually has few columns of numbers, and never more than the maximum.
_FEW_COLUMNS = 12
_MAX_COLUMNS_OF_ONE_SYMBOL = 70
# Dates repeat if a smaller share of them is distinct.
_MIN_DISTINCT_DATES = 0.9


@dataclass(frozen=True)
class Layout:
    """What each column of a table holds. Columns count from 0.

    `date`, `time` and `symbol` are the columns of dates, times of day and a long table's symbols.
    `symbols` gives each symbol's price columns; its one key is empty if the headers name no symbol.
    `others` gives each symbol's further columns, which are not prices. `counts` are the keys of
    `symbols` that hold counts, such as volumes, rather than prices.
    """

    headers: list[str]
    date: int
    time: int | None
    symbol: int | None
    symbols: dict[str, Roles]
    others: Mapping[str, list[int]] = field(default_factory=dict)
    counts: frozenset[str] = frozenset()


def _best_for_role(headers: Sequence[str], columns: Sequence[int], role: str) -> list[int]:
    """Find the columns whose headers name a role best. There are several if their ranks tie."""
    ranks = {}
    for i in columns:
        header_role, rank = classify_header(headers[i])
        if header_role == role:
            ranks[i] = rank
    best_rank = min(ranks.values(), default=0)
    return [i for i, rank in ranks.items() if rank == best_rank]


def _find_price_column(headers: Sequence[str], columns: Sequence[int], name: str) -> list[int]:
    """Find the columns that --price-column names: exactly, else loosely, else by number from 1."""
    if exact := [i for i in columns if headers[i] == name]:
        return exact
    if loose := [i for i in columns if normalise_text(headers[i]) == normalise_text(name)]:
        return loose
    return [i for i in columns if name == str(i + 1)]


def _assign_roles(
    table: Table, headers: Sequence[str], columns: Sequence[int], price_column: str | None
) -> Roles:
    """Choose one symbol's column for each role, by the headers and by --price-column."""
    candidates = {role: _best_for_role(headers, columns, role) for role in PRICE_ROLES}
    closes = [i for i in columns if classify_header(headers[i]).role == "close"]
    candidates["close"] = _best_for_role(headers, drop_sparse_closes(table, closes), "close")

    if price_column is not None:
        requested = _find_price_column(headers, columns, price_column)
        if not requested:
            names = join_names(headers[i] or i + 1 for i in columns)
            raise InputError(f"--price-column {price_column!r} is not here. Columns: {names}.")
        if requested != candidates["adjusted"]:
            # Opens go with the close, not with any column that is asked for.
            if classify_header(headers[requested[0]]).role != "close":
                candidates = {}
            candidates |= {"adjusted": [], "close": requested}

    for role in CLOSES:
        if len(candidates[role]) > 1:
            names = join_names(f"{headers[i]!r} (column {i + 1})" for i in candidates[role])
            raise InputError(f"several columns could be the close: {names}. Give --price-column.")
    return {role: matches[0] for role, matches in candidates.items() if matches}


def _guess_roles(table: Table, columns: Sequence[int]) -> Roles:
    """Give roles to columns of numbers that have no header.

    A lone column is the close. Otherwise the first four must be open, high, low and close. The
    fifth is the volume, unless there are six and it moves with the close, as an adjusted one does.
    """
    if len(columns) == 1:
        return {"close": columns[0]}

    if len(columns) >= 4:
        samples = [table.columns[i][:SAMPLE_ROWS] for i in columns[:5]]
        mark = decimal_mark(samples, [], continental=False)
        values = [parse_numbers(cells, mark)[0] for cells in samples]
        opens, high, low, close = values[:4]
        if is_ohlc(opens, high, low, close):
            roles = dict(zip(("open", "high", "low", "close", "volume"), columns, strict=False))
            if len(columns) == 6 and moves_with(values[4], close):
                roles |= {"adjusted": columns[4], "volume": columns[5]}
            return roles

    raise InputError(
        "there is no header, and the columns are not open, high, low, close. Add a header row, "
        f"or give --price-column with a column number ({join_names(i + 1 for i in columns)})."
    )


def _describe_one_symbol(table: Table, headers: Sequence[str], columns: Sequence[int]) -> bool:
    """Whether these columns' values look like one symbol's fields, and not many symbols' closes.

    They do if they include a numeric identifier under a header that means "symbol", an identifier
    and a count such as volume, or an open, high, low and close.
    """
    if not 2 <= len(columns) <= _MAX_COLUMNS_OF_ONE_SYMBOL:
        return False

    values = {i: first_values(table, i) for i in columns}
    codes = [i for i in columns if is_code(values[i])]
    counts = [i for i in columns if is_count(values[i])]
    has_symbol_code = any(classify_header(headers[i]).role == "symbol" for i in codes)
    has_bars = len(columns) <= _FEW_COLUMNS and contains_ohlc(list(values.values()))
    return has_symbol_code or bool(codes and counts) or has_bars


def _wide_symbols(
    table: Table, headers: Sequence[str], columns: Sequence[int], date: int
) -> dict[str, Roles]:
    """Take each column as the close of the symbol in its header.

    Raises an error if the columns look more like one symbol's fields, with the close missing.
    """
    roles = {classify_header(headers[i]).role for i in columns}
    has_few_columns = len(columns) <= _FEW_COLUMNS

    # A column of previous closes is passed over if all the others are plainly tickers.
    previous = [i for i in columns if is_previous(headers[i]) and not _TICKER.fullmatch(headers[i])]
    tickers = [
        i for i in columns if _TICKER.fullmatch(headers[i]) and not classify_header(headers[i]).role
    ]
    if previous and 1 < len(tickers) == len(columns) - len(previous):
        columns = tickers
        previous = []

    # LOW and OPEN are tickers too, so one such name proves nothing.
    names_bar_fields = len(roles & {"open", "high", "low"}) > (1 if has_few_columns else 2)
    only_volume = [normalise_text(headers[i]) for i in columns] == ["volume"]
    if (
        names_bar_fields
        or (has_few_columns and previous)
        or only_volume
        or _describe_one_symbol(table, headers, columns)
    ):
        names = join_names(headers[i] for i in columns)
        raise InputError(f"no column holds the close. Give --price-column, one of: {names}.")

    # Left of the dates, "index" counts the rows; right of them it is a market's.
    row_numbers = [i for i in columns if i < date and headers[i].lower() == "index"]
    unnamed = [i for i in columns if re.fullmatch("(?i)|unnamed.*|volume", headers[i])]
    named = [i for i in columns if i not in row_numbers + unnamed]
    symbols = [headers[i] for i in named]
    if repeated := [symbol for symbol, count in Counter(symbols).items() if count > 1]:
        raise InputError(f"two columns are named {repeated[0]!r}. Rename or remove one.")
    return {headers[i]: {"close": i} for i in named}


def _holds_times(column: pa.ChunkedArray, has_header: bool) -> bool:
    """Whether most of a column's cells are times of day, such as 9:30 or 093000.

    Without a header, bare digits count only if they are six and make a whole minute.
    """
    bare_digits = r"\d{1,6}" if has_header else r"[0-2]\d[0-5]\d00"
    pattern = r"\d{1,2}:\d\d.*|" + bare_digits
    cells = sample_cells(column, 5)
    times = [cell for cell in cells if re.fullmatch(pattern, cell.strip())]
    return 2 * len(times) > len(cells)


def _date_and_time_columns(table: Table, headers: Sequence[str]) -> tuple[int, int | None]:
    """Find the column of dates, and the column of times of day if there is one."""
    columns = range(len(headers))

    # A header that surely means the date overrules the column that was found by its cells.
    date = table.date_column
    named = _best_for_role(headers, columns, "date")
    if named and classify_header(headers[named[0]]).rank == 0 and date not in named:
        date = named[0]

    for i in columns:
        has_time_header = classify_header(headers[i]).role == "time"
        # Of only two columns, the second holds prices.
        follows_date_unnamed = i == date + 1 and not headers[i] and len(headers) != 2
        could_be_time = i != date and (has_time_header or follows_date_unnamed)
        if could_be_time and _holds_times(table.columns[i], bool(headers[i])):
            return date, i
    return date, None


def _symbol_column(
    table: Table, headers: Sequence[str], columns: list[int], date: int
) -> int | None:
    """Find which of `columns` gives each row's symbol. Return None unless the table is long."""
    # A column of fractions holds prices, even under the ticker SYM.
    named = [
        i
        for i in _best_for_role(headers, columns, "symbol")
        if not any(map(_FRACTION.fullmatch, sample_cells(table.columns[i], 9)))
    ]
    if named and classify_header(headers[named[0]]).rank == 0:
        return named[0]

    # A looser name, or none, counts only where dates repeat and so need telling apart.
    text_columns = [
        i
        for i in columns
        if is_text(table.columns[i])
        and not is_numeric(table.columns[i])
        and any(not looks_like_date(cell) for cell in sample_cells(table.columns[i], 5))
    ]
    candidates = named if named or any(headers) else text_columns
    if not candidates:
        return None

    dates = table.columns[date]
    dated_rows = len(dates) - dates.null_count
    dates_repeat = pc.count_distinct(dates).as_py() < _MIN_DISTINCT_DATES * dated_rows
    return candidates[0] if dates_repeat else None


def _has_close(headers: Sequence[str], columns: Sequence[int]) -> bool:
    """Whether the header of any of `columns` names a close, adjusted or not."""
    return any(classify_header(headers[i]).role in CLOSES for i in columns)


def _look_like_tickers(headers: Sequence[str], columns: Sequence[int]) -> bool:
    """Whether these columns' headers are all tickers, though a few may also be words for prices.

    NAV, PX or LAST among other tickers is not the close of one instrument.
    """
    price_words = [headers[i] for i in columns if classify_header(headers[i]).role in PRICE_ROLES]
    return (
        all(_TICKER.fullmatch(headers[i]) for i in columns)
        and all(len(word) <= 4 for word in price_words)
        and 2 * len(price_words) <= len(columns)
    )


def _columns_by_owner(
    table: Table,
    headers: Sequence[str],
    owners: Sequence[str],
    columns: Sequence[int],
    price_column: str | None,
) -> tuple[dict[str, Roles], dict[str, list[int]]]:
    """Find each symbol's price columns and other columns, given the symbol that owns each column.

    A symbol with no close is left out.
    """
    groups = {owner: [i for i in columns if owners[i] == owner] for owner in owners if owner}
    symbols = {}
    others = {}
    for owner, group in groups.items():
        if not group:
            continue
        roles = _assign_roles(table, headers, group, price_column)
        if set(CLOSES) & set(roles):
            symbols[owner] = roles
            others[owner] = [i for i in group if i not in roles.values()]
    return symbols, others


def _layout_without_close(
    table: Table,
    headers: list[str],
    date: int,
    time: int | None,
    symbol: int | None,
    columns: Sequence[int],
) -> Layout:
    """Lay out a table in which no header names the close: a wide one, or one with no header."""
    numeric = [i for i in columns if is_numeric(table.columns[i])]
    if not numeric:
        raise InputError("no column holds numbers. Check the file, or give --decimal.")
    if not any(headers[i] for i in numeric):
        return Layout(headers, date, time, symbol, {"": _guess_roles(table, numeric)})

    symbols = _wide_symbols(table, headers, numeric, date)
    if symbol is not None:  # A long table's only column of numbers is its close.
        if len(symbols) != 1:
            raise InputError(
                f"no column holds the close. Give --price-column: {join_names(symbols)}."
            )
        [roles] = symbols.values()
        return Layout(headers, date, time, symbol, {"": roles})

    counts = frozenset(
        name for name, roles in symbols.items() if is_count(first_values(table, roles["close"]))
    )
    priced = symbols.keys() - counts
    if not priced:  # If every column looks like a count, all are taken as prices.
        return Layout(headers, date, time, None, symbols)

    # The remaining columns belong to a symbol only if it is the sole one.
    remaining = [i for i in columns if headers[i] not in symbols] if len(priced) == 1 else []
    return Layout(headers, date, time, None, symbols, dict.fromkeys(priced, remaining), counts)


def find_layout(table: Table, price_column: str | None) -> Layout:
    """Work out what each column of a table holds, from its headers and else from its values."""
    headers, owners = header_rows(table)
    if len(headers) <= 10 and set("ohlc") <= {header.lower() for header in headers}:
        headers = [_INITIALS.get(header.lower(), header) for header in headers]

    date, time = _date_and_time_columns(table, headers)
    columns = [i for i in range(len(headers)) if i not in (date, time)]
    symbol = _symbol_column(table, headers, columns, date)
    columns = [i for i in columns if i != symbol]

    # Each symbol may have several columns, under two rows of headers or ones such as KO_Close.
    if owners is None and not _has_close(headers, columns):
        fields, joined_owners = split_joined_headers(headers)
        if _has_close(fields, columns):
            headers = fields
            owners = joined_owners
    if owners is not None:
        symbols, others = _columns_by_owner(table, headers, owners, columns, price_column)
        return Layout(headers, date, time, None, symbols, others)

    # The headers may name the fields of one symbol, or those of a long table.
    are_tickers = symbol is None and _look_like_tickers(headers, columns)
    if price_column is not None or (
        _has_close(headers, columns)
        and (not are_tickers or _describe_one_symbol(table, headers, columns))
    ):
        roles = _assign_roles(table, headers, columns, price_column)
        others = {"": [i for i in columns if i not in roles.values()]}
        return Layout(headers, date, time, symbol, {"": roles}, others)

    return _layout_without_close(table, headers, date, time, symbol, columns)
