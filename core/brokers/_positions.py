"""Read a broker's export of what an account holds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from kalmanbt import join_names
from kalmanbt.brokers._statement import BrokerTable, Row, Statement, read_statement
from kalmanbt.brokers._tickers import SymbolMatcher
from kalmanbt.feeds.files import (
    NoTableError,
    looks_like_number,
    normalise_text,
    parse_numbers,
    path_in_errors,
)
from kalmanbt.settings import ReaderSettings
from kalmanbt.storage import File

_LONG_WORDS = ("long", "l", "buy", "b", "bought", "longposition")
_SHORT_WORDS = (
    "short",
    "s",
    "sell",
    "sold",
    "sellshort",
    "shortsell",
    "shortsale",
    "shortposition",
)
_SIDES = dict.fromkeys(_LONG_WORDS, 1) | dict.fromkeys(_SHORT_WORDS, -1)
# Headers of columns that hold nothing but sides. One like "type" may hold other things too.
_SIDE_ONLY_HEADERS = ("side", "longshort", "ls", "direction", "positionside", "buysell")
_NOT_HELD = re.compile(r"(?i)closed|sold|exited|cancel|reject|\borders?\b|watch|\brealized")
_MONEY_FUND_TICKER = re.compile(r"[A-Z]{3}XX\W*")
_CASH_LABELS = ("endingcash", "cashbalance")


class Positions(NamedTuple):
    """What an account holds: its `shares` by symbol, negative if short, and its `cash` on a `date`.

    `cash` and `date` are None where the source does not give them. `notes` are warnings.
    """

    shares: dict[str, float]
    cash: float | None = None
    date: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()


def _stated_sides(row: Row) -> set[int]:
    """Return the sides that a row's cells and its heading state: 1 for long and -1 for short."""
    sides = set()
    for column in row.table.columns("side"):
        word = normalise_text(row.cells[column])
        holds_only_sides = normalise_text(row.table.headers[column]) in _SIDE_ONLY_HEADERS
        if word in _SIDES and (holds_only_sides or len(word) > 1):
            sides.add(_SIDES[word])
        elif word and holds_only_sides:
            raise row.error(f"{row.cells[column]!r} is neither long nor short.")

    in_heading = set(re.findall(r"\b(long|short)s?\b(?!.term)", row.heading.lower()))
    if len(in_heading) == 1:
        sides.add(_SIDES[in_heading.pop()])
    return sides


def _signed_shares(row: Row) -> float:
    """Return the shares that a row holds, negative if short. Raise if it contradicts itself."""
    quantity = row.number("quantity")
    price = row.number("mark")
    value = row.number("value")
    long = row.number("long")
    short = row.number("short")

    if short or (quantity is None and (long is not None or short is not None)):
        net = (long or 0.0) - abs(short or 0.0)
        if quantity is not None and abs(quantity) != abs(net):
            raise row.error("its quantity is not its long shares less its short ones.")
        quantity = net
    if quantity is None:
        raise row.error(f"{row.text('symbol')} has no number of shares.")
    row.require_consistent(quantity, price, value)

    sides = _stated_sides(row)
    if quantity < 0:
        sides.add(-1)
    if quantity and value and value < 0 and not sides:
        # Only a market value proves a short: a bare "value" could be the cash that was paid.
        is_market_value = price and abs(abs(value / (quantity * price)) - 1) < 0.02
        if not is_market_value:
            raise row.error("its shares are positive and its value negative. Is it long or short?")
        sides = {-1}
    if len(sides) > 1:
        raise row.error("it says both long and short.")
    return abs(quantity) * (sides.pop() if sides else 1)


def _cash_value(row: Row) -> float | None:
    """Return the value of a row of cash or of a money market fund, or None for any other row.

    CASH is also a bank's ticker, so a row with a quantity counts only if each unit is worth 1.
    """
    quantity = row.number("quantity")
    price = row.number("mark")
    value = row.number("value")
    is_at_par = not quantity or price == 1 or (price is None and value == quantity)
    is_money_fund = quantity and price == 1 and _MONEY_FUND_TICKER.fullmatch(row.text("symbol"))
    if not (is_money_fund or (row.mentions_cash and is_at_par)):
        return None

    if value is not None:
        return value
    if quantity is not None:
        return quantity
    columns = [column for column, cell in enumerate(row.cells) if looks_like_number(cell)]
    return row.number("value", columns[-1]) if columns else 0.0


def _is_open(row: Row) -> bool:
    """Whether a row is an open position, and not a closed one, an order or a watchlist entry."""
    if _NOT_HELD.search(row.heading) or _NOT_HELD.search(row.text("status")):
        return False
    return not re.search("[1-9]", row.text("closed"))


def _current_rows(table: BrokerTable) -> tuple[list[Row], pd.Timestamp | None]:
    """Return the rows of open positions as of the table's latest date, and that date if it has one.

    A symbol's lots are left out if it also has a summary row, so that its shares count once.
    """
    rows = [row for row in table.rows if _is_open(row)]
    dates = {row: row.time("snapshot") for row in rows}
    latest = max(filter(None, dates.values()), default=None)
    rows = [row for row in rows if dates[row] in (None, latest)]

    summarised = {
        row.text("symbol") for row in rows if normalise_text(row.text("level")) == "summary"
    }
    rows = [
        row
        for row in rows
        if row.text("symbol") not in summarised or "lot" not in normalise_text(row.text("level"))
    ]
    return rows, latest


def _require_separate_lots(first: Row, row: Row) -> None:
    """Raise an InputError if two rows of one symbol may be the same shares, listed twice."""
    if row.table.headers != first.table.headers:
        raise row.error(
            f"{row.text('symbol')} is also on line {first.line}, in another table. Keep one "
            "table in the file, or give --sheet."
        )
    if not row.table.has("opened", "snapshot") and row.text("date") != first.text("date"):
        header = row.table.headers[row.table.columns("date")[0]]
        if normalise_text(header) != "tradedate":
            raise row.error(
                f"{row.text('symbol')} is also on line {first.line}, with another date. Name "
                f"the column {header!r} 'Date acquired' if these are lots that add up, or "
                "'As of' if only the last counts."
            )


def _stated_cash(statement: Statement) -> float | None:
    """Return the cash that a line of its own states, such as "Ending Cash", if there is one."""
    for cells in statement.rows:
        numbers = [cell for cell in cells if looks_like_number(cell)]
        if numbers and normalise_text(cells[0]) in _CASH_LABELS:
            values, _ = parse_numbers(pa.chunked_array([numbers]), statement.decimal_mark)
            return float(values[0])
    return None


def _position_tables(tables: Sequence[BrokerTable]) -> list[BrokerTable]:
    """Choose the tables that clearly list positions or, failing those, ones that might.

    Raises NoTableError if there are none.
    """
    share_tables = [table for table in tables if table.lists_shares]
    if not share_tables:
        raise NoTableError("it needs a header with the columns symbol, shares.")

    chosen = [table for table in share_tables if table.lists_trades is False]
    if not chosen:
        chosen = [table for table in share_tables if table.lists_trades is None]
    if not chosen:
        raise NoTableError("it lists trades, and not holdings. Export the account's positions.")
    return chosen


def extract_positions(statement: Statement, tickers: SymbolMatcher) -> Positions:
    """Extract the shares and cash that a statement holds. Raise NoTableError if it lists none."""
    shares: dict[str, float] = {}
    first_rows: dict[str, Row] = {}
    cash: list[float] = []
    derivatives = []
    dates = []

    for table in _position_tables(statement.tables):
        rows, date = _current_rows(table)
        dates.append(date)
        for row in rows:
            has_shares = re.search(r"\d", row.text("quantity") + row.text("long"))
            if row.is_derivative:
                derivatives.append(row.text("symbol") or row.label)
                continue
            if row.is_total and not (has_shares and row.text("symbol") in tickers.known):
                continue

            if (amount := _cash_value(row)) is not None:
                cash.append(amount)
            elif symbol := tickers.symbol_in_row(row):
                with tickers.skip_errors_if_untraded(symbol):
                    row_shares = _signed_shares(row)
                    if symbol in first_rows:
                        _require_separate_lots(first_rows[symbol], row)
                    first_rows.setdefault(symbol, row)
                    shares[symbol] = shares.get(symbol, 0.0) + row_shares
            elif has_shares:
                raise row.error("it has shares and no symbol.")
    tickers.require_tickers(first_rows)

    notes = [f"Not shares, and left out: {join_names(derivatives)}."] if derivatives else []
    return Positions(
        shares=shares,
        cash=round(sum(cash), 8) if cash else _stated_cash(statement),
        date=max(filter(None, dates), default=None),
        notes=(*notes, *tickers.notes),
    )


def read_positions(file: File, reading: ReaderSettings, tickers: SymbolMatcher) -> Positions:
    """Read the shares and cash that a broker's file holds. Errors name the file."""
    with path_in_errors(file):
        return extract_positions(read_statement(file, reading), tickers)
