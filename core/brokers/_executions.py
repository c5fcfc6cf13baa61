"""A broker's export of what an account did: its fills, and other movements of cash."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import listing
from kalmanbt.brokers._statement import BrokerTable, Row, Statement, read_statement
from kalmanbt.brokers._tickers import Tickers
from kalmanbt.brokers._vocabulary import event_in
from kalmanbt.feeds.files import NoTable, naming, plain
from kalmanbt.settings import Reading
from kalmanbt.storage import File

_CASH_EVENTS = ("deposit", "dividend", "interest", "fee")
_UNFILLED = re.compile(r"(?i)cancel|reject|expire|pending|working|open|queued|submit|fail|new")
_RESTATED = re.compile("lot|summary|wash")
_VERB_FIRST = re.compile(r"(?i)(you )?(bought|sold|buy|sell|kauf|verkauf|koop|verkoop)\b")
_NO_TRADE = re.compile(r"(?i)|fill|partial.fill|trade|exchtrade|execution|market|limit|stock|order")


class Execution(NamedTuple):
    """`shares` are negative for a sale. `fee` is positive for a cost."""

    time: pd.Timestamp
    symbol: str
    shares: float
    price: float
    fee: float


class CashEntry(NamedTuple):
    """`kind` is deposit, dividend, interest or fee. `amount` is what the account received."""

    time: pd.Timestamp
    kind: str
    amount: float
    symbol: str


class Activity(NamedTuple):
    """Oldest first. `span` is from the file's first date to its last, if it has any."""

    fills: list[Execution]
    cash: list[CashEntry]
    span: tuple[pd.Timestamp, pd.Timestamp] | None
    lists_trades: bool
    notes: tuple[str, ...]


def _has_negatives(table: BrokerTable, role: str) -> bool:
    at = table.number_column(role)
    return at is not None and bool((table.numbers(at) < 0).any())


def _size(row: Row) -> float | None:
    return row.number("filled" if row.table.has("filled") else "quantity")


def _event(row: Row) -> str:
    """What the row is, by the first of its cells that says. A company's name does not count."""
    actions, name = row.texts("action"), row.text("name")
    if _size(row) and any(re.search("(?i)reinvest", text) for text in actions):
        return "buy"
    named = [name] if not _size(row) or _VERB_FIRST.match(name) else []
    headings = [] if row.table.lists_shares else [row.heading]
    return next(filter(None, map(event_in, [*actions, *headings, *named])), "")


def _signed_shares(row: Row, event: str, size: float) -> float:
    if event == "buy" and size < 0:
        raise row.fault("it is a purchase of a negative quantity. Is it a cancellation?")
    if event:
        return size if event == "buy" else -abs(size)
    if strange := [t for t in row.texts("action")[:1] if not _NO_TRADE.fullmatch(t)]:
        raise row.fault(
            f"{strange[0]!r} is not a known kind of trade. Write Buy or Sell there, or delete it."
        )
    table = row.table
    if _has_negatives(table, "quantity"):
        return size
    if _has_negatives(table, "amount") and (amount := row.number("amount")):
        return size if amount < 0 else -size
    if plain(table.headers[table.number_column("quantity") or 0]) == "shares":
        return size  # Our own layout, in which a sale is negative.
    raise row.fault(
        "nothing says whether it bought or sold. Add a column 'side', or sign the sales."
    )


def _fee(row: Row) -> float:
    """Some brokers write a cost as negative and some as positive: most fees are costs."""
    table, columns = row.table, row.table.columns("fee")
    columns = [at for at in columns if "total" in plain(table.headers[at])][:1] or columns
    signs = [-1 if np.nansum(np.sign(table.numbers(at))) < 0 else 1 for at in columns]
    fees = ((row.number("fee", at) or 0.0) * sign for at, sign in zip(columns, signs, strict=True))
    return round(sum(fees), 10) + 0.0


def _cash_amount(row: Row, event: str) -> float:
    amount = row.number("amount")
    if amount is None:
        amount = -_fee(row) if event == "fee" else 0.0
    said = " ".join([*row.texts("action"), row.text("name")])
    goes_out = re.search(r"(?i)withdraw|\bcsw\b|auszahlung", said) and not re.search(
        "(?i)depos", said
    )
    is_unsigned_fee = event == "fee" and not _has_negatives(row.table, "amount")
    return -abs(amount) if (goes_out and event == "deposit") or is_unsigned_fee else amount


def _rows(table: BrokerTable) -> Iterator[Row]:
    """Oldest first, without totals, unfilled orders, or orders whose executions are listed too."""
    levels = {plain(row.text("level")) for row in table.rows}
    has_executions = levels & {"execution", "trade"}
    rows = [
        row
        for row in table.rows
        if not _RESTATED.search(level := plain(row.text("level")))
        and not (level == "order" and has_executions)
        and not (row.is_total and not re.search(r"\d", row.text("date")))
    ]
    times = [time for row in rows if (time := row.time("date")) is not None]
    for row in reversed(rows) if times and times[0] > times[-1] else rows:
        status, knows_filled = row.text("status"), table.has("filled", "is_partial")
        if re.search("(?i)partial", status) and not knows_filled:
            raise row.fault("the order was partly filled, and no column says how much.")
        if knows_filled or not _UNFILLED.search(status):
            yield row


class _Collector:
    def __init__(self, tickers: Tickers) -> None:
        self.tickers = tickers
        self.fills: dict[Row, Execution] = {}
        self.cash: list[CashEntry] = []
        self.times: list[pd.Timestamp] = []
        self.left_out: list[Row] = []

    def add(self, row: Row, symbol: str) -> None:
        time, size = row.time("date"), _size(row)
        if not (size or row.number("amount") or _fee(row)):
            return
        if time is None:
            raise row.fault("it has no date.")
        self.times.append(time)
        event, price = _event(row), row.number("price")
        moves_shares = size and symbol and event == "deposit"
        if row.is_derivative or event == "split" or (price == 1 and row.says_cash):
            self.left_out.append(row)
        elif event in _CASH_EVENTS and not moves_shares:
            # Some give the company in the description alone, as in "KO(US1912161007) Dividend".
            named = re.match(r"[A-Z][A-Z. ]*(?=\([A-Z]{2}\w{10}\))", row.text("name"))
            symbol = symbol or (self.tickers.of(named[0].strip()) if named else "")
            self.cash.append(CashEntry(time, event, _cash_amount(row, event), symbol))
        elif not size:
            if event and not row.table.has("filled") and row.table.lists_shares and symbol:
                raise row.fault("it is a trade with no quantity.")
            self.left_out += [] if event else [row]
        elif moves_shares:
            raise row.fault("shares were transferred. Delete the line, and give --holdings.")
        else:
            shares = _signed_shares(row, event, size)
            if not symbol or not price or price < 0:
                raise row.fault("a trade needs a symbol, and a price above 0.")
            row.require_consistent(shares, price, row.number("amount"))
            self.fills[row] = Execution(time, symbol, shares, price, _fee(row))

    def require_listed_once(self) -> None:
        first: dict[tuple[object, ...], Row] = {}
        for row, fill in self.fills.items():
            twin = first.setdefault((fill.time.date(), *fill[1:4]), row)
            if twin.table.headers != row.table.headers:
                raise row.fault(f"the same trade is on line {twin.line}. Keep one of the tables.")


def activity_in(statement: Statement, tickers: Tickers) -> Activity:
    listed = [table for table in statement.tables if table.lists_shares]
    trades = [t for t in listed if t.lists_trades] or [t for t in listed if t.lists_trades is None]
    trades = [table for table in trades if not re.search("(?i)order", table.title)] or trades
    others = [table for table in statement.tables if not table.lists_shares]
    if not trades and (listed or not others):
        raise NoTable(
            "it lists holdings, and not trades. Export the account's executions."
            if any(not table.has("date") or table.has("held") for table in listed)
            else "it needs a header with the columns date, symbol, shares, price."
        )
    found = _Collector(tickers)
    for table in (*trades, *others):
        for row in _rows(table):
            symbol = "" if row.is_derivative else tickers.in_row(row)
            with tickers.excusing(symbol):
                if table in others and _event(row) in ("buy", "sell") and not trades:
                    raise row.fault("it is a trade, and no column gives the symbol and quantity.")
                found.add(row, symbol)
    found.require_listed_once()
    tickers.require_tickers({fill.symbol: row for row, fill in found.fills.items()})
    lines = listing(sorted(row.line for row in found.left_out))
    notes = (
        [f"Left out, as neither trades of shares nor known cash: lines {lines}."] if lines else []
    )
    return Activity(
        sorted(found.fills.values(), key=lambda fill: fill.time),
        sorted(found.cash, key=lambda entry: entry.time),
        (min(found.times), max(found.times)) if found.times else None,
        bool(trades),
        (*notes, *tickers.notes),
    )


def read_activity(file: File, reading: Reading, tickers: Tickers) -> Activity:
    with naming(file):
        return activity_in(read_statement(file, reading), tickers)
