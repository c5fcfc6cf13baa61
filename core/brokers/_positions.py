"""A broker's export of what an account holds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from kalmanbt import listing
from kalmanbt.brokers._statement import BrokerTable, Row, Statement, read_statement
from kalmanbt.brokers._tickers import Tickers
from kalmanbt.feeds.files import NoTable, looks_like_number, naming, parse_numbers, plain
from kalmanbt.settings import Reading
from kalmanbt.storage import File

_SIDES = dict.fromkeys(("long", "l", "buy", "b", "bought", "longposition"), 1) | dict.fromkeys(
    ("short", "s", "sell", "sold", "sellshort", "shortsell", "shortsale", "shortposition"), -1
)
_ONLY_FOR_SIDES = ("side", "longshort", "ls", "direction", "positionside", "buysell")
_NOT_HELD = re.compile(r"(?i)closed|sold|exited|cancel|reject|\borders?\b|watch|\brealized")
_CASH_LINES = ("endingcash", "cashbalance")


class Positions(NamedTuple):
    """`cash` and `date` are None where the file does not give them."""

    shares: dict[str, float]
    cash: float | None = None
    date: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()


def _sides(row: Row) -> set[int]:
    """What the row's cells, and the heading over it, say: 1 for long and -1 for short."""
    sides = set()
    for at in row.table.columns("side"):
        word = plain(row.cells[at])
        is_for_sides = plain(row.table.headers[at]) in _ONLY_FOR_SIDES
        if word in _SIDES and (is_for_sides or word[1:]):
            sides.add(_SIDES[word])
        elif word and is_for_sides:
            raise row.fault(f"{row.cells[at]!r} is neither long nor short.")
    said = set(re.findall(r"\b(long|short)s?\b(?!.term)", row.heading.lower()))
    return sides | ({_SIDES[said.pop()]} if len(said) == 1 else set())


def _signed_shares(row: Row) -> float:
    size, price, value = row.number("quantity"), row.number("mark"), row.number("value")
    long, short = row.number("long"), row.number("short")
    if short or (size is None and (long is not None or short is not None)):
        net = (long or 0.0) - abs(short or 0.0)
        if size is not None and abs(size) != abs(net):
            raise row.fault("its quantity is not its long shares less its short ones.")
        size = net
    if size is None:
        raise row.fault(f"{row.text('symbol')} has no number of shares.")
    row.require_consistent(size, price, value)
    sides = _sides(row) | ({-1} if size < 0 else set())
    if size and value and value < 0 and not sides:
        # Only a market value proves a short: a bare "value" could be the cash that was paid.
        is_proof = price and abs(abs(value / (size * price)) - 1) < 0.02
        if not is_proof:
            raise row.fault("its shares are positive and its value negative. Is it long or short?")
        sides = {-1}
    if len(sides) > 1:
        raise row.fault("it says both long and short.")
    return abs(size) * (sides.pop() if sides else 1)


def _cash_in(row: Row) -> float | None:
    """Its value, if the row is cash or a money market fund. CASH is also a bank's ticker."""
    size, price, value = row.number("quantity"), row.number("mark"), row.number("value")
    is_at_par = not size or price == 1 or (price is None and value == size)
    is_fund = size and price == 1 and re.fullmatch(r"[A-Z]{3}XX\W*", row.text("symbol"))
    if not (is_fund or (row.says_cash and is_at_par)):
        return None
    if value is not None or size is not None:
        return size if value is None else value
    numbers = [at for at, cell in enumerate(row.cells) if looks_like_number(cell)]
    return row.number("value", numbers[-1]) if numbers else 0.0


def _current(table: BrokerTable) -> tuple[list[Row], pd.Timestamp | None]:
    """The rows that are held now, each counted once, and their date."""
    rows = [
        row
        for row in table.rows
        if not any(map(_NOT_HELD.search, [row.heading, row.text("status")]))
        and not re.search("[1-9]", row.text("closed"))
    ]
    dates = {row: row.time("snapshot") for row in rows}
    latest = max(filter(None, dates.values()), default=None)
    rows = [row for row in rows if dates[row] in (None, latest)]
    summed = {row.text("symbol") for row in rows if plain(row.text("level")) == "summary"}
    return [
        row
        for row in rows
        if row.text("symbol") not in summed or "lot" not in plain(row.text("level"))
    ], latest


def _require_lots(rows: Sequence[Row]) -> None:
    """Rows of one symbol add up, unless they may be the same shares listed twice."""
    first = rows[0]
    for row in rows[1:]:
        if row.table.headers != first.table.headers:
            raise row.fault(
                f"{row.text('symbol')} is also on line {first.line}, in another table. Keep one "
                "table in the file, or give --sheet."
            )
        if not row.table.has("opened", "snapshot") and row.text("date") != first.text("date"):
            header = row.table.headers[row.table.columns("date")[0]]
            if plain(header) != "tradedate":
                raise row.fault(
                    f"{row.text('symbol')} is also on line {first.line}, with another date. Name "
                    f"the column {header!r} 'Date acquired' if these are lots that add up, or "
                    "'As of' if only the last counts."
                )


def _stated_cash(statement: Statement) -> float | None:
    """From a line of its own, outside the positions."""
    for cells in statement.rows:
        numbers = [cell for cell in cells if looks_like_number(cell)]
        if numbers and plain(cells[0]) in _CASH_LINES:
            return float(parse_numbers(pa.chunked_array([numbers]), statement.decimal_mark)[0][0])
    return None


def positions_in(statement: Statement, tickers: Tickers) -> Positions:
    listed = [table for table in statement.tables if table.lists_shares]
    tables = [t for t in listed if t.lists_trades is False]
    if not (tables := tables or [t for t in listed if t.lists_trades is None]):
        if listed:
            raise NoTable("it lists trades, and not holdings. Export the account's positions.")
        raise NoTable("it needs a header with the columns symbol, shares.")
    shares, rows_of, cash = dict[str, float](), dict[str, list[Row]](), list[float]()
    skipped, dates = [], []
    for table in tables:
        rows, date = _current(table)
        dates.append(date)
        for row in rows:
            has_shares = re.search(r"\d", row.text("quantity") + row.text("long"))
            if row.is_derivative:
                skipped.append(row.text("symbol") or row.label)
                continue
            if row.is_total and not (has_shares and row.text("symbol") in tickers.known):
                continue
            if (amount := _cash_in(row)) is not None:
                cash.append(amount)
            elif symbol := tickers.in_row(row):
                with tickers.excusing(symbol):
                    size = _signed_shares(row)
                    _require_lots([*rows_of.get(symbol, [])[:1], row])
                    rows_of.setdefault(symbol, []).append(row)
                    shares[symbol] = shares.get(symbol, 0.0) + size
            elif has_shares:
                raise row.fault("it has shares and no symbol.")
    tickers.require_tickers({symbol: rows[0] for symbol, rows in rows_of.items()})
    notes = [f"Not shares, and left out: {listing(skipped)}."] if skipped else []
    return Positions(
        shares,
        round(sum(cash), 8) if cash else _stated_cash(statement),
        max(filter(None, dates), default=None),
        (*notes, *tickers.notes),
    )


def read_positions(file: File, reading: Reading, tickers: Tickers) -> Positions:
    with naming(file):
        return positions_in(read_statement(file, reading), tickers)
